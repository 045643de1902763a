#include "mdm/replication/chunk_distribution.h"

#include "base/parallel.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/replication/geo_placement.h"
#include "mdm/replication/move_batch.h"
#include "placement/chunks.h"

enum {
    BATCHES_AT_ONCE = 4
};

typedef struct {
    Manager *manager;
    uint64_t ino;
    Orders orders;
    GArray *list;
    GHashTable *homes; /* object -> site */
    Arena *arena;
} Distribution;

typedef struct {
    const Distribution *deal;
    size_t first, count;
} Batch;

static bool plan(Store *store, void *context, GError **error)
{
    (void)error;
    Distribution *deal = context;
    Arena *arena = deal->arena;
    deal->orders.path = arena_take(arena, inode_path(store, deal->ino));
    Policy policy = policies_of_file(store, deal->ino, arena);
    deal->orders.goal = policy_is_geo(&policy) ? goal_disperse : deal->orders.goal;
    size_t count = 0;
    SiteChoice choice = {
        .ino = deal->ino,
        .size = store_number(store, "SELECT SUM(size) FROM chunk WHERE ino = ?1", INT(deal->ino))};
    const uint32_t *sites = site_choice_list(deal->manager, store, &choice, &count, arena);
    g_autoptr(Rows) rows =
        store_select(store,
                     "SELECT c.object, c.size, c.segment, CASE WHEN o.scene <> 0 THEN '' ELSE "
                     "c.geohash END FROM organized o CROSS JOIN chunk c"
                     " ON c.ino = o.ino AND c.segment >= o.undealt WHERE o.ino = ?1",
                     INT(deal->ino));
    /* Runs of bricks go round the sites in their order, whatever their cells. */
    while (count && rows_next(rows)) {
        uint64_t object = rows_u64(rows, 0);
        uint32_t site = sites[chunk_first_site(deal->ino, rows_u64(rows, 2), rows_text(rows, 3), count)];
        move_batch_list(deal->list, object, rows_u64(rows, 1));
        g_hash_table_insert(deal->homes, g_memdup2(&object, sizeof(object)), GUINT_TO_POINTER(site));
    }
    return true;
}

static bool goal_distribute(const Situation *situation, Step *step, GError **error)
{
    (void)error;
    const ObjectInfo *object = situation->object;
    uint32_t site = GPOINTER_TO_UINT(
        g_hash_table_lookup(((const Distribution *)situation->orders->context)->homes, &object->id));
    if (object->live_count == 1 && object->live->site != site && !situation->move->avoid_count)
        *step = (Step){.to = site, .drop = object->live->tag};
    return true;
}

static void run_batch(void *item)
{
    const Batch *batch = item;
    const Distribution *deal = batch->deal;
    g_array_unref(move_batch_run(deal->manager, &g_array_index(deal->list, Listed, batch->first),
                                 batch->count, &deal->orders));
}

bool distribute_chunks(Manager *manager, uint64_t ino, double rate, GError **error)
{
    g_autoptr(GArray) list = move_batch_new_list();
    g_autoptr(GHashTable) homes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autoptr(Arena) arena = arena_new();
    Distribution deal = {
        manager, ino,   {.goal = goal_distribute, .context = &deal, .rate = rate, .purpose = "disperse"},
        list,    homes, arena};
    if (!catalog_read(manager->catalog, plan, &deal, error))
        return false;
    g_autoptr(GArray) batches = g_array_new(FALSE, FALSE, sizeof(Batch));
    for (Batch batch = {.deal = &deal}; batch.first < list->len; batch.first += batch.count) {
        batch.count = move_batch_length(list, batch.first);
        g_array_append_val(batches, batch);
    }
    deal.orders = move_batch_announce(list, deal.orders);
    parallel_each(run_batch, batches->data, batches->len, sizeof(Batch), rate > 0 ? 1 : BATCHES_AT_ONCE);
    transfer_end(deal.orders.transfer);
    return catalog_run(manager->catalog, LAZILY, error, "UPDATE organized SET undealt = NULL WHERE ino = ?1",
                       INT(ino));
}
