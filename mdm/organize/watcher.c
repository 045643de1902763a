#include "mdm/organize/watcher.h"

#include "base/error.h"
#include "base/parallel.h"
#include "mdm/catalog/policies.h"
#include "mdm/organize/organizer.h"

#define BATCH_US SECOND_US
#define MAX_RETRY_US (60 * SECOND_US)
/* A file that was written more recently is likely to be written again. */
#define QUIET_NS SECOND_NS

enum {
    /* Looking for work takes at most this share of the time. */
    REST_FACTOR = 10,
    FILES_AT_ONCE = 4
};

typedef struct {
    Manager *manager;
    Worker *worker;
} Watcher;

typedef struct {
    Manager *manager;
    OrganizeTask task;
    GError *error;
} Attempt;

typedef struct {
    uint64_t ino; /* first, for g_int64_hash() */
    Policy policy;
    bool organizes; /* it has a layout, and is not ignored */
} Directory;

/* What one step finds to do. */
typedef struct {
    Manager *manager;
    Arena *arena;
    const GArray *changed; /* the numbers of files and directories */
    bool scan;
    GHashTable *directories; /* a set of Directory */
    GHashTable *wanted;      /* the files that should be organised, by number */
    GArray *attempts;
    GArray *too_fresh, *unwanted; /* of uint64_t */
} Survey;

static bool consider(Store *store, const Visit *file, void *context, GError **error G_GNUC_UNUSED)
{
    Survey *survey = context;
    if (!organizer_wants(file) ||
        !g_hash_table_add(survey->wanted, arena_copy(survey->arena, &file->attr.ino, sizeof(uint64_t))))
        return true;
    Attempt attempt = {survey->manager, organizer_task(store, file, survey->arena), NULL};
    Organization known = organizer_look_up(store, &attempt.task, survey->arena);
    if (known.current && !known.undistributed)
        return true;
    ObjectInfo object = {0};
    objects_load(store, file->attr.location.object, &object, survey->arena);
    int64_t age_ns = workers_wall_ns(survey->manager->workers) - object.changed_ns;
    if (age_ns >= 0 && age_ns < QUIET_NS)
        g_array_append_vals(survey->too_fresh, &file->attr.ino, 1);
    else
        g_array_append_val(survey->attempts, attempt);
    return true;
}

static bool scan_all(Store *store, Survey *survey, const GArray *roots, GError **error)
{
    Walk walk = {.visit = consider, .context = survey, .arena = survey->arena};
    for (unsigned i = 0; i < roots->len; i++) {
        Attr root = {0};
        if (inode_load(store, g_array_index(roots, uint64_t, i), &root, NULL) &&
            !walk_from(store, &walk, &root, root.ino, "", error))
            return false;
    }
    g_autoptr(GArray) organized = chunks_list_files(store, 0);
    for (unsigned i = 0; i < organized->len; i++)
        if (!g_hash_table_contains(survey->wanted, &g_array_index(organized, uint64_t, i)))
            g_array_append_vals(survey->unwanted, &g_array_index(organized, uint64_t, i), 1);
    return true;
}

static const Directory *load_directory(Store *store, Survey *survey, uint64_t ino)
{
    Directory *dir = g_hash_table_lookup(survey->directories, &ino);
    if (dir)
        return dir;
    dir = arena_alloc(survey->arena, sizeof(Directory));
    *dir = (Directory){.ino = ino, .policy = policies_load(store, ino, survey->arena)};
    dir->organizes = policy_organizes(&dir->policy) && !walk_ignores_directory(store, ino, survey->arena);
    g_hash_table_add(survey->directories, dir);
    return dir;
}

/* A file with several names takes its hints from the first that a scan meets, so only a scan can judge it. */
static bool needs_scan(Store *store, Survey *survey, const Attr *file)
{
    if (file->nlink < 2)
        return false;
    g_autoptr(GArray) dirs = entries_directories(store, file->ino, false);
    for (unsigned i = 0; i < dirs->len; i++)
        survey->scan |= load_directory(store, survey, g_array_index(dirs, uint64_t, i))->organizes;
    return survey->scan;
}

static bool consider_raster(Store *store, const Visit *file, void *context, GError **error)
{
    return needs_scan(store, context, &file->attr) || consider(store, file, context, error);
}

static bool look_at_directory(Store *store, Survey *survey, const Attr *attr, GError **error)
{
    const Directory *dir = load_directory(store, survey, attr->ino);
    Walk walk = {.visit = consider_raster, .context = survey, .arena = survey->arena, .shallow = true};
    return !dir->organizes || !policy_has_rasters(&dir->policy) ||
           walk_from(store, &walk, attr, attr->ino, "", error);
}

static bool look_at_file(Store *store, Survey *survey, const Attr *attr, GError **error)
{
    if (needs_scan(store, survey, attr))
        return true;
    ProtobufCBinaryData name = {0};
    uint64_t parent = entry_of(store, attr->ino, &name, survey->arena);
    const Directory *dir = parent ? load_directory(store, survey, parent) : NULL;
    if (dir && dir->organizes) {
        Visit file = {.name = bytes_text(name), .attr = *attr, .policy = &dir->policy, .dir = parent};
        file.ignored = policy_ignores(&dir->policy, file.name);
        if (!consider(store, &file, survey, error))
            return false;
    }
    if (!g_hash_table_contains(survey->wanted, &attr->ino) && chunks_is_organized(store, attr->ino))
        g_array_append_vals(survey->unwanted, &attr->ino, 1);
    return true;
}

static bool find_work(Store *store, void *context, GError **error)
{
    Survey *survey = context;
    g_autoptr(GArray) roots = walk_list_layout_roots(store, "records", "raster");
    /* With no such trees, a scan is the cheaper way. */
    survey->scan |= !roots->len;
    for (unsigned i = 0; !survey->scan && i < survey->changed->len; i++) {
        Attr attr = {0};
        if (inode_load(store, g_array_index(survey->changed, uint64_t, i), &attr, NULL) &&
            !(S_ISDIR(attr.mode) ? look_at_directory : look_at_file)(store, survey, &attr, error))
            return false;
    }
    return !survey->scan || scan_all(store, survey, roots, error);
}

static bool drop_unwanted(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const GArray *unwanted = context;
    for (unsigned i = 0; i < unwanted->len; i++)
        objects_drop_derived(store, g_array_index(unwanted, uint64_t, i));
    return true;
}

static void run_attempt(void *item)
{
    Attempt *attempt = item;
    attempt->task.rate = settings_amount(attempt->manager->settings, SETTING_REPAIR_RATE);
    organizer_run(attempt->manager, &attempt->task, &attempt->error);
}

/* Queues the files that are being written, and those whose failure may pass, for another attempt. */
static void queue_retries(Worker *worker, const GArray *attempts)
{
    int64_t retry_us = 0;
    for (unsigned i = 0; i < attempts->len; i++) {
        const Attempt *attempt = &g_array_index(attempts, Attempt, i);
        g_autoptr(GError) error = attempt->error;
        if (error_is(error, ETXTBSY)) {
            worker_queue(worker, &attempt->task.ino, 1, 0);
        } else if (error) {
            bool lasting = error_is(error, EINVAL);
            if (lasting || !retry_us)
                g_warning("organise %s: %s", attempt->task.name, error->message);
            if (lasting)
                continue;
            retry_us = retry_us ? retry_us : worker_backoff_us(worker, true);
            worker_queue(worker, &attempt->task.ino, 1, retry_us);
        }
    }
    if (attempts->len && !retry_us)
        worker_backoff_us(worker, false);
}

static int64_t organize_changes(void *context)
{
    const Watcher *watcher = context;
    Manager *manager = watcher->manager;
    Worker *worker = watcher->worker;
    bool scan = false;
    g_autoptr(GArray) changed = worker_take(worker, &scan);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) directories = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GHashTable) wanted = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GArray) attempts = g_array_new(FALSE, FALSE, sizeof(Attempt));
    g_autoptr(GArray) too_fresh = numbers_new();
    g_autoptr(GArray) unwanted = numbers_new();
    Survey survey = {manager, arena, changed, scan, directories, wanted, attempts, too_fresh, unwanted};
    g_autoptr(GError) error = NULL;
    int64_t start_us = clock_now_us();
    bool ok = catalog_read(manager->catalog, find_work, &survey, &error) &&
              (!unwanted->len || catalog_write(manager->catalog, drop_unwanted, unwanted, LAZILY, &error));
    worker_rest(worker, (clock_now_us() - start_us) * REST_FACTOR);
    if (!ok) {
        g_warning("look for files to organise: %s", error->message);
        worker_rest(worker, worker_backoff_us(worker, true));
        worker_queue_scan(worker);
    }
    worker_queue(worker, (const uint64_t *)too_fresh->data, too_fresh->len, 0);
    parallel_each(run_attempt, attempts->data, attempts->len, sizeof(Attempt), FILES_AT_ONCE);
    queue_retries(worker, attempts);
    return WORKER_IDLE;
}

void watcher_start(Manager *manager)
{
    Pacing pacing = {.batch_us = BATCH_US, .min_retry_us = BATCH_US, .max_retry_us = MAX_RETRY_US};
    Watcher *watcher = g_new(Watcher, 1);
    *watcher =
        (Watcher){manager, worker_new(manager->workers, "organizer", pacing, organize_changes, watcher)};
    events_subscribe(manager->events, EVENT_FILES | EVENT_DIRECTORIES, watcher->worker);
    worker_start(watcher->worker, 0);
}
