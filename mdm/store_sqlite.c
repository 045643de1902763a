/* The store on SQLite, in WAL mode. A commit is a write to the log; a durable one syncs the log too. */
#include "mdm/store.h"

#include "base/error.h"
#include "base/process.h"

#include <linux/magic.h>
#include <sqlite3.h>
#include <sys/vfs.h>

#define APPLICATION_ID 0x41544c53 /* "ATLS" */
#define BUSY_TIMEOUT_MS 10000
#define WRITER_SETTINGS                                                                   \
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;" \
    "PRAGMA cache_size = -131072; PRAGMA wal_autocheckpoint = 8192; PRAGMA journal_size_limit = 67108864;"
#define COPY_SETTINGS "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
#define READER_SETTINGS "PRAGMA query_only = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -8192;"

struct Store {
    sqlite3 *db;
    GHashTable *prepared; /* the address of its SQL -> Rows */
    GError *error;
};

struct Rows {
    Store *store;
    sqlite3_stmt *statement;
    bool in_use;
    Rows *spare; /* for the same SQL, while this one is in use */
};

static void record_failure(Store *store, int status)
{
    if (!store->error)
        error_set(&store->error, (status & 0xff) == SQLITE_FULL ? ENOSPC : EIO, "catalog: %s",
                  status == sqlite3_errcode(store->db) ? sqlite3_errmsg(store->db) : sqlite3_errstr(status));
}

static void check(Store *store, int status)
{
    if (status != SQLITE_OK)
        record_failure(store, status);
}

static void run_script(Store *store, const char *script)
{
    if (!store->error)
        check(store, sqlite3_exec(store->db, script, NULL, NULL, NULL));
}

static Store *connect_to(const char *path, int flags)
{
    Store *store = g_new0(Store, 1);
    store->prepared = g_hash_table_new(NULL, NULL);
    int status = sqlite3_open_v2(path, &store->db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX | flags, NULL);
    check(store, status);
    sqlite3_busy_timeout(store->db, BUSY_TIMEOUT_MS);
    return store;
}

void store_close(Store *store)
{
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, store->prepared);
    for (void *first = NULL; g_hash_table_iter_next(&iterator, NULL, &first);) {
        for (Rows *rows = first, *next = NULL; rows; rows = next) {
            next = rows->spare;
            sqlite3_finalize(rows->statement);
            g_free(rows);
        }
    }
    g_hash_table_unref(store->prepared);
    sqlite3_close(store->db);
    g_clear_error(&store->error);
    g_free(store);
}

static Store *checked(Store *store, const char *path, GError **error)
{
    if (!store->error)
        return store;
    error_move(error, &store->error);
    error_prefix(error, "%s", path);
    store_close(store);
    return NULL;
}

static bool claim(const char *path, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(path);
    struct statfs info;
    if (statfs(directory, &info) == 0 && (info.f_type == NFS_SUPER_MAGIC || info.f_type == FUSE_SUPER_MAGIC))
        return fail(error, ENOTSUP, "the catalog %s must be on a local disk", path);
    g_autofree char *real = realpath(path, NULL);
    g_autofree char *lock = g_strconcat(real ? real : path, ".lock", NULL);
    g_autoptr(GError) cause = NULL;
    if (process_lock(lock, &cause))
        return true;
    if (error_is(cause, EBUSY))
        return fail(error, EBUSY, "another manager is already running on this catalog: %s", cause->message);
    return error_move(error, &cause);
}

static int read_format(Store *store, bool may_be_blank, int newest)
{
    int format = (int)store_number(store, "PRAGMA user_version");
    bool ours = store_number(store, "PRAGMA application_id") == APPLICATION_ID;
    bool blank = may_be_blank && !store_number(store, "SELECT COUNT(*) FROM sqlite_schema");
    if (!store->error && !ours && !blank)
        error_set(&store->error, EINVAL, "not an atlasfs catalog");
    if (!store->error && format > newest)
        error_set(&store->error, ENOTSUP,
                  "it has format %d, newer than this release reads (%d): upgrade atlasfs", format, newest);
    return format;
}

Store *store_open_writer(const char *location, bool create, int newest, int *format, GError **error)
{
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    if (!create && !g_file_test(location, G_FILE_TEST_EXISTS)) {
        error_set(error, ENOENT, "the catalog %s is missing: 'atlasctl recover' rebuilds it from the sites",
                  location);
        return NULL;
    }
    if (!claim(location, error))
        return NULL;
    Store *store = connect_to(location, create ? SQLITE_OPEN_CREATE : 0);
    *format = read_format(store, create, newest);
    run_script(store, WRITER_SETTINGS);
    return checked(store, location, error);
}

Store *store_open_reader(const char *location, GError **error)
{
    Store *store = connect_to(location, 0);
    run_script(store, READER_SETTINGS);
    return checked(store, location, error);
}

void store_copy(Store *store, const char *path)
{
    Store *copy = connect_to(path, SQLITE_OPEN_CREATE);
    run_script(copy, COPY_SETTINGS);
    sqlite3_backup *backup = copy->error ? NULL : sqlite3_backup_init(copy->db, "main", store->db, "main");
    int status = backup ? sqlite3_backup_step(backup, -1) : sqlite3_errcode(copy->db);
    sqlite3_backup_finish(backup);
    if (status != SQLITE_DONE)
        record_failure(store, status);
    store_close(copy);
}

Store *store_open_copy(const char *path, int newest, int *format, GError **error)
{
    Store *store = connect_to(path, 0);
    *format = read_format(store, false, newest);
    run_script(store, COPY_SETTINGS);
    return checked(store, path, error);
}

void store_verify(Store *store)
{
    g_autoptr(Rows) rows = store_select(store, "PRAGMA quick_check(1)");
    if (rows_next(rows) && !g_str_equal(rows_text(rows, 0), "ok"))
        error_set(&store->error, EBADMSG, "the catalog is damaged: %s", rows_text(rows, 0));
}

uint64_t store_changes(Store *store)
{
    return (uint64_t)sqlite3_total_changes64(store->db);
}

void store_upgrade(Store *store, const char *script, int format)
{
    g_autofree char *stamp =
        g_strdup_printf("PRAGMA application_id = %d; PRAGMA user_version = %d;", APPLICATION_ID, format);
    run_script(store, script);
    run_script(store, stamp);
}

static int bind(sqlite3_stmt *statement, int index, const Value *value)
{
    switch (value->type) {
    case VALUE_INTEGER:
        return sqlite3_bind_int64(statement, index, value->integer);
    case VALUE_TEXT:
        return sqlite3_bind_text(statement, index, value->data, -1, SQLITE_STATIC);
    case VALUE_BLOB:
        return sqlite3_bind_blob64(statement, index, value->integer ? value->data : "",
                                   (uint64_t)value->integer, SQLITE_STATIC);
    default:
        return sqlite3_bind_null(statement, index);
    }
}

Rows *store_select_values(Store *store, const char *sql, const Value *values)
{
    Rows *first = g_hash_table_lookup(store->prepared, sql);
    Rows *rows = first;
    while (rows && rows->in_use)
        rows = rows->spare;
    if (!rows) {
        rows = g_new(Rows, 1);
        *rows = (Rows){.store = store, .spare = first};
        g_hash_table_insert(store->prepared, (void *)sql, rows);
    }
    rows->in_use = true;
    if (!rows->statement)
        check(store,
              sqlite3_prepare_v3(store->db, sql, -1, SQLITE_PREPARE_PERSISTENT, &rows->statement, NULL));
    for (int i = 0; !store->error && values[i].type != VALUE_END; i++)
        check(store, bind(rows->statement, i + 1, &values[i]));
    return rows;
}

bool rows_next(Rows *rows)
{
    if (rows->store->error)
        return false;
    int status = sqlite3_step(rows->statement);
    if (status != SQLITE_ROW && status != SQLITE_DONE)
        record_failure(rows->store, status);
    return status == SQLITE_ROW;
}

void rows_free(Rows *rows)
{
    sqlite3_reset(rows->statement);
    rows->in_use = false;
}

uint64_t store_run_values(Store *store, const char *sql, const Value *values)
{
    g_autoptr(Rows) rows = store_select_values(store, sql, values);
    rows_next(rows);
    return store->error ? 0 : (uint64_t)sqlite3_changes64(store->db);
}

uint64_t store_number_values(Store *store, const char *sql, const Value *values)
{
    g_autoptr(Rows) rows = store_select_values(store, sql, values);
    return rows_next(rows) ? rows_u64(rows, 0) : 0;
}

int64_t rows_int(Rows *rows, int column)
{
    return sqlite3_column_int64(rows->statement, column);
}

uint64_t rows_u64(Rows *rows, int column)
{
    return (uint64_t)rows_int(rows, column);
}

uint32_t rows_u32(Rows *rows, int column)
{
    return (uint32_t)rows_int(rows, column);
}

const char *rows_text(Rows *rows, int column)
{
    const unsigned char *text = sqlite3_column_text(rows->statement, column);
    return text ? (const char *)text : "";
}

ProtobufCBinaryData rows_bytes(Rows *rows, int column)
{
    const char *data = rows_text(rows, column);
    return (ProtobufCBinaryData){(size_t)sqlite3_column_bytes(rows->statement, column), (uint8_t *)data};
}

ProtobufCBinaryData rows_copy(Rows *rows, int column, Arena *arena)
{
    ProtobufCBinaryData bytes = rows_bytes(rows, column);
    return bytes_copy(arena, bytes.data, bytes.len);
}

void store_begin(Store *store)
{
    store_run(store, "BEGIN");
}

void store_abort(Store *store)
{
    g_clear_error(&store->error);
    if (!sqlite3_get_autocommit(store->db))
        store_run(store, "ROLLBACK");
}

/* SQLite's own setting cannot change inside a transaction, which is where the need becomes known. */
static void sync_log(Store *store)
{
    sqlite3_file *log = NULL;
    check(store, sqlite3_file_control(store->db, "main", SQLITE_FCNTL_JOURNAL_POINTER, (void *)&log));
    if (log && log->pMethods)
        check(store, log->pMethods->xSync(log, SQLITE_SYNC_NORMAL));
}

bool store_commit(Store *store, bool durable, GError **error)
{
    store_run(store, "COMMIT");
    if (durable && !store->error)
        sync_log(store);
    if (!store->error)
        return true;
    error_move(error, &store->error);
    store_abort(store);
    return false;
}

void store_mark(Store *store)
{
    store_run(store, "SAVEPOINT mark");
}

void store_unmark(Store *store, bool keep)
{
    if (!keep)
        store_run(store, "ROLLBACK TO mark");
    store_run(store, "RELEASE mark");
}
