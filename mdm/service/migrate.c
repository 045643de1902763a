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
    uint32_t site, from_site;
    double newest_s;  /* the latest time of modification that is old enough */
    GHashTable *seen; /* objects, since paths may overlap */
    GArray *list;
    GArray *staying;    /* objects that are there, and may be waiting to go back elsewhere */
    GHashTable *packs;  /* among the list */
    GHashTable *packed; /* the files in packs that are to move */
    bool any, against_policy, on_both;
} Migration;

static ProtobufCBinaryData path_at(const Atlas__MigrateRequest *request, size_t index)
{
    return index ? request->more_paths[index - 1] : request->path;
}

static bool is_old_enough(const Migration *migration, const Visit *file)
{
    return migration->request->older_than_s <= 0 ||
           (double)file->attr.mtime_ns / SECOND_NS <= migration->newest_s;
}

static bool is_chosen(const Visit *file, void *context)
{
    const Migration *migration = context;
    const char *cell = migration->request->geohash;
    if (!is_old_enough(migration, file))
        return false;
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
    if (!is_old_enough(migration, file) ||
        (migration->from_site && !objects_replica_on(object, migration->from_site)) ||
        !g_hash_table_add(migration->seen, GSIZE_TO_POINTER(object->id)))
        return;
    bool there = objects_replica_on(object, migration->site);
    g_auto(GStrv) allowed = policy_site_names(file->policy->values[POLICY_SITES]);
    migration->against_policy |=
        !there && allowed && !g_strv_contains((const char *const *)allowed, request->to);
    migration->on_both |= there;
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
    g_hash_table_remove_all(migration->seen);
    for (size_t i = 0; i <= migration->request->n_more_paths; i++)
        if (!object_walk_run(manager,
                             &(ObjectWalk){path_at(migration->request, i), add_move, migration, is_chosen,
                                           add_packed, NULL},
                             error))
            return false;
    return true;
}

static Orders orders_of(const Migration *migration)
{
    const Atlas__MigrateRequest *request = migration->request;
    return (Orders){.goal = goal_migrate,
                    .site = migration->site,
                    .from_site = migration->from_site,
                    .fences = true,
                    .wait_us = request->wait_ms * MILLISECOND_US,
                    .rate = request->rate,
                    .purpose = "migrate",
                    .path = request->n_more_paths ? NULL : bytes_text(request->path)};
}

static bool rehearse(Manager *manager, Migration *migration, GError **error)
{
    leases_flush(manager->leases, true);
    if (!list_moves(manager, migration, error))
        return false;
    Orders orders = orders_of(migration);
    for (unsigned i = 0; i < migration->list->len; i++) {
        const Listed *listed = &g_array_index(migration->list, Listed, i);
        Move move = {.object = listed->object, .size = listed->size};
        Forecast forecast;
        mover_forecast(manager, &move, 1, &orders, &forecast);
        g_autoptr(GError) refusal = move.error;
        g_autofree char *path = tasks_path(migration->tasks, move.ino);
        if (refusal) {
            tasks_fail(migration->tasks, path, refusal);
        } else if (forecast.has_step) {
            tasks_note(migration->tasks, "would move %s", path);
            tasks_count(migration->tasks, 1, (int64_t)listed->size);
        }
    }
    return true;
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
    if (!list_moves(manager, migration, error))
        return false;
    if (g_hash_table_size(migration->packs)) {
        tasks_add(migration->tasks, split_packs, migration, 0, 0);
        if (!tasks_run(migration->tasks, error) || !list_moves(manager, migration, error))
            return false;
    }
    Orders orders = orders_of(migration);
    return catalog_write(manager->catalog, call_off_returns, migration->staying, LAZILY, error) &&
           move_batch_run_all(migration->tasks, migration->list, &orders, error);
}

static bool move_all(RpcCall *call, Migration *migration, GError **error)
{
    Manager *manager = call->context;
    for (size_t i = 0; i <= migration->request->n_more_paths; i++)
        if (!sync_layouts(call, migration->tasks, path_at(migration->request, i), error))
            return false;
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
    const Atlas__SiteStatus *from =
        *request->from ? sites_find(manager->sites, request->from, call->arena, error) : NULL;
    if (*request->from && !from)
        return false;

    g_autoptr(Tasks) tasks = tasks_new(call);
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GArray) staying = numbers_new();
    g_autoptr(GHashTable) packs = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) packed = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    double newest_s = (double)workers_wall_ns(manager->workers) / SECOND_NS - request->older_than_s;
    Migration migration = {request, tasks,   site->id, from ? from->id : 0, newest_s, seen,
                           list,    staying, packs,    .packed = packed};
    if (!(request->dry_run ? rehearse(manager, &migration, error) : move_all(call, &migration, error)))
        return false;
    if (*request->geohash && !migration.any)
        tasks_note(
            tasks,
            "no chunk overlaps %s, and no tile: only the layouts records, raster and tiles know of places",
            request->geohash);
    if (from && migration.on_both)
        tasks_note(tasks, "some objects have a replica on %s already, and keep that on %s too", site->name,
                   from->name);
    if (migration.against_policy)
        tasks_note(tasks, "the sites policy leaves out %s, so new files will still go elsewhere", site->name);
    reaper_await(manager->reaper);
    return tasks_finish(tasks, "object", "could not be moved", error);
}
