/* The interface between the catalog and a database: one connection, used by one thread at a time.
 *
 * A location is the path of an SQLite file or a postgresql:// URL. Statements are string literals of the SQL
 * that both understand (mdm/store/dialect.h), with parameters ?1, ?2, ...; values are only ever bound.
 * Errors stick: after one, statements do nothing and select no rows, and store_commit() reports it. So
 * code inside a transaction need not check each statement, and nothing it concludes after a failure
 * is kept. Whatever else it does with a conclusion, it must ask store_failed() first. */
#pragma once

#include "proto/message.h"

#include <stdint.h>

typedef struct Store Store;
typedef struct Rows Rows;

typedef struct {
    enum {
        VALUE_END,
        VALUE_NO_INTEGER,
        VALUE_INTEGER,
        VALUE_TEXT,
        VALUE_BLOB
    } type;
    int64_t integer; /* or the length */
    const void *data;
} Value;

#define NO_INT ((Value){.type = VALUE_NO_INTEGER})
#define NO_BYTES TEXT(NULL)
#define INT(number) ((Value){.type = VALUE_INTEGER, .integer = (int64_t)(number)})
#define TEXT(text) ((Value){.type = VALUE_TEXT, .data = (text)})
#define BLOB(bytes) ((Value){.type = VALUE_BLOB, .integer = (int64_t)(bytes).len, .data = (bytes).data})
#define STORE_VALUES(...) ((const Value[]){__VA_ARGS__ __VA_OPT__(, ){.type = VALUE_END}})

/* Whether managers on several machines can reach it, of which one at a time has it: see
 * mdm/store/leadership.h.
 */
bool store_is_shared(const char *location);

/* The location without its password. The caller frees it. */
char *store_name(const char *location);

/* Opens the database for writing, for this process alone, and creates it if `create` is set. Sets
 * `*format` to what it holds: 0 if it is new. One above `newest` is refused untouched. */
Store *store_open_writer(const char *location, bool create, int newest, int *format, GError **error);
Store *store_open_reader(const char *location, GError **error);

/* Writes all that a reader sees to the new SQLite file `path`, which store_open_copy() opens. */
void store_copy(Store *store, const char *path);
/* For writing. Sets `*format`, and refuses one above `newest`. Once it is closed it is a single file. */
Store *store_open_copy(const char *path, int newest, int *format, GError **error);

/* Makes such a copy the database at `location`, which nobody else may be writing, and removes the file. What
 * was there is set aside as "replaced". */
bool store_install(const char *path, const char *location, GError **error);

/* Keeps the database under another name, which has `why` and the time in it. It must have been closed. */
bool store_set_aside(const char *location, const char *why, GError **error);

/* The longest text or blob that an index can hold. */
size_t store_max_key_bytes(const Store *store);

/* Looks for damage in the database's own structures, which then sticks as an error. */
void store_verify(Store *store);

/* Rises with every row that this connection changes. */
uint64_t store_changes(Store *store);

/* Runs the statements that bring the database to `format`. Call inside a transaction. */
void store_upgrade(Store *store, const char *script, int format);

/* Leaves the database tidy for the process to end. */
void store_close(Store *store);

/* A reader sees one snapshot until it commits. */
void store_begin(Store *store);
/* Once this returns, the transaction survives a crash of the process. If `durable`, store_sync() follows.
 * On failure it is rolled back. */
bool store_commit(Store *store, bool durable, GError **error);
void store_abort(Store *store);

/* Makes all that a writer has committed survive a crash of the machine. One other thread at a time may call
 * it while the writer is in use. A failure ends the process: the commits can be neither kept nor taken back,
 * and a second sync would succeed without writing them. The next start finds out what is left. */
void store_sync(Store *store);

/* Whether a statement of this transaction has failed, so that finding no rows means nothing. */
bool store_failed(const Store *store);

/* The disk of a writer's database. All is 0 where a server keeps that. */
typedef struct {
    uint64_t free_bytes, total_bytes;
    bool low;  /* the admin should make room */
    bool full; /* what is left is for work that calls store_use_reserve() */
} StoreSpace;

/* Looks at it anew. Any thread may call it while the writer is in use. */
StoreSpace store_space(Store *store);

/* Whether that was `full` when this transaction began, or the one before it ran out of room. */
bool store_is_full(const Store *store);

/* Says that the work under way must go on even then, because reading or removing files needs it or a client
 * has acknowledged it. Such work must be fit to be run again. */
void store_use_reserve(Store *store);
/* Whether that has been called since the last call of this. */
bool store_take_reserve_use(Store *store);

/* After a commit has failed with ENOSPC, frees some room. Returns false if another try is of no use. `again`
 * says that it has been called for the same work before. */
bool store_make_room(Store *store, bool again);

/* Has `write` called once, before the next statement or commit, for rows that the caller has put off writing.
 * If it returns false, that sticks as an error. NULL withdraws it. */
void store_defer(Store *store, bool (*write)(void *context), void *context);
/* Calls it now. */
void store_catch_up(Store *store);

/* Nested transactions: each store_mark() is ended by one store_unmark(). */
void store_mark(Store *store);
void store_unmark(Store *store, bool keep);

/* Runs a statement inside a transaction, perhaps without waiting for it. */
#define store_run(store, sql, ...) store_run_values(store, sql, STORE_VALUES(__VA_ARGS__))
void store_run_values(Store *store, const char *sql, const Value *values);

/* Runs a statement and returns how many rows it changed. */
#define store_change(store, sql, ...) store_change_values(store, sql, STORE_VALUES(__VA_ARGS__))
uint64_t store_change_values(Store *store, const char *sql, const Value *values);

/* Rows to insert, whose text and blobs must outlive it. It starts as {0}. */
typedef struct {
    GArray *values;
    unsigned rows;
} NewRows;

#define new_rows_add(table, ...) new_rows_add_values(table, STORE_VALUES(__VA_ARGS__))
void new_rows_add_values(NewRows *table, const Value *values);
void new_rows_clear(NewRows *table);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(NewRows, new_rows_clear)

#define UNLESS_TAKEN " ON CONFLICT DO NOTHING"

/* Runs an INSERT whose VALUES are just the parameters in order, for all rows at once. Returns whether every
 * one went in. If not, which UNLESS_TAKEN allows, the next statement must be a store_unmark() that keeps
 * nothing. */
bool store_insert_all(Store *store, const char *sql, const NewRows *table);

/* The first column of the first row, or 0 if there is none. */
#define store_number(store, sql, ...) store_number_values(store, sql, STORE_VALUES(__VA_ARGS__))
uint64_t store_number_values(Store *store, const char *sql, const Value *values);

/* Bound text and blobs must outlive the rows, which may all be fetched at once. Do not change a table while
 * stepping through it. */
#define store_select(store, sql, ...) store_select_values(store, sql, STORE_VALUES(__VA_ARGS__))
Rows *store_select_values(Store *store, const char *sql, const Value *values);

bool rows_next(Rows *rows);
void rows_free(Rows *rows);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Rows, rows_free)

/* NULL reads as 0 or empty. Text and bytes end with a NUL and last until the next row. */
int64_t rows_int(Rows *rows, int column);
uint64_t rows_u64(Rows *rows, int column);
uint32_t rows_u32(Rows *rows, int column);
const char *rows_text(Rows *rows, int column);
ProtobufCBinaryData rows_bytes(Rows *rows, int column);
ProtobufCBinaryData rows_copy(Rows *rows, int column, Arena *arena);

/* An empty array of uint64_t. */
GArray *numbers_new(void);

/* Appends the first column of every row to such an array, and returns that. Frees `rows`. */
GArray *rows_append(GArray *numbers, Rows *rows);

/* The first column of every row, as a new one. */
#define store_collect(store, sql, ...) rows_append(numbers_new(), store_select(store, sql, __VA_ARGS__))

/* Copies the first column of the first row to `*bytes`. Returns false, leaving that alone, if there is none.
 */
#define store_get(store, bytes, arena, sql, ...) \
    store_get_values(store, bytes, arena, sql, STORE_VALUES(__VA_ARGS__))
bool store_get_values(Store *store, ProtobufCBinaryData *bytes, Arena *arena, const char *sql,
                      const Value *values);
