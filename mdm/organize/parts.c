#include "mdm/organize/parts.h"

#include "base/error.h"
#include "mdm/catalog/scenes.h"
#include "mdm/sites/sites.h"

static bool add_parts(Manager *manager, const ObjectInfo *objects, size_t count, Atlas__TableSource *source,
                      Arena *arena, GError **error)
{
    for (size_t i = 0; i < count; i++) {
        if (!objects_check_live(&objects[i], error))
            return false;
        const ReplicaInfo *replica = objects[i].live;
        while (replica + 1 < objects[i].live + objects[i].live_count &&
               !sites_serves(manager->sites, replica->site))
            replica++;
        MESSAGE_APPEND(arena, source, parts,
                       sites_part(manager->sites, &objects[i],
                                  i + 1 < count ? objects[i + 1].start : source->size, replica, arena));
    }
    return true;
}

bool parts_find(Manager *manager, Store *store, uint64_t ino, Atlas__TableSource *source, Arena *arena,
                GError **error)
{
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(store, ino, &count, arena);
    return !count || (count == 1 && !objects->pack) ||
           add_parts(manager, objects, count, source, arena, error);
}

bool parts_add_sidecars(Manager *manager, Store *store, uint64_t dir, Atlas__TableSource *source,
                        Arena *arena, GError **error)
{
    Sidecar found[SIDECAR_MAX_COUNT];
    size_t count =
        *source->hints->access ? scenes_find_sidecars(store, dir, bytes_text(source->name), found, arena) : 0;
    for (size_t i = 0; i < count; i++) {
        Atlas__TableSource *sidecar = MESSAGE_NEW(arena, table_source);
        sidecar->name = bytes_of(found[i].name);
        sidecar->size = found[i].attr.size;
        size_t object_count = 0;
        const ObjectInfo *objects = objects_of_file(store, found[i].attr.ino, &object_count, arena);
        if (!add_parts(manager, objects, object_count, sidecar, arena, error))
            return fail_prefix(error, "%s", found[i].name);
        MESSAGE_APPEND(arena, source, sidecars, sidecar);
    }
    return true;
}
