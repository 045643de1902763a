/* The store on SQLite, in WAL mode. A commit is a write to the log, and a sync is one of the log.
 *
 * After a failed sync Linux marks the pages clean, so they read well until they leave the cache, and the next
 * sync succeeds. A hole in the log would take every later commit with it. So no failed sync is outlived, not
 * even that of a checkpoint, and a writer that starts writes the log out again. SQLite then copies all of the
 * log to the database, whatever an earlier process had copied. */
#include "mdm/store/engine.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/process.h"
#include "mdm/store/reserve.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/vfs.h>
#include <unistd.h>

#ifndef FUSE_SUPER_MAGIC /* before Linux 5.17 */
#define FUSE_SUPER_MAGIC 0x65735546
#endif

#define APPLICATION_ID 0x41544c53 /* "ATLS" */
#define BUSY_TIMEOUT_MS 10000
#define RESTART_TIMEOUT_MS 200
#define PAGE_BYTES 4096
#define WRITER_SETTINGS                                                                   \
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY;" \
    "PRAGMA cache_size = -131072; PRAGMA journal_size_limit = 67108864;"
/* A backup holds keys until it is restored. */
#define COPY_SETTINGS "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA secure_delete = ON;"
#define READER_SETTINGS "PRAGMA query_only = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -8192;"

typedef struct {
    Store base;
    sqlite3 *db;
    GHashTable *prepared; /* the address of its SQL -> Statement */
    const char *settings; /* held back until the format is known to be one that may be written */

    /* Of the catalog's writer. */
    Reserve *reserve;
    bool retrying; /* room has been made for the next transaction */
    int log_fd;    /* its own, since Linux reports a write error once to each */
} Sqlite;

typedef struct Statement {
    Rows base;
    sqlite3_stmt *handle;
    bool in_use;
    struct Statement *spare; /* for the same SQL, while this one is in use */
} Statement;

static sqlite3 *db_of(Store *store)
{
    return ((Sqlite *)store)->db;
}

static sqlite3_stmt *handle_of(Rows *rows)
{
    return ((Statement *)rows)->handle;
}

G_GNUC_NORETURN static void die_of_sync(const char *cause)
{
    process_die(EXIT_FAILURE,
                "the catalog could not be synced (%s): mend its disk and start this program again, and what "
                "was not answered will be sent again",
                cause);
}

/* The errno value of a status, unless that is of a failed sync. */
static int code_of(sqlite3 *db, int status)
{
    int cause = status == SQLITE_IOERR ? sqlite3_system_errno(db) : 0;
    if (status == SQLITE_IOERR && sqlite3_extended_errcode(db) == SQLITE_IOERR_FSYNC)
        die_of_sync(g_strerror(cause ? cause : EIO));
    if (status == SQLITE_FULL || cause == ENOSPC || cause == EDQUOT)
        return ENOSPC;
    return status == SQLITE_OK ? 0 : EIO;
}

static void check(Store *store, int status)
{
    sqlite3 *db = db_of(store);
    int code = code_of(db, status);
    if (code && !store->error)
        error_set(&store->error, code, "catalog: %s",
                  status == sqlite3_errcode(db) ? sqlite3_errmsg(db) : sqlite3_errstr(status));
}

static void run_script(Store *store, const char *script)
{
    if (!store->error)
        check(store, sqlite3_exec(db_of(store), script, NULL, NULL, NULL));
}

/* Of two integers. SQLite's own names for these mean something else to PostgreSQL. */
static void choose(sqlite3_context *context, int count G_GNUC_UNUSED, sqlite3_value **arguments)
{
    int64_t first = sqlite3_value_int64(arguments[0]);
    int64_t second = sqlite3_value_int64(arguments[1]);
    sqlite3_result_int64(context, sqlite3_user_data(context) ? MAX(first, second) : MIN(first, second));
}

static Store *connect_to(const char *path, int flags, const char *settings)
{
    Sqlite *sqlite = g_new(Sqlite, 1);
    *sqlite = (Sqlite){.base.engine = &sqlite_engine,
                       .prepared = g_hash_table_new(NULL, NULL),
                       .settings = settings,
                       .log_fd = -1};
    Store *store = &sqlite->base;
    int status =
        sqlite3_open_v2(path, &sqlite->db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX | flags, NULL);
    check(store, status);
    sqlite3_busy_timeout(sqlite->db, BUSY_TIMEOUT_MS);
    const int pure = SQLITE_UTF8 | SQLITE_DETERMINISTIC;
    sqlite3_create_function(sqlite->db, "least", 2, pure, NULL, choose, NULL, NULL);
    sqlite3_create_function(sqlite->db, "greatest", 2, pure, sqlite, choose, NULL, NULL);
    return store;
}

static void close_store(Store *store)
{
    Sqlite *sqlite = (Sqlite *)store;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, sqlite->prepared);
    for (void *first = NULL; g_hash_table_iter_next(&iterator, NULL, &first);) {
        for (Statement *statement = first, *next = NULL; statement; statement = next) {
            next = statement->spare;
            sqlite3_finalize(statement->handle);
            g_free(statement);
        }
    }
    g_hash_table_unref(sqlite->prepared);
    sqlite3_close(sqlite->db);
    g_clear_pointer(&sqlite->reserve, reserve_free);
    fd_clear(&sqlite->log_fd);
    g_free(sqlite);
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

static int read_format(Store *store, bool may_be_blank)
{
    int format = (int)store_number(store, "PRAGMA user_version");
    bool ours = store_number(store, "PRAGMA application_id") == APPLICATION_ID;
    bool blank = may_be_blank && !store_number(store, "SELECT COUNT(*) FROM sqlite_schema");
    if (!store->error && !ours && !blank)
        error_set(&store->error, EINVAL, "not an atlasfs catalog");
    return format;
}

/* The log that a crash left may be whole only in the cache. */
static bool rewrite_log(const char *database, GError **error)
{
    g_autofree char *path = g_strconcat(database, "-wal", NULL);
    g_auto(Fd) fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT || fail_errno(error, "open %s", path);
    g_autofree char *piece = g_malloc(MIB);
    for (uint64_t offset = 0;; offset += MIB) {
        ssize_t size = io_read_at(fd, piece, MIB, offset, error);
        if (size < 0 || !io_write_at(fd, piece, (size_t)size, offset, error))
            return fail_prefix(error, "%s", path);
        if ((size_t)size < MIB)
            return fdatasync(fd) == 0 || fail_errno(error, "sync %s", path);
    }
}

/* In place of SQLite's own, which ignores a failed sync. After any other failure the log still has it all.
 * The log stays so short that the reserve has room for what it adds to the database. */
static int checkpoint_if_due(void *context, sqlite3 *db, const char *name, int pages)
{
    if ((uint64_t)pages * PAGE_BYTES >= reserve_bytes(context) / 2)
        code_of(db, sqlite3_wal_checkpoint_v2(db, name, SQLITE_CHECKPOINT_PASSIVE, NULL, NULL));
    return SQLITE_OK;
}

static Store *open_writer(const char *location, bool create, int *format, GError **error)
{
    sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
    if (!create && !g_file_test(location, G_FILE_TEST_EXISTS)) {
        error_set(error, ENOENT, "the catalog %s is missing: 'atlasctl recover' rebuilds it from the sites",
                  location);
        return NULL;
    }
    g_autofree char *real = realpath(location, NULL);
    Reserve *reserve = reserve_new(real ? real : location);
    /* The lock takes room, and even reading makes a log and its index. */
    reserve_release_if_needed(reserve);
    if (!claim(location, error) || !rewrite_log(real ? real : location, error)) {
        reserve_free(reserve);
        return NULL;
    }
    Store *store = connect_to(location, create ? SQLITE_OPEN_CREATE : 0, WRITER_SETTINGS);
    ((Sqlite *)store)->reserve = reserve;
    if (!store->error)
        sqlite3_wal_hook(db_of(store), checkpoint_if_due, reserve);
    *format = read_format(store, create);
    return engine_checked(store, location, error);
}

static Store *open_reader(const char *location, GError **error)
{
    Store *store = connect_to(location, 0, NULL);
    run_script(store, READER_SETTINGS);
    return engine_checked(store, location, error);
}

Store *sqlite_open_copy(const char *path, bool create, int *format, GError **error)
{
    Store *store = connect_to(path, create ? SQLITE_OPEN_CREATE : 0, COPY_SETTINGS);
    *format = read_format(store, create);
    return engine_checked(store, path, error);
}

static bool set_aside(const char *location, const char *why, GError **error)
{
    static const char *const suffixes[] = {"-wal", "-shm", ""};
    g_autofree char *directory = g_path_get_dirname(location);
    Stamp stamp = clock_stamp(clock_wall_ns());
    g_autofree char *reserve = g_strconcat(location, RESERVE_SUFFIX, NULL);
    if (unlink(reserve) != 0 && errno != ENOENT)
        return fail_errno(error, "remove %s", reserve);
    for (size_t i = 0; i < G_N_ELEMENTS(suffixes); i++) {
        g_autofree char *old = g_strconcat(location, suffixes[i], NULL);
        g_autofree char *kept = g_strdup_printf("%s.%s-%s%s", location, why, stamp.text, suffixes[i]);
        if (rename(old, kept) != 0 && errno != ENOENT)
            return fail_errno(error, "rename %s", old);
    }
    return io_sync_directory(AT_FDCWD, directory, error);
}

static bool install(const char *path, const char *location, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(location);
    return claim(location, error) && set_aside(location, "replaced", error) &&
           (rename(path, location) == 0 || fail_errno(error, "rename %s", path)) &&
           io_sync_directory(AT_FDCWD, directory, error);
}

static void copy(Store *store, const char *path)
{
    Store *file = connect_to(path, SQLITE_OPEN_CREATE, NULL);
    run_script(file, COPY_SETTINGS);
    sqlite3_backup *backup =
        file->error ? NULL : sqlite3_backup_init(db_of(file), "main", db_of(store), "main");
    int status = backup ? sqlite3_backup_step(backup, -1) : sqlite3_errcode(db_of(file));
    sqlite3_backup_finish(backup);
    if (status != SQLITE_DONE)
        check(store, status == SQLITE_OK ? SQLITE_ERROR : status);
    store_close(file);
}

static void verify(Store *store)
{
    g_autoptr(Rows) rows = store_select(store, "PRAGMA quick_check(1)");
    if (rows_next(rows) && !g_str_equal(rows_text(rows, 0), "ok"))
        error_set(&store->error, EBADMSG, "the catalog is damaged: %s", rows_text(rows, 0));
}

static uint64_t changes(Store *store)
{
    return (uint64_t)sqlite3_total_changes64(db_of(store));
}

static void upgrade(Store *store, const char *script, int format)
{
    g_autofree char *stamp =
        g_strdup_printf("PRAGMA application_id = %d; PRAGMA user_version = %d;", APPLICATION_ID, format);
    run_script(store, script);
    run_script(store, stamp);
}

static int bind(sqlite3_stmt *handle, int index, const Value *value)
{
    switch (value->type) {
    case VALUE_INTEGER:
        return sqlite3_bind_int64(handle, index, value->integer);
    case VALUE_TEXT:
        return sqlite3_bind_text(handle, index, value->data, -1, SQLITE_STATIC);
    case VALUE_BLOB:
        return sqlite3_bind_blob64(handle, index, value->integer ? value->data : "", (uint64_t)value->integer,
                                   SQLITE_STATIC);
    default:
        return sqlite3_bind_null(handle, index);
    }
}

/* Binds `values` up to their end, or `limit` of them. */
static Rows *start(Store *store, const char *sql, const Value *values, unsigned limit)
{
    Sqlite *sqlite = (Sqlite *)store;
    Statement *first = g_hash_table_lookup(sqlite->prepared, sql);
    Statement *statement = first;
    while (statement && statement->in_use)
        statement = statement->spare;
    if (!statement) {
        statement = g_new(Statement, 1);
        *statement = (Statement){.base = {store}, .spare = first};
        g_hash_table_insert(sqlite->prepared, (void *)sql, statement);
    }
    statement->in_use = true;
    if (!statement->handle)
        check(store,
              sqlite3_prepare_v3(sqlite->db, sql, -1, SQLITE_PREPARE_PERSISTENT, &statement->handle, NULL));
    for (unsigned i = 0; !store->error && i < limit && values[i].type != VALUE_END; i++)
        check(store, bind(statement->handle, (int)i + 1, &values[i]));
    return &statement->base;
}

static Rows *select_rows(Store *store, const char *sql, const Value *values, bool first_only G_GNUC_UNUSED)
{
    return start(store, sql, values, UINT_MAX);
}

static Rows *scan(Store *store, const char *table)
{
    g_autofree char *sql = g_strconcat("SELECT * FROM ", table, NULL);
    return start(store, g_intern_string(sql), NULL, 0);
}

static bool next(Rows *rows)
{
    int status = sqlite3_step(handle_of(rows));
    if (status != SQLITE_ROW && status != SQLITE_DONE)
        check(rows->store, status);
    return status == SQLITE_ROW;
}

static void free_rows(Rows *rows)
{
    sqlite3_reset(handle_of(rows));
    ((Statement *)rows)->in_use = false;
}

static uint64_t finish(Rows *rows)
{
    rows_next(rows);
    free_rows(rows);
    return (uint64_t)sqlite3_changes64(db_of(rows->store));
}

static uint64_t change(Store *store, const char *sql, const Value *values)
{
    return finish(start(store, sql, values, UINT_MAX));
}

static void run(Store *store, const char *sql, const Value *values)
{
    change(store, sql, values);
}

static uint64_t insert_all(Store *store, const char *sql, const GArray *table, unsigned width)
{
    uint64_t count = 0;
    for (unsigned i = 0; i < table->len && !store->error; i += width)
        count += finish(start(store, sql, &g_array_index(table, Value, i), width));
    return count;
}

static bool is_null(Rows *rows, int column)
{
    return sqlite3_column_type(handle_of(rows), column) == SQLITE_NULL;
}

static int64_t integer(Rows *rows, int column)
{
    return sqlite3_column_int64(handle_of(rows), column);
}

static ProtobufCBinaryData bytes(Rows *rows, int column)
{
    const unsigned char *text = sqlite3_column_text(handle_of(rows), column);
    return (ProtobufCBinaryData){(size_t)sqlite3_column_bytes(handle_of(rows), column),
                                 text ? (uint8_t *)text : (uint8_t *)""};
}

static void begin(Store *store)
{
    Sqlite *sqlite = (Sqlite *)store;
    if (sqlite->settings)
        run_script(store, g_steal_pointer(&sqlite->settings));
    store->full = sqlite->retrying || (sqlite->reserve && reserve_check(sqlite->reserve).full);
    sqlite->retrying = false;
    store_run(store, "BEGIN");
}

static void abort_transaction(Store *store)
{
    if (!sqlite3_get_autocommit(db_of(store)))
        store_run(store, "ROLLBACK");
}

static void open_log(Sqlite *sqlite)
{
    const char *path = sqlite3_filename_wal(sqlite3_db_filename(sqlite->db, "main"));
    g_autofree char *directory = g_path_get_dirname(path);
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        error_set_errno(&sqlite->base.error, "open %s", path);
    else if (io_sync_directory(AT_FDCWD, directory, &sqlite->base.error))
        sqlite->log_fd = g_steal_fd(&fd);
}

static void commit(Store *store)
{
    Sqlite *sqlite = (Sqlite *)store;
    if (sqlite->reserve && sqlite->log_fd < 0)
        open_log(sqlite);
    store_run(store, "COMMIT");
}

/* SQLite's own setting cannot change inside a transaction, which is where the need becomes known. A copy has
 * no log, and is synced by whoever made it. */
static void sync_log(Store *store)
{
    int fd = ((Sqlite *)store)->log_fd;
    g_autoptr(GError) error = NULL;
    if (fd >= 0 && !fault_pass("catalog.syncing", &error))
        die_of_sync(error->message);
    if (fd >= 0 && fdatasync(fd) != 0)
        die_of_sync(g_strerror(errno));
}

static StoreSpace space(Store *store)
{
    return reserve_check(((Sqlite *)store)->reserve);
}

/* Copies the log to the database, so that the next commits use the log's blocks again. */
static int restart_log(sqlite3 *db)
{
    sqlite3_busy_timeout(db, RESTART_TIMEOUT_MS);
    int code = code_of(db, sqlite3_wal_checkpoint_v2(db, "main", SQLITE_CHECKPOINT_RESTART, NULL, NULL));
    sqlite3_busy_timeout(db, BUSY_TIMEOUT_MS);
    return code;
}

static bool make_room(Store *store, bool again)
{
    Sqlite *sqlite = (Sqlite *)store;
    int code = restart_log(sqlite->db);
    while (code == ENOSPC && reserve_release(sqlite->reserve))
        code = restart_log(sqlite->db);
    return sqlite->retrying = (!code && !again) || reserve_release(sqlite->reserve);
}

const Engine sqlite_engine = {.max_key_bytes = SIZE_MAX,
                              .open_writer = open_writer,
                              .open_reader = open_reader,
                              .install = install,
                              .set_aside = set_aside,
                              .close = close_store,
                              .copy = copy,
                              .verify = verify,
                              .upgrade = upgrade,
                              .changes = changes,
                              .begin = begin,
                              .commit = commit,
                              .abort = abort_transaction,
                              .sync = sync_log,
                              .space = space,
                              .make_room = make_room,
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
