/* Which client may cache or change which directory. Thread-safe; nothing here touches the catalog.
 *
 * A shared lease lets a client answer for a directory from its cache. An exclusive one also lets it
 * change the directory and tell the manager later. Hence:
 *
 *   - nothing that a lease covers changes until every other client's lease on it is recalled;
 *   - nothing that an exclusive lease covers is read by another until that is made shared;
 *   - a lease is granted only for a snapshot that no change has overtaken.
 *
 * A recall ends when the client honours it, or when its session has been silent for a lease's length.
 * Leases are not stored. After a restart, a session that was caching counts as holding every directory
 * exclusively until it has come back and sent what it had pending.
 *
 * A directory whose lease is recalled twice in quick succession is contended: nobody gets a lease on it
 * until only one client is using it again. */
#pragma once

#include "base/clock.h"
#include "proto/manager.pb-c.h"
#include "proto/message.h"

#define LEASE_US (10 * SECOND_US)

typedef struct Leases Leases;

Leases *leases_new(void);

/* Sessions. */

/* One that had leases from an earlier manager, which may go on renewing them for `overlap_us`. */
void leases_restore_session(Leases *leases, uint64_t session, int64_t overlap_us);
/* Takes in a renewal. Returns false if the client does not have the session's current epoch yet. */
bool leases_renew(Leases *leases, const Atlas__Renewal *renewal);
/* Fills in the epoch and the recalls, having waited a while for news if `wait` is set. */
void leases_notice(Leases *leases, uint64_t id, bool wait, Atlas__Notice *notice, Arena *arena);
/* Sends every client its next notice now. */
void leases_announce(Leases *leases);
void leases_end_session(Leases *leases, uint64_t id);
/* Ends the sessions that have been silent for too long. Call several times a second. */
void leases_expire(Leases *leases);
bool leases_has_session(Leases *leases, uint64_t session);
unsigned leases_count_mounts(Leases *leases);

/* Reading. Take a ticket, read, and settle the directories (an array of uint64_t) that the answer rests
 * on. If that returns true, the answer may lack another client's changes, which are in by now: take a
 * new ticket and read once more. */

uint64_t leases_ticket(Leases *leases);
bool leases_await_writers(Leases *leases, uint64_t session, const GArray *dirs, uint64_t ticket);
bool leases_grant_shared(Leases *leases, uint64_t session, uint64_t dir, uint64_t ticket);

/* Returns when clients have sent what they had pending: all of them, or those with an exclusive lease. */
void leases_flush(Leases *leases, bool everyone);
/* The same for one session. It returns at once if that takes no leases. */
void leases_flush_session(Leases *leases, uint64_t id);

/* Changing. These never wait, so they may be called inside a transaction. */

typedef struct {
    uint64_t session;
    GArray *reads, *writes; /* of uint64_t */
    bool moves_placement;   /* every exclusive lease has to go, since each says where files may be put */
    bool delegated;
} Claim;

/* Returns false, having started the recalls, if others' leases are in the way. Otherwise appends the
 * writes to `claimed`, on which no lease is then granted until leases_release(). */
bool leases_claim(Leases *leases, const Claim *claim, GArray *claimed);
/* Call after the transaction has ended, either way. Empties `claimed`. */
void leases_release(Leases *leases, GArray *claimed);
/* For a directory that has just been claimed. `in_use` is for one that the client made under a lease,
 * and has treated as its own since. */
bool leases_grant_exclusive(Leases *leases, uint64_t session, uint64_t dir, bool in_use);
bool leases_is_exclusive(Leases *leases, uint64_t session, uint64_t dir);
void leases_yield(Leases *leases, uint64_t id);
/* Starts to turn every exclusive lease into a shared one. */
void leases_recall_exclusive(Leases *leases);

/* Waits a moment, or until some recall has ended. */
void leases_wait(Leases *leases);
