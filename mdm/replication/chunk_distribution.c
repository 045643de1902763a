#include "mdm/replication/chunk_distribution.h"

#include "base/parallel.h"
#include "mdm/catalog/chunks.h"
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
    const Distribution *distribution;
    size_t first, count;
} Batch;

static bool plan(Store *store, void *context, GError **error)
{
    (void)error;
    Distribution *distribution = context;
    Arena *arena = distribution->arena;
    distribution->orders.path = arena_take(arena, inode_path(store, distribution->ino));
    Policy policy = policies_of_file(store, distribution->ino, arena);
    distribution->orders.goal = policy_is_geo(&policy) ? goal_disperse : distribution->orders.goal;
    size_t chunk_count = 0, site_count = 0;
    const ChunkInfo *chunks = chunks_of_file(store, distribution->ino, &chunk_count, arena);
    SiteChoice choice = {.ino = distribution->ino};
    for (size_t i = 0; i < chunk_count; i++)
        choice.size += chunks[i].size;
    const uint32_t *sites = site_choice_list(distribution->manager, store, &choice, &site_count, arena);
    for (size_t i = 0; site_count && i < chunk_count; i++) {
        const ChunkInfo *chunk = &chunks[i];
        if (!chunk->undistributed)
            continue;
        /* Runs of bricks go round the sites in their order, whatever their cells. */
        size_t home = chunk_first_site(distribution->ino, chunk->segment, chunk->bricks ? "" : chunk->geohash,
                                       site_count);
        object_list_add(distribution->list, chunk->object, chunk->size);
        g_hash_table_insert(distribution->homes, (void *)&chunk->object, GUINT_TO_POINTER(sites[home]));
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
    const Distribution *distribution = batch->distribution;
    g_array_unref(move_batch_run(distribution->manager,
                                 &g_array_index(distribution->list, Listed, batch->first), batch->count,
                                 &distribution->orders));
}

bool distribute_chunks(Manager *manager, uint64_t ino, double rate, GError **error)
{
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GHashTable) homes = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(Arena) arena = arena_new();
    Distribution distribution = {
        manager,
        ino,
        {.goal = goal_distribute, .context = &distribution, .rate = rate, .purpose = "disperse"},
        list,
        homes,
        arena};
    if (!catalog_read(manager->catalog, plan, &distribution, error))
        return false;
    g_autoptr(GArray) batches = g_array_new(FALSE, FALSE, sizeof(Batch));
    for (Batch batch = {.distribution = &distribution}; batch.first < list->len; batch.first += batch.count) {
        batch.count = move_batch_length(list, batch.first);
        g_array_append_val(batches, batch);
    }
    distribution.orders = move_batch_announce(list, distribution.orders);
    parallel_each(run_batch, batches->data, batches->len, sizeof(Batch), rate > 0 ? 1 : BATCHES_AT_ONCE);
    transfer_end(distribution.orders.transfer);
    return chunks_end_distribution(manager->catalog, ino, error);
}
