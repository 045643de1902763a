#include "mdm/replication/replicator.h"

#include "base/error.h"
#include "mdm/replication/file_split.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/link_queues.h"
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
    /* A sweep pauses while this many objects are queued, which bounds the memory. */
    MAX_QUEUED = 1 << 20,
    MAX_LOGGED_PER_SWEEP = 10
};

struct Replicator {
    Manager *manager;
    Worker *worker;
    int drains; /* atomic */
    CopyBacklog *backlog;

    /* The worker's own. */
    LinkQueues *queues;
    Orders replicating, draining;
    GArray *to_split; /* of uint64_t: objects whose moves have ended, and that a policy may spread */
    uint64_t digest;
    uint64_t swept_to; /* 0 between sweeps */
    uint64_t failures; /* since the present sweep began */
    bool sweep_wanted;
    int64_t listed_us; /* when the present sweep listed its last page; 0 before that, and between sweeps */
    int64_t looked_us, sweep_at_us, retry_us;
};

void replicator_count_drain(Replicator *replicator, int change)
{
    g_atomic_int_add(&replicator->drains, change);
}

void replicator_describe(Replicator *replicator, Atlas__FederationStatus *status, Arena *arena)
{
    backlog_describe(replicator->backlog, replicator->manager, status, arena);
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

static int64_t now_us(const Replicator *replicator)
{
    return workers_now_us(replicator->manager->workers);
}

static int64_t retry_delay_us(const Replicator *replicator)
{
    return MAX(replicator->retry_us, FIRST_RETRY_US);
}

/* Has a sweep try again. Returns whether the failure is to be logged. */
static bool count_failure(Replicator *replicator)
{
    replicator->sweep_at_us = MIN(replicator->sweep_at_us, now_us(replicator) + retry_delay_us(replicator));
    return replicator->failures++ < MAX_LOGGED_PER_SWEEP;
}

static void note_move(const Move *move, const Orders *orders, void *context)
{
    Replicator *replicator = context;
    if (error_is(move->error, ETXTBSY) && !orders->fences)
        worker_queue(replicator->worker, &move->ino, 1, 0);
    else if (move->error && count_failure(replicator))
        g_warning("replicate object %" PRIx64 " of inode %" PRIu64 ": %s", move->object, move->ino,
                  move->error->message);
    if (!orders->fences && policy_splits_file(move->size, false, 2) &&
        policies_in_use(replicator->manager, POLICY_SPREAD))
        g_array_append_val(replicator->to_split, move->object);
}

static int compare_listed(const void *a, const void *b)
{
    uint64_t first = ((const Listed *)a)->object;
    uint64_t second = ((const Listed *)b)->object;
    return (first > second) - (first < second);
}

static void split_if_wanted(Replicator *replicator, uint64_t id)
{
    Manager *manager = replicator->manager;
    g_autoptr(Arena) arena = arena_new();
    ObjectInfo object;
    Store *store = catalog_begin_read(manager->catalog);
    bool found = objects_load(store, id, &object, arena);
    if (!catalog_end_read(manager->catalog, store, NULL) || !found || object.chunk || object.pack)
        return;
    g_autoptr(GError) error = NULL;
    if (check_quiet(manager, &object, &error))
        file_split_run(manager, object.ino, 0, settings_amount(manager->settings, SETTING_REPAIR_RATE),
                       &error);
    if (error_is(error, ETXTBSY))
        worker_queue(replicator->worker, &object.ino, 1, 0);
    else if (error && count_failure(replicator))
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

static void return_objects(Replicator *replicator, GArray *list)
{
    Manager *manager = replicator->manager;
    Orders orders = move_batch_announce(
        list, (Orders){.goal = goal_return_and_tidy, .patient = true, .fences = true, .purpose = "return"});
    for (size_t first = 0, count = 0; first < list->len; first += count) {
        count = move_batch_length(list, first);
        orders.rate = settings_amount(manager->settings, SETTING_REPAIR_RATE);
        g_autoptr(GArray) moves =
            move_batch_run(manager, &g_array_index(list, Listed, first), count, &orders);
        for (size_t i = 0; i < count; i++)
            note_move(&g_array_index(moves, Move, i), &orders, replicator);
    }
    transfer_end(orders.transfer);
    catalog_write(manager->catalog, give_up_returning, list, LAZILY, NULL);
}

/* Takes the numbers of inodes and packs that have changed, or NULL for the next page of the sweep. */
static void search_and_queue(Replicator *replicator, const GArray *changed)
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
        bool singles = policies_ask_for_copies(replicator->manager) ||
                       policies_in_use(replicator->manager, POLICY_SPREAD) ||
                       policies_in_use(replicator->manager, POLICY_HOME);
        replicator->swept_to =
            object_list_add_page(store, list, leaving, replicator->swept_to, SWEEP_PAGE, singles);
    }
    if (!catalog_end_read(catalog, store, NULL))
        count_failure(replicator);
    g_array_sort(list, compare_listed);
    if (returning->len)
        return_objects(replicator, returning);
    link_queues_add(replicator->queues, list, &replicator->replicating);
    link_queues_add(replicator->queues, leaving, &replicator->draining);
}

static bool sweep_is_due(Replicator *replicator)
{
    uint64_t digest = sites_digest(replicator->manager->sites);
    bool due = replicator->sweep_wanted || digest != replicator->digest ||
               (!replicator->listed_us && now_us(replicator) >= replicator->sweep_at_us);
    replicator->sweep_wanted = false;
    replicator->digest = digest;
    return due;
}

static void sweep_page(Replicator *replicator)
{
    if (!replicator->swept_to) {
        replicator->failures = 0;
        backlog_begin_sweep(replicator->backlog);
    }
    search_and_queue(replicator, NULL);
    replicator->listed_us = replicator->swept_to ? 0 : now_us(replicator);
}

/* A sweep is judged once its moves have ended. A busy link does not put off the retries on others for long.
 */
static void end_sweep_if_done(Replicator *replicator)
{
    if (!replicator->listed_us || (link_queues_length(replicator->queues) &&
                                   now_us(replicator) - replicator->listed_us < retry_delay_us(replicator)))
        return;
    replicator->listed_us = 0;
    bool unfinished = replicator->failures || sites_count(replicator->manager->sites).draining;
    replicator->retry_us =
        unfinished ? CLAMP(replicator->retry_us * 2, FIRST_RETRY_US, SWEEP_INTERVAL_US) : 0;
    replicator->sweep_at_us = now_us(replicator) + (unfinished ? replicator->retry_us : SWEEP_INTERVAL_US);
    backlog_end_sweep(replicator->backlog);
}

static void look_at_changes(Replicator *replicator)
{
    bool scan = false;
    g_autoptr(GArray) changed = worker_take(replicator->worker, &scan);
    replicator->sweep_wanted |= scan;
    search_and_queue(replicator, changed);
    replicator->looked_us = now_us(replicator);
}

/* A sweep goes a page at a time, so that new files do not wait for it. A step lasts until the queues are
 * idle, and takes in new work meanwhile. The worker is never idle, because a site's standing changes with
 * time alone. */
static int64_t replicate_some(void *context)
{
    Replicator *replicator = context;
    do {
        if (now_us(replicator) - replicator->looked_us >= TICK_US)
            look_at_changes(replicator);
        bool sweeps = link_queues_length(replicator->queues) < MAX_QUEUED &&
                      (replicator->swept_to || sweep_is_due(replicator));
        if (sweeps)
            sweep_page(replicator);
        link_queues_run(replicator->queues,
                        sweeps ? 0 : MAX(replicator->looked_us + TICK_US - now_us(replicator), 0));
        for (unsigned i = 0; i < replicator->to_split->len; i++)
            split_if_wanted(replicator, g_array_index(replicator->to_split, uint64_t, i));
        g_array_set_size(replicator->to_split, 0);
        end_sweep_if_done(replicator);
    } while (link_queues_are_busy(replicator->queues));
    return replicator->swept_to ? 0 : TICK_US;
}

Replicator *replicator_new(Manager *manager)
{
    Replicator *replicator = g_new(Replicator, 1);
    Orders orders = {.goal = goal_unaided, .context = replicator, .patient = true, .purpose = "replicate"};
    CopyBacklog *backlog = backlog_new();
    *replicator = (Replicator){.manager = manager,
                               .backlog = backlog,
                               .queues = link_queues_new(manager, backlog, note_move, replicator),
                               .replicating = orders,
                               .draining = orders,
                               .to_split = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
    replicator->draining.fences = true;
    replicator->draining.wait_us = DRAIN_WAIT_US;
    replicator->draining.purpose = "drain";
    replicator->worker =
        worker_new(manager->workers, "replicator", (Pacing){.batch_us = TICK_US}, replicate_some, replicator);
    events_subscribe(manager->events, EVENT_REPLICAS, replicator->worker);
    return replicator;
}

void replicator_start(Replicator *replicator)
{
    worker_start(replicator->worker, 0);
}
