/* Which one of several managers has a catalog in PostgreSQL.
 *
 * 1. The manager is whoever holds an advisory lock, on a connection that is used for nothing else. The server
 *    ends that connection when its process dies, or has been silent for TERM_US.
 * 2. A new manager raises the epoch, then ends every connection of the old one and waits until they are gone.
 *    A connection is counted before it reads the epoch, so none escapes both.
 * 3. A manager that loses any connection, or has not heard from the server for nearly TERM_US, gives up
 *    everything at once. It may not have noticed yet when the next one starts, so that one adds TERM_US to
 *    the leases that it inherits.
 * 4. Those that stand by share a second lock. A process that does not, as one that restores or moves the
 *    catalog, gives way to them even while none is the manager.
 *
 * Thread-safe. A tenure lasts as long as the process. */
#pragma once

#include "base/clock.h"
#include "mdm/store/pg_connection.h"

#define TERM_US (5 * SECOND_US)

/* Becomes the manager, unless this process is already. Fails with EBUSY if another is, and with ENOTCONN if
 * the server cannot be reached. */
bool leadership_take(const char *location, GError **error);

/* Opens a session that the next manager will end. Without a tenure there, it is an ordinary one. */
PgConnection *leadership_connect(const char *location, GError **failure, GError **error);

typedef struct {
    const char *address; /* at which this manager is reached, for the others to tell their callers */
    /* Told the epoch and every manager's address, with commas between, once it serves and when they change.
     * It must not wait, not even for a disk. */
    void (*announce)(uint64_t epoch, const char *addresses);
    /* Must not return. Without a candidacy, the process fails. */
    void (*give_up)(const GError *cause);
    bool stands_by;
} Candidacy;

/* Call first, in a process that is to serve. */
void leadership_stand(const Candidacy *candidacy);

/* Gives up unless every tenure of this process is certain. Call before promising anything from memory. */
void leadership_check(void);
