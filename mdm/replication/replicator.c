#include "mdm/replication/replicator.h"

#include "base/error.h"
#include "mdm/replication/file_split.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/move_batch.h"
#include "mdm/sites/sites.h"

#include <inttypes.h>

#define TICK_US (500 * MILLISECOND_US)
/* A file that was written more recently is likely to be written again. */
#define QUIET_NS SECOND_NS
#define FIRST_RETRY_US (2 * SECOND_US)
#define SWEEP_INTERVAL_US (3600 * SECOND_US)
#define DRAIN_WAIT_US SECOND_US

enum {
    SWEEP_PAGE = 4096,
    MAX_LOGGED_PER_SWEEP = 10
};

struct Replicator {
    Manager *manager;
    Worker *worker;
    int drains;       /* atomic */
    uint64_t lacking; /* atomic */

    /* The worker's own. */
    uint64_t digest;
    uint64_t swept_to; /* 0 between sweeps */
    uint64_t failures; /* since the present sweep began */
    bool sweep_wanted;
    int64_t looked_us, sweep_at_us, retry_us;
};

void replicator_count_drain(Replicator *replicator, int change)
{
    g_atomic_int_add(&replicator->drains, change);
}

uint64_t replicator_lacking(Replicator *replicator)
{
    return __atomic_load_n(&replicator->lacking, __ATOMIC_RELAXED);
}

static bool is_leaving(const Situation *situation)
{
    for (size_t i = 0; i < situation->object->live_count; i++)
        if (sites_standing(situation->manager->sites, situation->object->live[i].site) == STANDING_LEAVING)
            return true;
    return false;
}

static bool check_quiet(Manager *manager, const ObjectInfo *object, GError **error)
{
    int64_t age_ns = workers_wall_ns(manager->workers) - object->changed_ns;
    return age_ns < 0 || age_ns >= QUIET_NS || fail(error, ETXTBSY, "it has just been written");
}

static bool goal_unaided(const Situation *situation, Step *step, GError **error)
{
    Replicator *replicator = situation->orders->context;
    if (!situation->object->live_count || (g_atomic_int_get(&replicator->drains) && is_leaving(situation)))
        return true;
    return (situation->orders->fences || check_quiet(situation->manager, situation->object, error)) &&
           goal_replicate(situation, step, error);
}

static bool goal_return_and_tidy(const Situation *situation, Step *step, GError **error)
{
    return goal_return(situation, step, error) && (step->to || goal_replicate(situation, step, error));
}

static void run_list(Replicator *replicator, GArray *list, Orders orders)
{
    Manager *manager = replicator->manager;
    orders.context = replicator;
    orders.patient = true;
    orders = move_batch_announce(list, orders);
    for (size_t first = 0, count = 0; first < list->len; first += count) {
        count = move_batch_length(list, first);
        orders.rate = settings_amount(manager->settings, SETTING_REPAIR_RATE);
        g_autoptr(GArray) moves =
            move_batch_run(manager, &g_array_index(list, Listed, first), count, &orders);
        for (const Move *move = (Move *)moves->data; move < (Move *)moves->data + count; move++) {
            if (error_is(move->error, ETXTBSY) && !orders.fences)
                worker_queue(replicator->worker, &move->ino, 1, 0);
            else if (move->error && replicator->failures++ < MAX_LOGGED_PER_SWEEP)
                g_warning("replicate object %" PRIx64 " of inode %" PRIu64 ": %s", move->object, move->ino,
                          move->error->message);
        }
    }
    transfer_end(orders.transfer);
}

static int compare_listed(const void *a, const void *b)
{
    uint64_t first = ((const Listed *)a)->object;
    uint64_t second = ((const Listed *)b)->object;
    return (first > second) - (first < second);
}

static void split_if_wanted(Replicator *replicator, const Listed *listed)
{
    Manager *manager = replicator->manager;
    g_autoptr(Arena) arena = arena_new();
    ObjectInfo object;
    Store *store = catalog_begin_read(manager->catalog);
    bool found = objects_load(store, listed->object, &object, arena);
    if (!catalog_end_read(manager->catalog, store, NULL) || !found || object.chunk || object.pack)
        return;
    g_autoptr(GError) error = NULL;
    if (check_quiet(manager, &object, &error))
        file_split_run(manager, object.ino, 0, settings_amount(manager->settings, SETTING_REPAIR_RATE),
                       &error);
    if (error_is(error, ETXTBSY))
        worker_queue(replicator->worker, &object.ino, 1, 0);
    else if (error && replicator->failures++ < MAX_LOGGED_PER_SWEEP)
        g_warning("inode %" PRIu64 ": %s", object.ino, error->message);
}

/* One attempt to return an object is enough: it is as safe where it is. */
static bool give_up_returning(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const GArray *returning = context;
    for (unsigned i = 0; i < returning->len; i++)
        objects_clear_wanted_site(store, g_array_index(returning, Listed, i).object, false);
    return true;
}

/* Takes the numbers of inodes and packs that have changed, or NULL for the next page of the sweep. */
static void search_and_run(Replicator *replicator, const GArray *changed)
{
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GArray) leaving = object_list_new();
    g_autoptr(GArray) returning = object_list_new();
    Catalog *catalog = replicator->manager->catalog;
    Store *store = catalog_begin_read(catalog);
    if (changed) {
        for (unsigned i = 0; i < changed->len; i++)
            object_list_add_file(store, list, g_array_index(changed, uint64_t, i));
        object_list_add_returning(store, returning);
    } else {
        /* Where no policy asks for replicas, an object with a single one needs no thought. */
        bool singles = policies_in_use(replicator->manager, POLICY_REPLICAS) ||
                       policies_in_use(replicator->manager, POLICY_SPREAD) ||
                       policies_in_use(replicator->manager, POLICY_HOME);
        replicator->swept_to =
            object_list_add_page(store, list, leaving, replicator->swept_to, SWEEP_PAGE, singles);
    }
    replicator->failures += !catalog_end_read(catalog, store, NULL);
    g_array_sort(list, compare_listed);
    run_list(replicator, returning,
             (Orders){.goal = goal_return_and_tidy, .fences = true, .purpose = "return"});
    if (returning->len)
        catalog_write(catalog, give_up_returning, returning, LAZILY, NULL);
    run_list(replicator, list, (Orders){.goal = goal_unaided, .purpose = "replicate"});
    for (unsigned i = 0; policies_in_use(replicator->manager, POLICY_SPREAD) && i < list->len; i++)
        if (policy_splits_file(g_array_index(list, Listed, i).size, false, 2))
            split_if_wanted(replicator, &g_array_index(list, Listed, i));
    run_list(replicator, leaving,
             (Orders){.goal = goal_unaided, .fences = true, .wait_us = DRAIN_WAIT_US, .purpose = "drain"});
}

static int64_t now_us(const Replicator *replicator)
{
    return workers_now_us(replicator->manager->workers);
}

static bool sweep_is_due(Replicator *replicator)
{
    uint64_t digest = sites_digest(replicator->manager->sites);
    bool due = replicator->sweep_wanted || digest != replicator->digest ||
               now_us(replicator) >= replicator->sweep_at_us;
    replicator->sweep_wanted = false;
    replicator->digest = digest;
    return due;
}

static void sweep_page(Replicator *replicator)
{
    if (!replicator->swept_to)
        replicator->failures = 0;
    search_and_run(replicator, NULL);
    if (replicator->swept_to)
        return;
    bool unfinished = replicator->failures || sites_count(replicator->manager->sites).draining;
    replicator->retry_us =
        unfinished ? CLAMP(replicator->retry_us * 2, FIRST_RETRY_US, SWEEP_INTERVAL_US) : 0;
    replicator->sweep_at_us = now_us(replicator) + (unfinished ? replicator->retry_us : SWEEP_INTERVAL_US);
    __atomic_store_n(&replicator->lacking, replicator->failures, __ATOMIC_RELAXED);
}

static void look_at_changes(Replicator *replicator)
{
    bool scan = false;
    g_autoptr(GArray) changed = worker_take(replicator->worker, &scan);
    replicator->sweep_wanted |= scan;
    uint64_t before = replicator->failures;
    search_and_run(replicator, changed);
    replicator->looked_us = now_us(replicator);
    if (replicator->failures > before)
        replicator->sweep_at_us =
            MIN(replicator->sweep_at_us, replicator->looked_us + MAX(replicator->retry_us, FIRST_RETRY_US));
}

/* A sweep goes a page at a time, so that new files do not wait for it. The worker is never idle, because a
 * site's standing changes with time alone. */
static int64_t replicate_some(void *context)
{
    Replicator *replicator = context;
    if (now_us(replicator) - replicator->looked_us >= TICK_US)
        look_at_changes(replicator);
    if (replicator->swept_to || sweep_is_due(replicator))
        sweep_page(replicator);
    return replicator->swept_to ? 0 : TICK_US;
}

Replicator *replicator_new(Manager *manager)
{
    Replicator *replicator = g_new(Replicator, 1);
    *replicator = (Replicator){.manager = manager};
    replicator->worker =
        worker_new(manager->workers, "replicator", (Pacing){.batch_us = TICK_US}, replicate_some, replicator);
    events_subscribe(manager->events, EVENT_REPLICAS, replicator->worker);
    return replicator;
}

void replicator_start(Replicator *replicator)
{
    worker_start(replicator->worker, 0);
}
