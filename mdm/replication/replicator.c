#include "mdm/replication/replicator.h"

#include "base/error.h"
#include "base/process.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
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
    MAX_NOTICED = 1 << 18,
    SWEEP_PAGE = 4096,
    MAX_LOGGED_PER_SWEEP = 10
};

struct Replicator {
    Manager *manager;
    GMutex lock;
    GHashTable *noticed; /* inode numbers */
    bool sweep_wanted;
    int drains;       /* atomic */
    uint64_t lacking; /* atomic */

    /* The thread's own. */
    uint64_t digest;
    uint64_t swept_to; /* 0 between sweeps */
    uint64_t failures; /* since the present sweep began */
    int64_t sweep_at_us, retry_us;
};

#define LOCK(replicator) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(replicator)->lock)

static GHashTable *new_set(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

Replicator *replicator_new(Manager *manager)
{
    Replicator *replicator = g_new(Replicator, 1);
    *replicator = (Replicator){.manager = manager, .noticed = new_set()};
    return replicator;
}

static void notice(Replicator *replicator, uint64_t ino)
{
    LOCK(replicator);
    if (g_hash_table_size(replicator->noticed) < MAX_NOTICED)
        g_hash_table_add(replicator->noticed, g_memdup2(&ino, sizeof(ino)));
    else
        replicator->sweep_wanted = true;
}

void replicator_notice(Replicator *replicator, GArray *inos, bool everything)
{
    for (unsigned i = 0; i < inos->len; i++)
        notice(replicator, g_array_index(inos, uint64_t, i));
    g_array_set_size(inos, 0);
    LOCK(replicator);
    replicator->sweep_wanted |= everything;
}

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

static bool goal_unaided(const Situation *situation, Step *step, GError **error)
{
    Replicator *replicator = situation->orders->context;
    if (!situation->object->live_count || (g_atomic_int_get(&replicator->drains) && is_leaving(situation)))
        return true;
    int64_t age_ns = clock_wall_ns() - situation->object->changed_ns;
    if (situation->orders->fences || age_ns < 0 || age_ns >= QUIET_NS)
        return goal_replicate(situation, step, error);
    return fail(error, ETXTBSY, "it has just been written");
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
                notice(replicator, move->ino);
            else if (move->error && replicator->failures++ < MAX_LOGGED_PER_SWEEP)
                g_warning("replicate object %" PRIx64 " of inode %" PRIu64 ": %s", move->object, move->ino,
                          move->error->message);
        }
    }
    transfer_end(orders.transfer);
}

typedef struct {
    Replicator *replicator;
    GHashTable *noticed;
    GArray *list, *leaving, *returning;
} Search;

static bool find_noticed(Store *store, void *context, GError **error)
{
    (void)error;
    Search *search = context;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, search->noticed);
    for (const uint64_t *ino = NULL; g_hash_table_iter_next(&iterator, (void **)&ino, NULL);)
        move_batch_list_rows(
            search->list,
            store_select(store,
                         "SELECT id, size FROM object WHERE id IN (SELECT object FROM extent WHERE ino = ?1"
                         " UNION ALL SELECT object FROM chunk WHERE ino = ?1 UNION ALL SELECT id FROM pack "
                         "WHERE id = ?1)",
                         INT(*ino)));
    move_batch_list_rows(search->returning,
                         store_select(store,
                                      "SELECT id, size FROM object o WHERE wanted_site IS NOT NULL AND "
                                      "NOT EXISTS(SELECT 1 FROM hold h WHERE h.ino = o.ino)"));
    return true;
}

/* Where no policy asks for replicas, an object with a single one needs no thought. */
static bool find_page(Store *store, void *context, GError **error)
{
    (void)error;
    Search *search = context;
    Replicator *replicator = search->replicator;
    bool any_policy = policies_in_use(replicator->manager, POLICY_REPLICAS) ||
                      policies_in_use(replicator->manager, POLICY_SPREAD);
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT id, size, (SELECT COUNT(*) FROM replica r WHERE r.object = o.id),"
                     " EXISTS(SELECT 1 FROM replica r JOIN site s ON s.id = r.site WHERE r.object = o.id AND "
                     "r.state = " REPLICA_LIVE " AND s.mode = ?3)"
                     " FROM object o WHERE id > ?1 ORDER BY id LIMIT ?2",
                     INT(replicator->swept_to), INT(SWEEP_PAGE), INT(SITE_DRAINING));
    for (replicator->swept_to = 0; rows_next(rows); replicator->swept_to = rows_u64(rows, 0))
        if (any_policy || rows_int(rows, 2) > 1 || rows_int(rows, 3))
            move_batch_list(rows_int(rows, 3) ? search->leaving : search->list, rows_u64(rows, 0),
                            rows_u64(rows, 1));
    return true;
}

static int compare_listed(const void *a, const void *b)
{
    uint64_t first = ((const Listed *)a)->object;
    uint64_t second = ((const Listed *)b)->object;
    return (first > second) - (first < second);
}

static void spread_list(Replicator *replicator, const GArray *list)
{
    Manager *manager = replicator->manager;
    for (unsigned i = 0; policies_in_use(manager, POLICY_SPREAD) && i < list->len; i++) {
        const Listed *listed = &g_array_index(list, Listed, i);
        uint64_t ino = !policy_splits_file(listed->size, false, 2)
                           ? 0
                           : catalog_number(manager->catalog,
                                            "SELECT ino FROM object WHERE id = ?1 AND kind = " OBJECT_FILE,
                                            INT(listed->object));
        g_autoptr(GError) error = NULL;
        if (!ino)
            continue;
        if (catalog_number(manager->catalog,
                           "SELECT changed BETWEEN ?2 - ?3 AND ?2 FROM object WHERE id = ?1",
                           INT(listed->object), INT(clock_wall_ns()), INT(QUIET_NS)))
            error_set(&error, ETXTBSY, "it has just been written");
        else
            file_split_run(manager, ino, 0, settings_amount(manager->settings, SETTING_REPAIR_RATE), &error);
        if (error_is(error, ETXTBSY))
            notice(replicator, ino);
        else if (error && replicator->failures++ < MAX_LOGGED_PER_SWEEP)
            g_warning("inode %" PRIu64 ": %s", ino, error->message);
    }
}

static void search_and_run(Replicator *replicator, CatalogWork find, GHashTable *noticed)
{
    g_autoptr(GArray) list = move_batch_new_list();
    g_autoptr(GArray) leaving = move_batch_new_list();
    g_autoptr(GArray) returning = move_batch_new_list();
    Catalog *catalog = replicator->manager->catalog;
    replicator->failures +=
        !catalog_read(catalog, find, &(Search){replicator, noticed, list, leaving, returning}, NULL);
    g_array_sort(list, compare_listed);
    run_list(replicator, returning,
             (Orders){.goal = goal_return_and_tidy, .fences = true, .purpose = "return"});
    /* One attempt is enough: the object is as safe where it is. */
    for (unsigned i = 0; i < returning->len; i++)
        catalog_run(catalog, LAZILY, NULL,
                    "UPDATE object SET wanted_site = NULL WHERE id = ?1 AND checksum IS NOT NULL",
                    INT(g_array_index(returning, Listed, i).object));
    run_list(replicator, list, (Orders){.goal = goal_unaided, .purpose = "replicate"});
    spread_list(replicator, list);
    run_list(replicator, leaving,
             (Orders){.goal = goal_unaided, .fences = true, .wait_us = DRAIN_WAIT_US, .purpose = "drain"});
}

static bool any_draining(Manager *manager)
{
    return catalog_number(manager->catalog, "SELECT 1 FROM site WHERE mode = ?1", INT(SITE_DRAINING));
}

static bool sweep_is_due(Replicator *replicator)
{
    uint64_t digest = sites_digest(replicator->manager->sites);
    LOCK(replicator);
    bool due =
        replicator->sweep_wanted || digest != replicator->digest || clock_now_us() >= replicator->sweep_at_us;
    replicator->sweep_wanted = false;
    replicator->digest = digest;
    return due;
}

static void sweep_page(Replicator *replicator)
{
    if (!replicator->swept_to)
        replicator->failures = 0;
    search_and_run(replicator, find_page, NULL);
    if (replicator->swept_to)
        return;
    bool unfinished = replicator->failures || any_draining(replicator->manager);
    replicator->retry_us =
        unfinished ? CLAMP(replicator->retry_us * 2, FIRST_RETRY_US, SWEEP_INTERVAL_US) : 0;
    replicator->sweep_at_us = clock_now_us() + (unfinished ? replicator->retry_us : SWEEP_INTERVAL_US);
    __atomic_store_n(&replicator->lacking, replicator->failures, __ATOMIC_RELAXED);
}

static void look_at_noticed(Replicator *replicator)
{
    g_mutex_lock(&replicator->lock);
    g_autoptr(GHashTable) noticed = replicator->noticed;
    replicator->noticed = new_set();
    g_mutex_unlock(&replicator->lock);
    uint64_t before = replicator->failures;
    search_and_run(replicator, find_noticed, noticed);
    if (replicator->failures > before)
        replicator->sweep_at_us =
            MIN(replicator->sweep_at_us, clock_now_us() + MAX(replicator->retry_us, FIRST_RETRY_US));
}

/* A sweep goes a page at a time, so that new files do not wait for it. */
static void *run(void *context)
{
    Replicator *replicator = context;
    for (int64_t looked_us = 0;;) {
        if (clock_now_us() - looked_us >= TICK_US) {
            look_at_noticed(replicator);
            looked_us = clock_now_us();
        }
        if (replicator->swept_to || sweep_is_due(replicator))
            sweep_page(replicator);
        if (!replicator->swept_to)
            g_usleep(TICK_US);
    }
    return NULL;
}

void replicator_start(Replicator *replicator)
{
    process_start_thread("replicator", run, replicator);
}
