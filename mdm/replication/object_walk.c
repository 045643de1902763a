#include "mdm/replication/object_walk.h"

#include "mdm/catalog/chunks.h"
#include "mdm/namespace/versions.h"
#include "mdm/replication/move_batch.h"

typedef struct {
    const Tour *tour;
    GHashTable *packs; /* that have been visited */
    bool any_version, any_chunk;
    bool (*may_read)(const Attr *attr, void *context);
} Tourist;

static void visit_bytes(Store *store, const Tourist *tourist, const Visit *file, uint64_t ino,
                        const Location *location, Arena *arena)
{
    const Tour *tour = tourist->tour;
    if (location->pack_start && tour->meet_packed)
        tour->meet_packed(ino, location->object, tour->context);
    if (location->pack_start && !g_hash_table_add(tourist->packs, GSIZE_TO_POINTER(location->object)))
        return;
    g_autoptr(Rows) pack =
        store_select(store, "SELECT geohash FROM pack WHERE id = ?1", INT(location->object));
    const char *geohash = location->pack_start && rows_next(pack) ? rows_text(pack, 0) : NULL;
    size_t count = 0;
    ObjectInfo *objects = objects_of_file(store, ino, &count, arena);
    bool canvas =
        policy_has_rasters(file->policy) &&
        store_number(store, "SELECT scene <> 0 AND chunk_count = 0 FROM organized WHERE ino = ?1", INT(ino));
    for (size_t i = 0; i < count; i++) {
        objects[i].bricks = canvas;
        tour->visit(file, &objects[i], geohash, tour->context);
    }
}

static void visit_chunks(Store *store, const Tour *tour, const Visit *file, Arena *arena)
{
    ObjectInfo info;
    g_autoptr(Rows) chunks =
        store_select(store,
                     "SELECT c.object, c.geohash, c.west, c.south, c.east, c.north, o.scene FROM organized o"
                     " CROSS JOIN chunk c ON c.ino = o.ino WHERE o.ino = ?1",
                     INT(file->attr.ino));
    while (rows_next(chunks)) {
        if (!objects_load(store, rows_u64(chunks, 0), &info, arena))
            continue;
        info.box = chunks_box(chunks, 1);
        info.bricks = rows_int(chunks, 6);
        tour->visit(file, &info, rows_text(chunks, 1), tour->context);
    }
}

static bool visit_file(Store *store, const Visit *file, void *context, GError **error)
{
    const Tourist *tourist = context;
    const Tour *tour = tourist->tour;
    if (file->repeated || file->denied)
        return true;
    g_autoptr(Arena) arena = arena_new();
    if (!tour->wants || tour->wants(file, tour->context)) {
        visit_bytes(store, tourist, file, file->attr.ino, &file->attr.location, arena);
        g_autoptr(GArray) versions = tourist->any_version ? versions_list(store, file->attr.ino, true) : NULL;
        for (unsigned i = 0; versions && i < versions->len; i++) {
            Location location = objects_locate(store, g_array_index(versions, uint64_t, i));
            visit_bytes(store, tourist, file, g_array_index(versions, uint64_t, i), &location, arena);
        }
    }
    if (tourist->any_chunk)
        visit_chunks(store, tour, file, arena);
    return !tour->after || tour->after(tour->context, error);
}

static bool ask_may_read(const Attr *attr, void *context)
{
    const Tourist *tourist = context;
    return !tourist->may_read || tourist->may_read(attr, tourist->tour->context);
}

/* With no `start`, it follows the tour's path. */
bool tour_from(Store *store, const Tour *tour, const Attr *start, uint64_t dir,
               bool (*may_read)(const Attr *attr, void *context), GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) packs = g_hash_table_new(NULL, NULL);
    Tourist tourist = {tour, packs, store_number(store, "SELECT 1 FROM version"),
                       store_number(store, "SELECT 1 FROM chunk"), may_read};
    Walk walk = {.visit = visit_file, .may_read = ask_may_read, .context = &tourist, .arena = arena};
    return start ? walk_from(store, &walk, start, dir, "", error)
                 : walk_path(store, &walk, tour->path, error);
}

static bool visit_tree(Store *store, void *tour, GError **error)
{
    return tour_from(store, tour, NULL, 0, NULL, error);
}

bool tour_run(Manager *manager, const Tour *tour, GError **error)
{
    return catalog_read(manager->catalog, visit_tree, (void *)tour, error);
}

static void list_object(const Visit *file, const ObjectInfo *object, const char *geohash, void *list)
{
    (void)file;
    (void)geohash;
    errands_list(list, object->id, object->size);
}

static bool list_everything(Store *store, void *list, GError **error)
{
    (void)error;
    errands_list_rows(list, store_select(store, "SELECT id, size FROM object"));
    return true;
}

GArray *tour_list_objects(Manager *manager, ProtobufCBinaryData path, GError **error)
{
    g_autoptr(GArray) list = errands_new_list();
    leases_flush(manager->leases, true);
    bool listed = g_str_equal(bytes_text(path), "/")
                      ? catalog_read(manager->catalog, list_everything, list, error)
                      : tour_run(manager, &(Tour){path, list_object, .context = list}, error);
    return listed ? g_steal_pointer(&list) : NULL;
}
