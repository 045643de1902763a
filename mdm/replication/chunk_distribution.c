#include "mdm/replication/chunk_distribution.h"

#include "base/parallel.h"
#include "mdm/catalog/chunks.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/replication/move_batch.h"
#include "mdm/sites/sites.h"
#include "placement/chunks.h"
#include "placement/dispersion.h"

enum {
    BATCHES_AT_ONCE = 4
};

typedef struct {
    Manager *manager;
    const Orders *orders;
    const Listed *listed;
    size_t count;
} Batch;

/* Every site that the policy allows counts, up or not, so that one that is away changes no other's chunks. */
static uint32_t *rank(const Situation *situation, size_t *count)
{
    Arena *arena = situation->arena;
    Policy policy = policies_of_file(situation->store, situation->object->ino, arena);
    ChunkInfo chunk;
    *count = 0;
    if (!policy_is_geo(&policy) || !chunks_load(situation->store, situation->object->id, &chunk, arena))
        return NULL;
    size_t allowed_count = 0, site_count = 0;
    const uint32_t *allowed = policies_sites(situation->store, &policy, &allowed_count, arena);
    Atlas__SiteStatus **sites = sites_list(situation->manager->sites, &site_count, arena);
    Disperser *dispersers = arena_alloc(arena, site_count * sizeof(Disperser));
    for (size_t i = 0; i < site_count; i++) {
        if (allowed_count && !ids_contain(allowed, allowed_count, sites[i]->id))
            continue;
        dispersers[*count] =
            (Disperser){sites[i]->name, sites[i]->group, sites[i]->resources->capacity_bytes};
        sites[(*count)++] = sites[i];
    }
    size_t *order = arena_alloc(arena, *count * sizeof(size_t));
    uint32_t *ids = arena_alloc(arena, *count * sizeof(uint32_t));
    Dispersed item = {chunk.geohash, chunk.time_min, chunk.time_max, bytes_text(chunk.graph),
                      chunk.graph.len};
    Dispersion *dispersion =
        dispersion_new(dispersers, *count, (unsigned)policy_number(&policy, POLICY_PRECISION));
    dispersion_rank(dispersion, &item, order, *count);
    dispersion_free(dispersion);
    for (size_t i = 0; i < *count; i++)
        ids[i] = sites[order[i]]->id;
    return ids;
}

uint32_t geo_placement_choose(const Situation *situation, const SiteChoice *choice)
{
    size_t count = 0, usable_count = 0;
    const uint32_t *ranked = rank(situation, &count);
    const uint32_t *usable = count ? site_choice_list(situation->manager, situation->store, choice,
                                                      &usable_count, situation->arena)
                                   : NULL;
    for (size_t i = 0; i < count; i++)
        if (ids_contain(usable, usable_count, ranked[i]))
            return ranked[i];
    return 0;
}

bool goal_disperse(const Situation *situation, Step *step, GError **error G_GNUC_UNUSED)
{
    const ObjectInfo *object = situation->object;
    SiteChoice choice = {.ino = object->ino,
                         .size = object->size,
                         .avoid = situation->move->avoid,
                         .avoid_count = situation->move->avoid_count};
    size_t count = 0, usable_count = 0, home_count = 0;
    const uint32_t *ranked = rank(situation, &count);
    /* The replicas that are kept stay where they are. */
    Policy policy = policies_of_file(situation->store, object->ino, situation->arena);
    KeptSites kept = policies_kept_sites(situation->store, &policy, situation->arena);
    uint32_t *homes = NULL;
    for (size_t i = 0; i < kept.count; i++)
        if (objects_replica_on(object, kept.ids[i]))
            ARENA_APPEND(situation->arena, homes, home_count, kept.ids[i]);
    const uint32_t *usable =
        site_choice_list(situation->manager, situation->store, &choice, &usable_count, situation->arena);
    for (size_t i = 0; i < count && home_count < object->live_count; i++)
        if (!ids_contain(homes, home_count, ranked[i]) &&
            (ids_contain(usable, usable_count, ranked[i]) ||
             (objects_replica_on(object, ranked[i]) &&
              sites_standing(situation->manager->sites, ranked[i]) != STANDING_LEAVING)))
            ARENA_APPEND(situation->arena, homes, home_count, ranked[i]);
    for (size_t i = home_count; i-- > 0;)
        step->to = objects_replica_on(object, homes[i]) ? step->to : homes[i];
    for (size_t i = 0; step->to && i < object->live_count; i++)
        step->drop = ids_contain(homes, home_count, object->live[i].site) ? step->drop : object->live[i].tag;
    return true;
}

void geo_placement_list(Store *store, GArray *list)
{
    g_autoptr(GArray) files = chunks_list_files(store, 1);
    for (unsigned i = 0; i < files->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        uint64_t ino = g_array_index(files, uint64_t, i);
        Policy policy = policies_of_file(store, ino, arena);
        size_t count = 0;
        const ChunkInfo *chunks =
            policy_is_geo(&policy) ? chunks_of_file(store, ino, false, &count, arena) : NULL;
        for (size_t at = 0; at < count; at++)
            object_list_add(list, chunks[at].object, chunks[at].size);
    }
}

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

static bool goal_distribute(const Situation *situation, Step *step, GError **error G_GNUC_UNUSED)
{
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
