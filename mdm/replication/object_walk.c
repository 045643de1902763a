#include "mdm/replication/object_walk.h"

#include "mdm/catalog/chunks.h"
#include "mdm/catalog/object_lists.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/version_rows.h"

typedef struct {
    const ObjectWalk *walk;
    GHashTable *packs; /* that have been visited */
    bool any_version, any_chunk;
    bool (*may_read)(const Attr *attr, void *context);
} WalkState;

static void visit_bytes(Store *store, const WalkState *state, const Visit *file, uint64_t ino,
                        const Location *location, Arena *arena)
{
    const ObjectWalk *walk = state->walk;
    if (location->pack_start && walk->meet_packed)
        walk->meet_packed(ino, walk->context);
    if (location->pack_start && !g_hash_table_add(state->packs, GSIZE_TO_POINTER(location->object)))
        return;
    const char *geohash = location->pack_start ? packs_geohash(store, location->object, arena) : NULL;
    size_t count = 0;
    ObjectInfo *objects = objects_of_file(store, ino, &count, arena);
    bool canvas = policy_has_rasters(file->policy) && chunks_is_canvas(store, ino);
    for (size_t i = 0; i < count; i++) {
        objects[i].bricks = canvas;
        walk->visit(file, &objects[i], geohash, walk->context);
    }
}

static void visit_chunks(Store *store, const ObjectWalk *walk, const Visit *file, Arena *arena)
{
    size_t count = 0;
    const ChunkInfo *chunks = chunks_of_file(store, file->attr.ino, false, &count, arena);
    for (size_t i = 0; i < count; i++) {
        ObjectInfo info;
        if (!objects_load(store, chunks[i].object, &info, arena))
            continue;
        info.box = chunks[i].box;
        info.bricks = chunks[i].bricks;
        walk->visit(file, &info, chunks[i].geohash, walk->context);
    }
}

static bool visit_file(Store *store, const Visit *file, void *context, GError **error)
{
    const WalkState *state = context;
    const ObjectWalk *walk = state->walk;
    if (file->repeated || file->denied)
        return true;
    g_autoptr(Arena) arena = arena_new();
    if (!walk->wants || walk->wants(file, walk->context)) {
        visit_bytes(store, state, file, file->attr.ino, &file->attr.location, arena);
        g_autoptr(GArray) versions = state->any_version ? versions_list(store, file->attr.ino, true) : NULL;
        for (unsigned i = 0; versions && i < versions->len; i++) {
            Location location = objects_locate(store, g_array_index(versions, uint64_t, i));
            visit_bytes(store, state, file, g_array_index(versions, uint64_t, i), &location, arena);
        }
    }
    if (state->any_chunk)
        visit_chunks(store, walk, file, arena);
    return !walk->after || walk->after(walk->context, error);
}

static bool ask_may_read(const Attr *attr, void *context)
{
    const WalkState *state = context;
    return !state->may_read || state->may_read(attr, state->walk->context);
}

/* With no `start`, it follows the walk's path. */
bool object_walk_from(Store *store, const ObjectWalk *walk, const Attr *start, uint64_t dir,
                      bool (*may_read)(const Attr *attr, void *context), GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) packs = g_hash_table_new(NULL, NULL);
    WalkState state = {walk, packs, versions_any(store), chunks_any(store), may_read};
    Walk files = {.visit = visit_file, .may_read = ask_may_read, .context = &state, .arena = arena};
    return start ? walk_from(store, &files, start, dir, "", error)
                 : walk_path(store, &files, walk->path, error);
}

bool object_walk_run(Manager *manager, const ObjectWalk *walk, GError **error)
{
    Store *store = catalog_begin_read(manager->catalog);
    bool walked = object_walk_from(store, walk, NULL, 0, NULL, error);
    return catalog_end_read(manager->catalog, store, error) && walked;
}

static void list_object(const Visit *file G_GNUC_UNUSED, const ObjectInfo *object,
                        const char *geohash G_GNUC_UNUSED, void *list)
{
    object_list_add(list, object->id, object->size);
}

GArray *object_walk_list_objects(Manager *manager, ProtobufCBinaryData path, GError **error)
{
    g_autoptr(GArray) list = object_list_new();
    leases_flush(manager->leases, true);
    Store *store = catalog_begin_read(manager->catalog);
    bool listed = true;
    if (g_str_equal(bytes_text(path), "/"))
        object_list_add_all(store, list);
    else
        listed =
            object_walk_from(store, &(ObjectWalk){path, list_object, .context = list}, NULL, 0, NULL, error);
    return catalog_end_read(manager->catalog, store, error) && listed ? g_steal_pointer(&list) : NULL;
}
