/* The store on PostgreSQL: the schema "atlasfs" of a database. Its table `format` has the scripts that made
 * the others, from which a copy in SQLite is made. Every commit is durable. */
#include "mdm/store/engine.h"

#include "base/error.h"
#include "mdm/store/dialect.h"
#include "mdm/store/leadership.h"

#include <unistd.h>

#define FETCH "FETCH 1024 FROM whole_table"

enum {
    /* An entry of a B-tree takes at most 2,704 bytes. */
    MAX_KEY_BYTES = 2600
};

typedef struct {
    Store base;
    PgConnection *connection;
    bool writes;
} Postgres;

typedef struct {
    Rows base;
    PGresult *result;
    int row;
    bool scans;
} Answer;

static PgConnection *pg_of(Store *store)
{
    return ((Postgres *)store)->connection;
}

static Store *connect_to(const char *location, bool writes, GError **error)
{
    if (writes && !leadership_take(location, error))
        return NULL;
    g_autofree Postgres *postgres = g_new(Postgres, 1);
    *postgres = (Postgres){.base.engine = &postgres_engine, .writes = writes};
    postgres->connection = leadership_connect(location, &postgres->base.error, error);
    return postgres->connection ? engine_checked((Store *)g_steal_pointer(&postgres), location, error) : NULL;
}

static void close_store(Store *store)
{
    pg_close(pg_of(store));
    g_free(store);
}

static bool has_schema(Store *store)
{
    return store_number(store, "SELECT to_regnamespace('atlasfs') IS NOT NULL");
}

static Store *open_writer(const char *location, bool create, int *format, GError **error)
{
    Store *store = connect_to(location, true, error);
    *format = store && has_schema(store) ? (int)store_number(store, "SELECT MAX(number) FROM format") : 0;
    if (store && !store->error && !*format && !create)
        error_set(
            &store->error, ENOENT,
            "it holds no catalog: 'atlasctl catalog move' brings one, and 'atlasctl recover' rebuilds one "
            "from the sites");
    return engine_checked(store, location, error);
}

static Store *open_reader(const char *location, GError **error)
{
    return connect_to(location, false, error);
}

static void upgrade(Store *store, const char *script, int format)
{
    g_autofree char *translated = dialect_translate(script);
    if (!has_schema(store))
        pg_send_script(pg_of(store), "CREATE SCHEMA atlasfs;"
                                     "CREATE TABLE format(number bigint PRIMARY KEY, script bytea)");
    pg_send_script(pg_of(store), "%s", translated);
    store_run(store, "INSERT INTO format VALUES(?1, ?2)", INT(format), TEXT(script));
}

static void rename_schema(Store *store, const char *why)
{
    int64_t now_ns = clock_wall_ns();
    if (has_schema(store))
        pg_send_script(pg_of(store), "ALTER SCHEMA atlasfs RENAME TO atlasfs_%s_%s_%03d", why,
                       clock_stamp(now_ns).text, (int)(now_ns % SECOND_NS / SECOND_US));
}

/* Ends the transaction, and closes the store. */
static bool conclude(Store *store, GError **error)
{
    bool committed = store_commit(store, true, error);
    store_close(store);
    return committed;
}

static bool set_aside(const char *location, const char *why, GError **error)
{
    Store *store = connect_to(location, true, error);
    if (!store)
        return false;
    store_begin(store);
    rename_schema(store, why);
    return conclude(store, error);
}

static bool install(const char *path, const char *location, GError **error)
{
    int format = 0;
    Store *file = sqlite_open_copy(path, false, &format, error);
    Store *store = file ? connect_to(location, true, error) : NULL;
    if (store) {
        g_autoptr(GString) script = g_string_new(NULL);
        g_autoptr(Rows) rows =
            store_select(file, "SELECT sql FROM sqlite_schema WHERE sql IS NOT NULL AND name "
                               "NOT LIKE 'sqlite%' ORDER BY type = 'index'");
        while (rows_next(rows))
            g_string_append_printf(script, "%s;", rows_text(rows, 0));
        store_begin(store);
        rename_schema(store, "replaced");
        store_upgrade(store, script->str, format);
        engine_copy_database(file, store, file);
    }
    g_clear_pointer(&file, store_close);
    return store && conclude(store, error) && (unlink(path) == 0 || fail_errno(error, "remove %s", path));
}

static void copy(Store *store, const char *path)
{
    Store *file = sqlite_open_copy(path, true, &(int){0}, &store->error);
    if (!file)
        return;
    store_begin(file);
    g_autoptr(Rows) rows = store_select(store, "SELECT number, script FROM format ORDER BY number");
    while (rows_next(rows))
        store_upgrade(file, rows_text(rows, 1), (int)rows_int(rows, 0));
    engine_copy_database(store, file, file);
    conclude(file, store->error ? NULL : &store->error);
}

static uint64_t changes(Store *store)
{
    return pg_changes(pg_of(store));
}

static void run(Store *store, const char *sql, const Value *values)
{
    pg_send(pg_of(store), sql, values, RUN_PLAINLY);
}

static void begin(Store *store)
{
    store_run(store,
              ((Postgres *)store)->writes ? "BEGIN" : "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
}

static void commit(Store *store)
{
    store_run(store, "COMMIT");
    if (((Postgres *)store)->writes)
        pg_await_number(pg_of(store));
    else
        pg_flush(pg_of(store));
}

static void abort_transaction(Store *store)
{
    /* What is queued behind a failure would be skipped. */
    pg_await_number(pg_of(store));
    g_clear_error(&store->error);
    pg_send_script(pg_of(store), "ROLLBACK");
    pg_await_number(pg_of(store));
}

static uint64_t change(Store *store, const char *sql, const Value *values)
{
    run(store, sql, values);
    g_autoptr(PGresult) result = pg_await(pg_of(store));
    return result ? g_ascii_strtoull(PQcmdTuples(result), NULL, 10) : 0;
}

static uint64_t insert_all(Store *store, const char *sql, const GArray *table, unsigned width)
{
    return pg_copy(pg_of(store), sql, table, width);
}

static Rows *await_rows(Store *store, bool scans)
{
    Answer *answer = g_new(Answer, 1);
    *answer = (Answer){{store}, pg_await(pg_of(store)), -1, scans};
    return &answer->base;
}

static Rows *select_rows(Store *store, const char *sql, const Value *values, bool first_only)
{
    pg_send(pg_of(store), sql, values, first_only ? RUN_TO_FIRST_ROW : RUN_PLAINLY);
    return await_rows(store, false);
}

static Rows *scan(Store *store, const char *table)
{
    pg_send_script(pg_of(store), "CLOSE ALL; DECLARE whole_table CURSOR FOR SELECT * FROM %s;" FETCH, table);
    return await_rows(store, true);
}

static bool next(Rows *rows)
{
    Answer *answer = (Answer *)rows;
    if (++answer->row == PQntuples(answer->result) && answer->row && answer->scans) {
        PQclear(answer->result);
        pg_send_script(pg_of(rows->store), FETCH);
        answer->result = pg_await(pg_of(rows->store));
        answer->row = 0;
    }
    return answer->row < PQntuples(answer->result);
}

static void free_rows(Rows *rows)
{
    PQclear(((Answer *)rows)->result);
    g_free(rows);
}

static bool is_null(Rows *rows, int column)
{
    const Answer *answer = (Answer *)rows;
    return PQgetisnull(answer->result, answer->row, column);
}

static int64_t integer(Rows *rows, int column)
{
    const Answer *answer = (Answer *)rows;
    return pg_integer(answer->result, answer->row, column);
}

/* libpq puts a NUL after every value. */
static ProtobufCBinaryData bytes(Rows *rows, int column)
{
    const Answer *answer = (Answer *)rows;
    return (ProtobufCBinaryData){(size_t)PQgetlength(answer->result, answer->row, column),
                                 (uint8_t *)PQgetvalue(answer->result, answer->row, column)};
}

const Engine postgres_engine = {.max_key_bytes = MAX_KEY_BYTES,
                                .open_writer = open_writer,
                                .open_reader = open_reader,
                                .install = install,
                                .set_aside = set_aside,
                                .close = close_store,
                                .copy = copy,
                                .upgrade = upgrade,
                                .changes = changes,
                                .begin = begin,
                                .commit = commit,
                                .abort = abort_transaction,
                                .run = run,
                                .change = change,
                                .insert_all = insert_all,
                                .select = select_rows,
                                .scan = scan,
                                .next = next,
                                .free_rows = free_rows,
                                .is_null = is_null,
                                .integer = integer,
                                .bytes = bytes};
