/* The call that moves what is below a path, or in a cell, to a site. */
#include "mdm/service/handlers.h"

#include "geo/tiles.h"
#include "mdm/integrity/reaper.h"
#include "mdm/packs/packer.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/move_batch.h"
#include "mdm/replication/object_walk.h"
#include "mdm/sites/sites.h"

enum {
    /* Files may be packed while their objects wait to be moved. */
    MAX_PASSES = 3
};

typedef struct {
    const Atlas__MigrateRequest *request;
    Tasks *tasks;
    uint32_t site;
    GArray *list;
    GArray *staying;    /* objects that are there, and may be waiting to go back elsewhere */
    GHashTable *packs;  /* among the list */
    GHashTable *packed; /* the files in packs that are to move */
    bool any, against_policy;
} Migration;

static bool is_in_cell(const Visit *file, void *context)
{
    const char *cell = ((const Migration *)context)->request->geohash;
    if (!*cell || !policy_has_tiles(file->policy))
        return !*cell;
    Tile tile;
    return tile_parse_path(file->path, &tile) &&
           tile_group_overlaps(tile_group(policy_is_tms(file->policy) ? tile_flip(tile) : tile,
                                          (uint32_t)policy_number(file->policy, POLICY_GROUP)),
                               cell);
}

static void add_packed(uint64_t ino, void *context)
{
    g_hash_table_add(((Migration *)context)->packed, GSIZE_TO_POINTER(ino));
}

static void add_move(const Visit *file, const ObjectInfo *object, const char *geohash, void *context)
{
    Migration *migration = context;
    const Atlas__MigrateRequest *request = migration->request;
    if (*request->geohash && object->chunk &&
        !(object->bricks ? geo_box_touches(object->box, geohash_points(geohash_bounds(request->geohash)))
                         : geohash_overlap(geohash, request->geohash)))
        return;
    migration->any = true;
    bool there = objects_replica_on(object, migration->site);
    g_auto(GStrv) allowed = policy_site_names(file->policy->values[POLICY_SITES]);
    migration->against_policy |=
        !there && allowed && !g_strv_contains((const char *const *)allowed, request->to);
    if (there)
        g_array_append_vals(migration->staying, &object->id, 1);
    else
        object_list_add(migration->list, object->id, object->size);
    if (!there && object->pack)
        g_hash_table_add(migration->packs, GSIZE_TO_POINTER(object->id));
}

static bool call_off_returns(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    GArray *objects = context;
    for (unsigned i = 0; i < objects->len; i++)
        objects_clear_wanted_site(store, g_array_index(objects, uint64_t, i), true);
    return true;
}

static bool list_moves(Manager *manager, Migration *migration, GError **error)
{
    g_array_set_size(migration->list, 0);
    g_array_set_size(migration->staying, 0);
    g_hash_table_remove_all(migration->packs);
    g_hash_table_remove_all(migration->packed);
    return object_walk_run(
        manager, &(ObjectWalk){migration->request->path, add_move, migration, is_in_cell, add_packed, NULL},
        error);
}

static void split_packs(Tasks *tasks, void *task, void *manager)
{
    const Migration *migration = task;
    const char *cell = migration->request->geohash;
    packer_split(((Manager *)manager)->packer, tasks, migration->packs, migration->packed,
                 *cell ? cell : NULL);
}

static bool move(Manager *manager, Migration *migration, GError **error)
{
    const Atlas__MigrateRequest *request = migration->request;
    if (!list_moves(manager, migration, error))
        return false;
    if (g_hash_table_size(migration->packs)) {
        tasks_add(migration->tasks, split_packs, migration, 0, 0);
        if (!tasks_run(migration->tasks, error) || !list_moves(manager, migration, error))
            return false;
    }
    Orders orders = {.goal = goal_migrate,
                     .site = migration->site,
                     .fences = true,
                     .wait_us = request->wait_ms * MILLISECOND_US,
                     .rate = request->rate,
                     .purpose = "migrate",
                     .path = bytes_text(request->path)};
    return catalog_write(manager->catalog, call_off_returns, migration->staying, LAZILY, error) &&
           move_batch_run_all(migration->tasks, migration->list, &orders, error);
}

static bool move_all(Manager *manager, Migration *migration, GError **error)
{
    bool ok = true;
    packer_count_migration(manager->packer, 1);
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        uint64_t progress = packer_progress(manager->packer);
        ok = move(manager, migration, error);
        if (!ok || tasks_have_failed(migration->tasks) || progress == packer_progress(manager->packer))
            break;
    }
    packer_count_migration(manager->packer, -1);
    return ok;
}

bool handle_migrate(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__MigrateRequest *request = call->request;
    const Atlas__SiteStatus *site = sites_find(manager->sites, request->to, call->arena, error);
    if (!site || !sites_check_up(site, error) ||
        (*request->geohash && !geohash_check(request->geohash, error)))
        return false;

    g_autoptr(Tasks) tasks = tasks_new(call);
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GArray) staying = numbers_new();
    g_autoptr(GHashTable) packs = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) packed = g_hash_table_new(NULL, NULL);
    Migration migration = {request, tasks, site->id, list, staying, packs, .packed = packed};
    if (!sync_layouts(call, tasks, request->path, error) || !move_all(manager, &migration, error))
        return false;
    if (*request->geohash && !migration.any)
        tasks_note(
            tasks,
            "no chunk overlaps %s, and no tile: only the layouts records, raster and tiles know of places",
            request->geohash);
    if (migration.against_policy)
        tasks_note(tasks, "the sites policy leaves out %s, so new files will still go elsewhere", site->name);
    reaper_await(manager->reaper);
    return tasks_finish(tasks, "object", "could not be moved", error);
}
