#include "mdm/replication/geo_placement.h"

#include "mdm/catalog/chunks.h"
#include "mdm/catalog/object_lists.h"
#include "mdm/catalog/policies.h"
#include "mdm/sites/sites.h"
#include "placement/dispersion.h"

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

bool goal_disperse(const Situation *situation, Step *step, GError **error)
{
    (void)error;
    const ObjectInfo *object = situation->object;
    SiteChoice choice = {.ino = object->ino,
                         .size = object->size,
                         .avoid = situation->move->avoid,
                         .avoid_count = situation->move->avoid_count};
    size_t count = 0, usable_count = 0, home_count = 0;
    uint32_t *homes = rank(situation, &count);
    const uint32_t *usable =
        site_choice_list(situation->manager, situation->store, &choice, &usable_count, situation->arena);
    for (size_t i = 0; i < count && home_count < object->live_count; i++)
        if (ids_contain(usable, usable_count, homes[i]) ||
            (objects_replica_on(object, homes[i]) &&
             sites_standing(situation->manager->sites, homes[i]) != STANDING_LEAVING))
            homes[home_count++] = homes[i];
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
