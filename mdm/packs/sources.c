#include "mdm/packs/sources.h"

#include "mdm/catalog/inodes.h"
#include "mdm/catalog/packs.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/sites/sites.h"

void repacking_fail(Repacking *work, uint64_t ino, const GError *cause)
{
    if (!work->failures++)
        work->trouble = g_error_copy(cause);
    g_autofree char *path = work->tasks ? tasks_path(work->tasks, ino) : NULL;
    if (path)
        tasks_fail(work->tasks, path, cause);
}

void repacking_clear(Repacking *work)
{
    g_clear_error(&work->trouble);
}

void sources_clear(Sources *sources)
{
    g_clear_pointer(&sources->objects, g_hash_table_unref);
    g_clear_pointer(&sources->ranges, g_hash_table_unref);
}

static const ObjectInfo *load_object(Sources *sources, Store *store, uint64_t id)
{
    if (!sources->objects) {
        sources->objects = g_hash_table_new(g_int64_hash, g_int64_equal);
        sources->ranges =
            g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);
    }
    ObjectInfo *object = g_hash_table_lookup(sources->objects, &id);
    if (object)
        return object;
    object = arena_alloc(sources->rewrite->arena, sizeof(ObjectInfo));
    if (!objects_load(store, id, object, sources->rewrite->arena))
        return NULL;
    g_hash_table_add(sources->objects, object);
    size_t copies = 0;
    for (size_t i = 0; i < object->live_count; i++)
        copies += sites_standing(sources->work->manager->sites, object->live[i].site) != STANDING_LOST;
    sources->copies = MAX(sources->copies, copies);
    return object;
}

static const ReplicaInfo *choose_replica(const Sources *sources, const ObjectInfo *object, GError **error)
{
    Sites *sites = sources->work->manager->sites;
    bool salvaged = !object->live_count && object->pack && sources->work->salvages;
    const ReplicaInfo *replicas = salvaged ? object->damaged : object->live;
    size_t count = salvaged ? object->damaged_count : object->live_count;
    if (!count && !objects_check_live(object, error))
        return NULL;
    size_t first = 0;
    for (size_t i = 0; i < count; i++)
        first = replicas[i].site == sources->near ? i : first;
    for (size_t i = 0; i < count; i++) {
        const ReplicaInfo *replica = &replicas[(first + sources->attempt + i) % count];
        if (sites_check_serving(sites, replica->site, i + 1 < count ? NULL : error))
            return replica;
    }
    return NULL;
}

/* Returns its place. */
static uint32_t find_ingredient(Sources *sources, Store *store, const Source *source)
{
    const Attr *attr = &source->file;
    const uint64_t range[] = {attr->location.object, attr->location.pack_start, attr->size};
    GBytes *key = g_bytes_new(range, sizeof(range));
    size_t place = GPOINTER_TO_SIZE(g_hash_table_lookup(sources->ranges, key));
    if (!place) {
        Atlas__Ingredient *ingredient = MESSAGE_NEW(sources->rewrite->arena, ingredient);
        ingredient->part = sites_part(sources->work->manager->sites, source->object, attr->size,
                                      source->replica, sources->rewrite->arena);
        ingredient->part->object_start = attr->location.pack_start;
        if (!sources->work->accepts) {
            ingredient->checksum = source->object->checksum;
            packs_load_checksum(store, attr->ino, &ingredient->checksum, sources->rewrite->arena);
        }
        ARENA_APPEND(sources->rewrite->arena, sources->ingredients, sources->ingredient_count, ingredient);
        sources->bytes += attr->size;
        place = sources->ingredient_count;
    }
    g_hash_table_insert(sources->ranges, key, GSIZE_TO_POINTER(place));
    return (uint32_t)place - 1;
}

bool sources_add(Sources *sources, Store *store, uint64_t ino, uint64_t most_bytes, GError **error)
{
    Source source = {0};
    if (!inode_load(store, ino, &source.file, NULL) || source.file.size > most_bytes ||
        !(source.object = load_object(sources, store, source.file.location.object)) ||
        source.object->bounded || !(source.replica = choose_replica(sources, source.object, error)))
        return false;
    Rewrite *rewrite = sources->rewrite;
    uint32_t place = find_ingredient(sources, store, &source);
    size_t count = rewrite->source_count;
    ARENA_APPEND(rewrite->arena, sources->places, count, place);
    ARENA_APPEND(rewrite->arena, rewrite->sources, rewrite->source_count, source);
    return true;
}

void sources_doubt(Manager *manager, GPtrArray *doubted)
{
    g_autoptr(GArray) checks = replica_checks_new();
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    for (unsigned i = 0; i < doubted->len; i++) {
        const Source *source = doubted->pdata[i];
        if (source->object->live_count && g_hash_table_add(seen, (void *)source->replica))
            replica_checks_add(checks, source->object, source->replica, CHECK_VERIFY);
    }
    replica_checks_run(manager, checks, 0);
}

void sources_seal_after_crash(const Sources *sources)
{
    Manager *manager = sources->work->manager;
    g_autoptr(GPtrArray) doubted = g_ptr_array_new();
    for (size_t i = 0; i < sources->rewrite->source_count; i++) {
        Source *source = &sources->rewrite->sources[i];
        if (!source->object->checksum.len && !source->object->being_written &&
            sites_restarted_since(manager->sites, source->replica->site, source->object->changed_ns))
            g_ptr_array_add(doubted, source);
    }
    sources_doubt(manager, doubted);
}
