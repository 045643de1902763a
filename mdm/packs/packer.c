#include "mdm/packs/packer.h"

#include "base/locks.h"
#include "mdm/catalog/pack_queries.h"
#include "mdm/catalog/version_rows.h"
#include "mdm/catalog/walk.h"
#include "mdm/integrity/reaper.h"
#include "mdm/packs/build.h"
#include "mdm/packs/compact.h"
#include "mdm/packs/extract.h"
#include "mdm/packs/survey.h"

#define TICK_US SECOND_US
/* By then a client that was writing there has given up its lease by itself. */
#define QUIET_US (5 * SECOND_US)
#define QUIET_NS (3 * SECOND_NS)
#define MAX_WAIT_US (60 * SECOND_US)
#define RETRY_US (20 * SECOND_US)
#define COMPACT_INTERVAL_US (3 * SECOND_US)

enum {
    /* Looking for work takes at most this share of the time. */
    REST_FACTOR = 10,
    /* A pack that has just been compacted may then be merged. */
    COMPACT_PASSES = 2
};

struct Packer {
    Manager *manager;
    Worker *worker;
    int migrations;    /* atomic */
    uint64_t progress; /* atomic */

    GMutex working;
    int64_t looking_us; /* under that */

    /* The worker's own. */
    GHashTable *reviews; /* for compact_marked() */
    int64_t compact_at_us;
};

#define WORK(packer) g_autoptr(GMutexLocker) working = g_mutex_locker_new(&(packer)->working)

static void retry_later(Packer *packer, const GArray *dirs)
{
    worker_queue(packer->worker, (const uint64_t *)dirs->data, dirs->len, RETRY_US);
}

void packer_count_migration(Packer *packer, int change)
{
    g_atomic_int_add(&packer->migrations, change);
}

uint64_t packer_progress(Packer *packer)
{
    return __atomic_load_n(&packer->progress, __ATOMIC_RELAXED);
}

static void count_progress(Packer *packer, const Repacking *work)
{
    __atomic_add_fetch(&packer->progress, work->done, __ATOMIC_RELAXED);
}

static bool trim(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const GArray *pairs = context;
    for (unsigned i = 0; i < pairs->len; i += 2)
        versions_trim(store, g_array_index(pairs, uint64_t, i), g_array_index(pairs, uint64_t, i + 1));
    return true;
}

static void tidy(Packer *packer, Repacking *work, const GArray *dirs, int64_t quiet_ns)
{
    assert_locked(&packer->working);
    Catalog *catalog = packer->manager->catalog;
    for (unsigned next = 0; next < dirs->len;) {
        g_autoptr(GError) error = NULL;
        int64_t started_us = clock_now_us();
        g_auto(Survey) survey = survey_new(packer->manager, quiet_ns);
        Store *store = catalog_begin_read(catalog);
        survey_directories(&survey, store, dirs, &next);
        bool found = catalog_end_read(catalog, store, &error);
        packer->looking_us += clock_now_us() - started_us;
        if (!found ||
            (survey.to_trim->len && !catalog_write(catalog, trim, survey.to_trim, LAZILY, &error))) {
            repacking_fail(work, g_array_index(dirs, uint64_t, 0), error);
            break;
        }
        extract_files(work, survey.to_extract);
        build_packs(work, survey.to_pack);
        retry_later(packer, survey.later);
    }
    if (work->failures || work->put_off)
        retry_later(packer, dirs);
    count_progress(packer, work);
}

/* Where the catalog cannot tell, the work that follows fails and says why. */
static bool is_in_use(Manager *manager)
{
    if (!policies_in_use(manager, POLICY_LAYOUT))
        return false;
    Store *store = catalog_begin_read(manager->catalog);
    bool used = packs_in_use(store);
    return !catalog_end_read(manager->catalog, store, NULL) || used;
}

void packer_sync(Packer *packer, Tasks *tasks, uint64_t dir)
{
    Manager *manager = packer->manager;
    if (!is_in_use(manager))
        return;
    g_autoptr(GArray) dirs = numbers_new();
    g_autoptr(GError) error = NULL;
    g_auto(Repacking) work = {.manager = manager, .tasks = tasks};
    WORK(packer);
    Store *store = catalog_begin_read(manager->catalog);
    walk_list_directories(store, dir, dirs);
    if (!catalog_end_read(manager->catalog, store, &error))
        repacking_fail(&work, dir, error);
    tidy(packer, &work, dirs, 0);
    reaper_await(manager->reaper);
    g_auto(Repacking) compaction = {.manager = manager};
    for (int pass = 0;
         pass < COMPACT_PASSES && !g_atomic_int_get(&packer->migrations) && !compaction.failures; pass++)
        compact_marked(&compaction, NULL);
    count_progress(packer, &compaction);
    if (compaction.trouble)
        tasks_note(tasks, "a pack could not be compacted, and stays as it is: %s",
                   compaction.trouble->message);
}

void packer_salvage(Packer *packer, Tasks *tasks, uint64_t pack, bool accept)
{
    g_auto(Repacking) good = {.manager = packer->manager, .tasks = accept ? NULL : tasks};
    g_auto(Repacking) rest = {.manager = packer->manager, .tasks = tasks, .accepts = true};
    WORK(packer);
    compact_salvage(&good, pack);
    if (accept && good.failures)
        compact_salvage(&rest, pack);
    count_progress(packer, &good);
    tasks_tally(tasks, "salvaged", good.done);
    if (rest.done)
        tasks_tally(tasks, "accepted", rest.done);
}

void packer_split(Packer *packer, Tasks *tasks, GHashTable *packs, GHashTable *chosen, const char *cell)
{
    WORK(packer);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, packs);
    for (void *pack = NULL; g_hash_table_iter_next(&iterator, &pack, NULL);) {
        g_auto(Repacking) work = {.manager = packer->manager, .cell = cell};
        compact_split(&work, GPOINTER_TO_SIZE(pack), chosen);
        if (work.trouble)
            tasks_note(tasks, "a pack could not be split, and moves whole: %s", work.trouble->message);
    }
}

/* Directories that are busy are left to come due by themselves. */
static void add_all_quiet(Packer *packer, GArray *dirs)
{
    g_autoptr(GArray) all = numbers_new();
    int64_t started_us = clock_now_us();
    Store *store = catalog_begin_read(packer->manager->catalog);
    g_autoptr(GArray) roots = walk_list_layout_roots(store, "packed", "tiles");
    for (unsigned i = 0; i < roots->len; i++)
        walk_list_directories(store, g_array_index(roots, uint64_t, i), all);
    packs_list_all_directories(store, all);
    bool listed = catalog_end_read(packer->manager->catalog, store, NULL);
    packer->looking_us += clock_now_us() - started_us;
    if (!listed)
        worker_queue_scan(packer->worker);
    for (unsigned i = 0; i < all->len; i++)
        if (!worker_is_queued(packer->worker, g_array_index(all, uint64_t, i)))
            g_array_append_vals(dirs, &g_array_index(all, uint64_t, i), 1);
}

/* Packs are marked for review by many kinds of change, so they are looked for on a timer. */
static int64_t pack_changes(void *context)
{
    Packer *packer = context;
    Manager *manager = packer->manager;
    if (g_atomic_int_get(&packer->migrations))
        return TICK_US;
    bool scan = false;
    g_autoptr(GArray) dirs = worker_take(packer->worker, &scan);
    if (!is_in_use(manager))
        return WORKER_IDLE;
    g_auto(Repacking) work = {.manager = manager};
    g_auto(Repacking) compaction = {.manager = manager};
    WORK(packer);
    packer->looking_us = 0;
    if (scan)
        add_all_quiet(packer, dirs);
    tidy(packer, &work, dirs, QUIET_NS);
    if (workers_now_us(manager->workers) >= packer->compact_at_us) {
        compact_marked(&compaction, packer->reviews);
        count_progress(packer, &compaction);
        packer->compact_at_us =
            workers_now_us(manager->workers) + (compaction.failures ? RETRY_US : COMPACT_INTERVAL_US);
    }
    if (work.trouble || compaction.trouble)
        g_warning("%s: %s", work.trouble ? "pack files" : "compact a pack",
                  (work.trouble ? work.trouble : compaction.trouble)->message);
    worker_rest(packer->worker, packer->looking_us * REST_FACTOR);
    return TICK_US;
}

Packer *packer_new(Manager *manager)
{
    Packer *packer = g_new(Packer, 1);
    *packer = (Packer){.manager = manager, .reviews = g_hash_table_new(NULL, NULL)};
    Pacing pacing = {.batch_us = TICK_US, .quiet_us = QUIET_US, .max_wait_us = MAX_WAIT_US};
    packer->worker = worker_new(manager->workers, "packer", pacing, pack_changes, packer);
    events_subscribe(manager->events, EVENT_DIRECTORIES, packer->worker);
    return packer;
}

void packer_start(Packer *packer)
{
    worker_start(packer->worker, TICK_US);
}
