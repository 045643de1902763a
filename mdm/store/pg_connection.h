/* One connection to PostgreSQL, used by one thread at a time. Statements are sent without waiting for those
 * before them, so that a round trip is paid only for an answer. */
#pragma once

#include "mdm/store/store.h"

#include <libpq-fe.h>

typedef struct Session Session;

G_DEFINE_AUTOPTR_CLEANUP_FUNC(PGresult, PQclear)

/* The URL without its password and options. The caller frees it. */
char *session_name(const char *location);

/* Sets `*failure`, if it is not set, whenever a statement fails: to ENOTCONN if the connection is lost, and
 * then calls `lost`, if that is given. */
Session *session_open(const char *location, GError **failure, void (*lost)(const GError *cause),
                      GError **error);
void session_close(Session *session);

/* How a statement of mdm/store/dialect.h is run. */
typedef enum {
    RUN_PLAINLY,
    RUN_TO_FIRST_ROW,
    RUN_KINDS
} RunKind;

/* Queues a statement. It is prepared once, and known by the address of `sql`. */
void session_send(Session *session, const char *sql, const Value *values, RunKind kind);

/* Queues statements in PostgreSQL's own SQL, which are parted by semicolons and used once. */
void session_send_script(Session *session, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Has the server start on what is queued. */
void session_flush(Session *session);

/* Waits for all that is queued. Returns the last result, whose values are binary, or NULL after a failure. */
PGresult *session_await(Session *session);

/* The same, for the first value of the last result, or 0. */
int64_t session_await_number(Session *session);

/* Waits for what is queued, and then does as store_insert_all() and returns the rows. A key that is taken
 * under UNLESS_TAKEN is no failure, but leaves the transaction to be rolled back, to a savepoint or whole. */
uint64_t session_copy(Session *session, const char *sql, const GArray *table, unsigned width);

/* The rows that statements have changed so far. */
uint64_t session_changes(const Session *session);

/* A value of any integer, numeric or boolean type. NULL reads as 0. */
int64_t session_integer(const PGresult *result, int row, int column);
