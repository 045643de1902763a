/* There is no writer thread. A caller that finds the writer free takes it and runs every queued job in
 * one transaction; callers that arrive meanwhile form the next group. */
#include "mdm/catalog.h"

#include "base/error.h"
#include "mdm/schema.h"

enum {
    MAX_READERS = 16
};

typedef struct {
    CatalogWork work;
    void *context;
    const bool *durable;
    GError *error;
    bool succeeded, done;
} Job;

struct Catalog {
    char *location;
    GMutex lock;
    GCond written, reader_returned;
    Store *writer; /* NULL while taken */
    GPtrArray *queued;
    GPtrArray *readers; /* the idle ones */
    unsigned reader_count;
    uint64_t changes;
    GError *failure; /* of the last commit */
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
    Catalog *catalog = g_new0(Catalog, 1);
    catalog->location = g_strdup(location);
    catalog->writer = writer;
    catalog->queued = g_ptr_array_new();
    catalog->readers = g_ptr_array_new();
    return catalog;
}

void catalog_stop(Catalog *catalog)
{
    g_mutex_lock(&catalog->lock);
    while (!catalog->writer)
        g_cond_wait(&catalog->written, &catalog->lock);
    store_begin(catalog->writer);
    store_commit(catalog->writer, true, NULL);
    while (catalog->readers->len)
        store_close(g_ptr_array_steal_index(catalog->readers, 0));
    store_close(g_steal_pointer(&catalog->writer));
}

static Store *take_reader(Catalog *catalog, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&catalog->lock);
    if (!catalog->readers->len && catalog->reader_count < MAX_READERS) {
        /* Where no more can be opened, those that there are will do. */
        Store *store = store_open_reader(catalog->location, catalog->reader_count ? NULL : error);
        catalog->reader_count += store != NULL;
        if (store || !catalog->reader_count)
            return store;
    }
    while (!catalog->readers->len)
        g_cond_wait(&catalog->reader_returned, &catalog->lock);
    return g_ptr_array_steal_index(catalog->readers, catalog->readers->len - 1);
}

bool catalog_read(Catalog *catalog, CatalogWork work, void *context, GError **error)
{
    Store *store = take_reader(catalog, error);
    if (!store)
        return false;
    g_autoptr(GError) refusal = NULL;
    store_begin(store);
    bool worked = work(store, context, &refusal);
    /* A failure of the store comes first: it may be why the work found nothing. */
    bool ok = store_commit(store, false, error) && (worked || error_move(error, &refusal));

    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&catalog->lock);
    g_ptr_array_add(catalog->readers, store);
    g_cond_signal(&catalog->reader_returned);
    return ok;
}

/* Returns why the commit failed, or NULL. */
static GError *run_group(Store *store, GPtrArray *jobs)
{
    bool durable = false;
    store_begin(store);
    for (unsigned i = 0; i < jobs->len; i++) {
        Job *job = jobs->pdata[i];
        store_mark(store);
        job->succeeded = job->work(store, job->context, &job->error);
        store_unmark(store, job->succeeded);
        durable |= job->succeeded && *job->durable;
    }
    g_autoptr(GError) error = NULL;
    if (store_commit(store, durable, &error))
        return NULL;
    g_warning("%s: nothing can be changed until the catalog's disk works and has room", error->message);
    for (unsigned i = 0; i < jobs->len; i++) {
        Job *job = jobs->pdata[i];
        g_clear_error(&job->error);
        job->error = g_error_copy(error);
        job->succeeded = false;
    }
    return g_steal_pointer(&error);
}

bool catalog_write(Catalog *catalog, CatalogWork work, void *context, const bool *durable, GError **error)
{
    Job job = {.work = work, .context = context, .durable = durable};
    g_mutex_lock(&catalog->lock);
    g_ptr_array_add(catalog->queued, &job);
    while (!job.done && !catalog->writer)
        g_cond_wait(&catalog->written, &catalog->lock);
    if (!job.done) {
        Store *store = g_steal_pointer(&catalog->writer);
        g_autoptr(GPtrArray) group = catalog->queued;
        catalog->queued = g_ptr_array_new();
        g_mutex_unlock(&catalog->lock);
        GError *failure = run_group(store, group);
        g_mutex_lock(&catalog->lock);
        g_clear_error(&catalog->failure);
        catalog->failure = failure;
        for (unsigned i = 0; i < group->len; i++)
            ((Job *)group->pdata[i])->done = true;
        catalog->writer = store;
        catalog->changes = store_changes(store);
        g_cond_broadcast(&catalog->written);
    }
    g_mutex_unlock(&catalog->lock);
    return job.succeeded || error_move(error, &job.error);
}

typedef struct {
    const char *sql;
    const Value *values;
} Statement;

static bool run_statement(Store *store, void *context, GError **error)
{
    (void)error;
    const Statement *statement = context;
    store_run_values(store, statement->sql, statement->values);
    return true;
}

bool catalog_run_values(Catalog *catalog, const bool *durable, GError **error, const char *sql,
                        const Value *values)
{
    return catalog_write(catalog, run_statement, &(Statement){sql, values}, durable, error);
}

static bool copy(Store *store, void *path, GError **error)
{
    (void)error;
    store_number(store, "SELECT next_id FROM federation");
    store_copy(store, path);
    return true;
}

bool catalog_copy(Catalog *catalog, const char *path, GError **error)
{
    return catalog_read(catalog, copy, (void *)path, error);
}

bool catalog_check(Catalog *catalog, GError **error)
{
    g_mutex_lock(&catalog->lock);
    g_autoptr(GError) failure = catalog->failure ? g_error_copy(catalog->failure) : NULL;
    g_mutex_unlock(&catalog->lock);
    return failure ? error_move(error, &failure)
                   : catalog_read(catalog, run_statement,
                                  &(Statement){"SELECT 1 FROM federation", STORE_VALUES()}, error);
}

uint64_t catalog_changes(Catalog *catalog)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&catalog->lock);
    return catalog->changes;
}

typedef struct {
    Statement statement;
    GArray *numbers;
} Collection;

static bool collect(Store *store, void *context, GError **error)
{
    (void)error;
    Collection *collection = context;
    collection->numbers =
        rows_collect(store_select_values(store, collection->statement.sql, collection->statement.values));
    return true;
}

GArray *catalog_collect_values(Catalog *catalog, const char *sql, const Value *values)
{
    Collection collection = {{sql, values}, NULL};
    catalog_read(catalog, collect, &collection, NULL);
    return collection.numbers ? collection.numbers : g_array_new(FALSE, FALSE, sizeof(uint64_t));
}

uint64_t catalog_number_values(Catalog *catalog, const char *sql, const Value *values)
{
    g_autoptr(GArray) numbers = catalog_collect_values(catalog, sql, values);
    return numbers->len ? g_array_index(numbers, uint64_t, 0) : 0;
}
