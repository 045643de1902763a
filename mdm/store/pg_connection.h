/* One connection to PostgreSQL, used by one thread at a time. Statements are sent without waiting for those
 * before them, so that a round trip is paid only for an answer. */
#pragma once

#include "mdm/store/store.h"

#include <libpq-fe.h>

typedef struct PgConnection PgConnection;

G_DEFINE_AUTOPTR_CLEANUP_FUNC(PGresult, PQclear)

/* The URL without its password and options. The caller frees it. */
char *pg_name(const char *location);

/* Sets `*failure`, if it is not set, whenever a statement fails: to ENOTCONN if the connection is lost, and
 * then calls `lost`, if that is given. */
PgConnection *pg_open(const char *location, GError **failure, void (*lost)(const GError *cause),
                      GError **error);
void pg_close(PgConnection *connection);

/* How a statement of mdm/store/dialect.h is run. */
typedef enum {
    RUN_PLAINLY,
    RUN_TO_FIRST_ROW,
    RUN_KINDS
} RunKind;

/* Queues a statement. It is prepared once, and known by the address of `sql`. */
void pg_send(PgConnection *connection, const char *sql, const Value *values, RunKind kind);

/* Queues statements in PostgreSQL's own SQL, which are parted by semicolons and used once. */
void pg_send_script(PgConnection *connection, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Has the server start on what is queued. */
void pg_flush(PgConnection *connection);

/* Waits for all that is queued. Returns the last result, whose values are binary, or NULL after a failure. */
PGresult *pg_await(PgConnection *connection);

/* The same, for the first value of the last result, or 0. */
int64_t pg_await_number(PgConnection *connection);

/* Waits for what is queued, and then does as store_insert_all() and returns the rows. A key that is taken
 * under UNLESS_TAKEN is no failure, but leaves the transaction to be rolled back, to a savepoint or whole. */
uint64_t pg_copy(PgConnection *connection, const char *sql, const GArray *table, unsigned width);

/* The rows that statements have changed so far. */
uint64_t pg_changes(const PgConnection *connection);

/* A value of any integer, numeric or boolean type. NULL reads as 0. */
int64_t pg_integer(const PGresult *result, int row, int column);
