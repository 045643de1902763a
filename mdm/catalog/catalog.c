/* There is no writer thread. A caller that finds the writer free takes it and runs every queued job in
 * one transaction; callers that arrive meanwhile form the next group. Syncs are shared in the same
 * way, and made after the writer has been handed on, so that a job that needs none never waits for one. */
#include "mdm/catalog/catalog.h"

#include "base/error.h"
#include "base/locks.h"
#include "mdm/catalog/schema.h"

enum {
    MAX_READERS = 16
};

typedef struct {
    CatalogWork work;
    void *context;
    GError *error;
    bool succeeded, uses_reserve, done;
} Job;

struct Catalog {
    char *location;
    GMutex lock;
    GCond written, synced, reader_returned;
    Store *writer;
    bool writing, syncing;
    GPtrArray *queued;
    GPtrArray *readers; /* the idle ones */
    unsigned reader_count;
    uint64_t changes, synced_changes; /* values of store_changes() */
    GError *failure;                  /* of the last commit */
    char *logged;                     /* the last failure of a read whose caller takes no error */
};

Catalog *catalog_open(const char *location, bool create, const char *federation, GError **error)
{
    int format = 0;
    Store *writer = store_open_writer(location, create, CATALOG_FORMAT, &format, error);
    if (!writer)
        return NULL;
    if (!schema_prepare(writer, format, federation, error)) {
        g_autofree char *name = store_name(location);
        store_close(writer);
        error_prefix(error, "%s", name);
        return NULL;
    }
    /* With one reader from the start, no read has to do without. */
    Store *reader = store_open_reader(location, error);
    if (!reader) {
        store_close(writer);
        return NULL;
    }
    Catalog *catalog = g_new0(Catalog, 1);
    catalog->location = g_strdup(location);
    catalog->writer = writer;
    catalog->queued = g_ptr_array_new();
    catalog->readers = g_ptr_array_new();
    g_ptr_array_add(catalog->readers, reader);
    catalog->reader_count = 1;
    return catalog;
}

void catalog_stop(Catalog *catalog)
{
    g_mutex_lock(&catalog->lock);
    while (catalog->writing || catalog->syncing)
        g_cond_wait(catalog->writing ? &catalog->written : &catalog->synced, &catalog->lock);
    store_sync(catalog->writer);
    while (catalog->readers->len)
        store_close(g_ptr_array_steal_index(catalog->readers, 0));
    store_close(g_steal_pointer(&catalog->writer));
}

static Store *take_reader(Catalog *catalog)
{
    LOCK(catalog);
    if (!catalog->readers->len && catalog->reader_count < MAX_READERS) {
        /* Where no more can be opened, those that there are will do. */
        Store *store = store_open_reader(catalog->location, NULL);
        catalog->reader_count += store != NULL;
        if (store)
            return store;
    }
    while (!catalog->readers->len)
        g_cond_wait(&catalog->reader_returned, &catalog->lock);
    return g_ptr_array_steal_index(catalog->readers, catalog->readers->len - 1);
}

Store *catalog_begin_read(Catalog *catalog)
{
    Store *store = take_reader(catalog);
    store_begin(store);
    return store;
}

bool catalog_end_read(Catalog *catalog, Store *store, GError **error)
{
    g_autoptr(GError) failure = NULL;
    bool read = store_commit(store, false, &failure);

    LOCK(catalog);
    g_ptr_array_add(catalog->readers, store);
    g_cond_signal(&catalog->reader_returned);
    if (read)
        return true;
    if (!error && g_strcmp0(catalog->logged, failure->message) != 0) {
        g_warning("%s: background work waits until the catalog can be read", failure->message);
        g_free(catalog->logged);
        catalog->logged = g_strdup(failure->message);
    }
    g_clear_error(error);
    return error_move(error, &failure);
}

bool catalog_read(Catalog *catalog, CatalogWork work, void *context, GError **error)
{
    g_autoptr(GError) refusal = NULL;
    Store *store = catalog_begin_read(catalog);
    bool worked = work(store, context, &refusal);
    return catalog_end_read(catalog, store, error) && (worked || error_move(error, &refusal));
}

bool catalog_fail_full(GError **error)
{
    return fail(error, ENOSPC,
                "the manager's disk is full: until it has room, files can only be read and removed");
}

static void run_job(Store *store, Job *job)
{
    uint64_t before = store_changes(store);
    g_clear_error(&job->error);
    store_mark(store);
    job->succeeded = job->work(store, job->context, &job->error);
    job->uses_reserve = store_take_reserve_use(store);
    if (job->succeeded && store_is_full(store) && !job->uses_reserve && store_changes(store) != before)
        job->succeeded = catalog_fail_full(&job->error);
    store_unmark(store, job->succeeded);
}

/* Returns why the commit failed, or NULL. For lack of room, the jobs that may use the reserve run again. */
static GError *run_group(Store *store, GPtrArray *jobs)
{
    for (bool again = false;; again = true) {
        store_begin(store);
        for (unsigned i = 0; i < jobs->len; i++)
            if (!again || ((Job *)jobs->pdata[i])->uses_reserve)
                run_job(store, jobs->pdata[i]);
        g_autoptr(GError) error = NULL;
        if (store_commit(store, false, &error))
            return NULL;
        bool uses_reserve = false;
        for (unsigned i = 0; i < jobs->len; i++) {
            Job *job = jobs->pdata[i];
            g_clear_error(&job->error);
            job->error = g_error_copy(error);
            job->succeeded = false;
            uses_reserve |= job->uses_reserve;
        }
        if (!error_is(error, ENOSPC) || !uses_reserve || !store_make_room(store, again)) {
            g_warning("%s: nothing can be changed until the catalog's disk works and has room",
                      error->message);
            return g_steal_pointer(&error);
        }
    }
}

/* Call with the lock, which is given up meanwhile. */
static void write_queued(Catalog *catalog)
{
    g_autoptr(GPtrArray) group = catalog->queued;
    catalog->queued = g_ptr_array_new();
    catalog->writing = true;
    g_mutex_unlock(&catalog->lock);
    GError *failure = run_group(catalog->writer, group);
    g_mutex_lock(&catalog->lock);
    g_clear_error(&catalog->failure);
    catalog->failure = failure;
    for (unsigned i = 0; i < group->len; i++)
        ((Job *)group->pdata[i])->done = true;
    catalog->writing = false;
    catalog->changes = store_changes(catalog->writer);
    g_cond_broadcast(&catalog->written);
}

/* The same. Returns when all that has been committed so far is on the disk. */
static void await_sync(Catalog *catalog)
{
    for (uint64_t needed = catalog->changes; catalog->synced_changes < needed;) {
        if (catalog->syncing) {
            g_cond_wait(&catalog->synced, &catalog->lock);
            continue;
        }
        uint64_t covered = catalog->changes;
        catalog->syncing = true;
        g_mutex_unlock(&catalog->lock);
        store_sync(catalog->writer);
        g_mutex_lock(&catalog->lock);
        catalog->syncing = false;
        catalog->synced_changes = covered;
        g_cond_broadcast(&catalog->synced);
    }
}

bool catalog_write(Catalog *catalog, CatalogWork work, void *context, const bool *durable, GError **error)
{
    Job job = {.work = work, .context = context};
    LOCK(catalog);
    g_ptr_array_add(catalog->queued, &job);
    while (!job.done && catalog->writing)
        g_cond_wait(&catalog->written, &catalog->lock);
    if (!job.done)
        write_queued(catalog);
    if (job.succeeded && *durable)
        await_sync(catalog);
    return job.succeeded || error_move(error, &job.error);
}

typedef struct {
    const char *sql;
    const Value *values;
} Statement;

static bool run_statement(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Statement *statement = context;
    store_run_values(store, statement->sql, statement->values);
    return true;
}

bool catalog_run_values(Catalog *catalog, const bool *durable, GError **error, const char *sql,
                        const Value *values)
{
    return catalog_write(catalog, run_statement, &(Statement){sql, values}, durable, error);
}

bool catalog_sync(Catalog *catalog, GError **error)
{
    return catalog_run(catalog, DURABLY, error, "SELECT 1");
}

bool catalog_copy(Catalog *catalog, const char *path, GError **error)
{
    Store *store = catalog_begin_read(catalog);
    store_number(store, "SELECT next_id FROM federation");
    store_copy(store, path);
    return catalog_end_read(catalog, store, error);
}

bool catalog_check(Catalog *catalog, GError **error)
{
    if (catalog_space(catalog).full)
        return catalog_fail_full(error);
    g_mutex_lock(&catalog->lock);
    g_autoptr(GError) failure = catalog->failure ? g_error_copy(catalog->failure) : NULL;
    g_mutex_unlock(&catalog->lock);
    if (failure)
        return error_move(error, &failure);
    Store *store = catalog_begin_read(catalog);
    store_run(store, "SELECT 1 FROM federation");
    return catalog_end_read(catalog, store, error);
}

StoreSpace catalog_space(Catalog *catalog)
{
    LOCK(catalog);
    return store_space(catalog->writer);
}

uint64_t catalog_changes(Catalog *catalog)
{
    LOCK(catalog);
    return catalog->changes;
}

GArray *catalog_select_values(Catalog *catalog, GError **error, const char *sql, const Value *values)
{
    Store *store = catalog_begin_read(catalog);
    g_autoptr(GArray) numbers = rows_append(numbers_new(), store_select_values(store, sql, values));
    return catalog_end_read(catalog, store, error) ? g_steal_pointer(&numbers) : NULL;
}

GArray *catalog_collect_values(Catalog *catalog, const char *sql, const Value *values)
{
    GArray *numbers = catalog_select_values(catalog, NULL, sql, values);
    return numbers ? numbers : numbers_new();
}

uint64_t catalog_number_values(Catalog *catalog, const char *sql, const Value *values)
{
    g_autoptr(GArray) numbers = catalog_collect_values(catalog, sql, values);
    return numbers->len ? g_array_index(numbers, uint64_t, 0) : 0;
}
