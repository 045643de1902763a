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
    const Orders *orders;
    const Listed *listed;
    size_t count;
} Batch;

/* Lists the file's new chunks, and maps the object of each to its site in `homes`. */
static void choose_homes(Manager *manager, Store *store, uint64_t ino, GArray *list, GHashTable *homes,
                         Arena *arena)
{
    size_t chunk_count = 0, site_count = 0;
    const ChunkInfo *chunks = chunks_of_file(store, ino, true, &chunk_count, arena);
    SiteChoice choice = {.ino = ino, .size = chunks_total_bytes(store, ino)};
    const uint32_t *sites = site_choice_list(manager, store, &choice, &site_count, arena);
    for (size_t i = 0; site_count && i < chunk_count; i++) {
        const ChunkInfo *chunk = &chunks[i];
        /* Runs of bricks go round the sites in their order, whatever their cells. */
        size_t home = chunk_first_site(ino, chunk->segment, chunk->bricks ? "" : chunk->geohash, site_count);
        object_list_add(list, chunk->object, chunk->size);
        g_hash_table_insert(homes, (void *)&chunk->object, GUINT_TO_POINTER(sites[home]));
    }
}

static bool goal_distribute(const Situation *situation, Step *step, GError **error)
{
    (void)error;
    const ObjectInfo *object = situation->object;
    uint32_t site = GPOINTER_TO_UINT(g_hash_table_lookup(situation->orders->context, &object->id));
    if (object->live_count == 1 && object->live->site != site && !situation->move->avoid_count)
        *step = (Step){.to = site, .drop = object->live->tag};
    return true;
}

static void run_batch(void *item)
{
    const Batch *batch = item;
    g_array_unref(move_batch_run(batch->manager, batch->listed, batch->count, batch->orders));
}

bool distribute_chunks(Manager *manager, uint64_t ino, double rate, GError **error)
{
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GHashTable) homes = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(Arena) arena = arena_new();
    Orders orders = {.context = homes, .rate = rate, .purpose = "disperse"};
    Store *store = catalog_begin_read(manager->catalog);
    Policy policy = policies_of_file(store, ino, arena);
    orders.goal = policy_is_geo(&policy) ? goal_disperse : goal_distribute;
    orders.path = arena_take(arena, inode_path(store, ino));
    choose_homes(manager, store, ino, list, homes, arena);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    orders = move_batch_announce(list, orders);
    g_autoptr(GArray) batches = g_array_new(FALSE, FALSE, sizeof(Batch));
    for (size_t first = 0, count = 0; first < list->len; first += count) {
        count = move_batch_length(list, first);
        g_array_append_vals(batches, &(Batch){manager, &orders, &g_array_index(list, Listed, first), count},
                            1);
    }
    parallel_each(run_batch, batches->data, batches->len, sizeof(Batch), rate > 0 ? 1 : BATCHES_AT_ONCE);
    transfer_end(orders.transfer);
    return chunks_end_distribution(manager->catalog, ino, error);
}
