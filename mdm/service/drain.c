/* Emptying a site, and taking it out of the federation. That a site is being drained is in the catalog, so
 * the work goes on (mdm/replication/replicator.h) whatever becomes of the command or the manager. */
#include "mdm/service/handlers.h"

#include "base/error.h"
#include "base/fault.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/replicas.h"
#include "mdm/integrity/reaper.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/namespace/homes.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/move_batch.h"
#include "mdm/replication/replicator.h"
#include "mdm/sites/sites.h"

#include <inttypes.h>

#define STAT_TIMEOUT_US (10 * SECOND_US)
#define POLL_US (20 * MILLISECOND_US)

enum {
    /* A client that was away may bring a file for the site after the first. */
    MAX_PASSES = 4
};

/* A stale replica there goes once its object has been sealed and has its replicas. */
static bool goal_leave(const Situation *situation, Step *step, GError **error)
{
    const ObjectInfo *object = situation->object;
    if (!replicas_any_kept_on(situation->store, object->id, situation->orders->site))
        return true;
    if (!goal_replicate(situation, step, error))
        return false;
    step->tidy |= !step->to && !step->drop;
    return true;
}

/* Leaves in `list` the objects that are still there. */
static bool move_all(RpcCall *call, Tasks *tasks, uint32_t site, GArray *list, GError **error)
{
    Manager *manager = call->context;
    const Atlas__DrainRequest *request = call->request;
    Orders orders = {.goal = goal_leave,
                     .site = site,
                     .fences = true,
                     .wait_us = request->wait_ms * MILLISECOND_US,
                     .rate = request->rate,
                     .purpose = "drain"};
    for (int pass = 0;; pass++) {
        leases_flush(manager->leases, true);
        g_array_set_size(list, 0);
        Store *store = catalog_begin_read(manager->catalog);
        object_list_add_on_site(store, list, site);
        if (!catalog_end_read(manager->catalog, store, error))
            return false;
        if (!list->len || pass == MAX_PASSES || tasks_have_failed(tasks))
            return true;
        if (!move_batch_run_all(tasks, list, &orders, error) || !fault_pass("drain.passed", error))
            return false;
    }
}

/* The files of a site that cannot be reached stay on it, but nothing needs them. */
static bool await_removal(Manager *manager, Tasks *tasks, const Atlas__SiteStatus *site, int64_t wait_us,
                          GError **error)
{
    uint64_t fewest = UINT64_MAX;
    for (int64_t deadline_us = 0;; g_usleep(POLL_US)) {
        reaper_await(manager->reaper);
        Store *store = catalog_begin_read(manager->catalog);
        uint64_t left = replicas_count_not_live(store, site->id);
        if (!catalog_end_read(manager->catalog, store, error))
            return false;
        if (!left || !sites_serves(manager->sites, site->id))
            return true;
        if (left < fewest)
            deadline_us = clock_now_us() + wait_us;
        fewest = MIN(fewest, left);
        if (clock_now_us() > deadline_us) {
            tasks_complain(
                tasks, "%" PRIu64 " old replicas on site %s are still open on a client, or cannot be removed",
                left, site->name);
            return true;
        }
        if (!tasks_report(tasks, error))
            return false;
    }
}

/* Finds a site that can leave. */
static const Atlas__SiteStatus *find_member(RpcCall *call, const char *name, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SiteStatus *site = sites_find(manager->sites, name, call->arena, error);
    if (!site || (sites_mode(manager->sites, site->id) == SITE_REMOVED &&
                  !fail(error, ENOENT, "site %s has been removed", name)))
        return NULL;
    Store *store = catalog_begin_read(manager->catalog);
    bool free_to_go = homes_check_none_on(store, site->id, error);
    return catalog_end_read(manager->catalog, store, error) && free_to_go ? site : NULL;
}

bool handle_drain(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__DrainRequest *request = call->request;
    const Atlas__SiteStatus *site = find_member(call, request->name, error);
    if (!site)
        return false;
    g_autoptr(Tasks) tasks = tasks_new(call);
    g_autoptr(GArray) list = object_list_new();
    replicator_count_drain(manager->replicator, 1);
    bool moved = sites_set_mode(manager->sites, site->id, SITE_DRAINING, error) &&
                 fault_pass("drain.begun", error) && move_all(call, tasks, site->id, list, error);
    replicator_count_drain(manager->replicator, -1);
    if (!moved ||
        (!list->len && !await_removal(manager, tasks, site, request->wait_ms * MILLISECOND_US, error)))
        return false;
    if (list->len && !tasks_have_failed(tasks))
        tasks_complain(tasks, "objects keep arriving on site %s", site->name);
    return tasks_finish(tasks, "problem", "kept the site from being emptied; the manager goes on trying",
                        error);
}

typedef struct {
    Manager *manager;
    uint32_t site;
    Tasks *tasks;
    bool force;
    GArray *lost; /* of ObjectInfo, of which only the numbers last */
} Removal;

static bool has_copy_elsewhere(const Removal *removal, const ObjectInfo *object)
{
    for (size_t i = 0; i < object->live_count; i++)
        if (object->live[i].site != removal->site &&
            sites_serves(removal->manager->sites, object->live[i].site))
            return true;
    return false;
}

/* In the transaction that counts, so that nothing can arrive in between. */
static bool drop_site(Change *change, void *context, GError **error)
{
    Removal *removal = context;
    Store *store = change->store;
    if (!site_rows_set_mode(store, removal->site, SITE_REMOVED, error))
        return false;
    g_autoptr(GArray) list = object_list_new();
    object_list_add_on_site(store, list, removal->site);
    g_array_set_size(removal->lost, 0);
    for (unsigned i = 0; i < list->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        ObjectInfo object;
        if (!objects_load(store, g_array_index(list, Listed, i).object, &object, arena))
            continue;
        bool needed = !object.live_count || objects_replica_on(&object, removal->site);
        if (needed && !has_copy_elsewhere(removal, &object) && object.chunk) {
            objects_drop_derived(store, object.ino);
        } else if (needed && !has_copy_elsewhere(removal, &object)) {
            g_array_append_val(removal->lost, object);
        } else {
            replicas_delete_on_site(store, object.id, removal->site);
            change_touch_file(change, object.ino);
        }
    }
    replicas_delete_transient(store, removal->site);
    station_delete(store, removal->site);
    change->durable = true;
    return removal->force || !removal->lost->len || fail_code(error, ENOTEMPTY);
}

typedef struct {
    uint64_t ino;
    NewReplica replica;
    const Atlas__Sealed *found;
    const char *kept;
} Older;

static bool keep_older(Change *change, void *context, GError **error)
{
    Older *older = context;
    Attr like = {0};
    if (!inode_load(change->store, older->ino, &like, error))
        return false;
    ReplicaId replica = older->replica.id;
    if (replica_state(change->store, replica) != REPLICA_STATE_STALE)
        return fail_code(error, ENOENT);
    replica_delete(change->store, replica);
    like.size = older->found->size;
    like.blocks = older->found->blocks;
    like.mtime_ns = older->found->mtime_ns;
    g_autofree char *path = inode_path(change->store, older->ino);
    g_autofree char *name = g_path_get_basename(path);
    older->kept =
        lost_found_keep_replica(change, &like, older->replica.site, older->replica.path, bytes_of(name));
    change->durable = true;
    return true;
}

/* A stale replica is never served as the file, but is better than nothing. Returns its new path, or NULL,
 * with an error only if the catalog has failed. */
static const char *keep_older_in_lost_found(Manager *manager, uint64_t object, uint64_t ino, Arena *arena,
                                            GError **error)
{
    Older older = {.ino = ino};
    Store *store = catalog_begin_read(manager->catalog);
    bool any = replicas_find_stale(store, object, &older.replica, arena);
    if (!catalog_end_read(manager->catalog, store, error) || !any)
        return NULL;
    Atlas__StoredObject stored = ATLAS__STORED_OBJECT__INIT;
    stored.path = older.replica.path = objects_path(older.replica.path, object, older.replica.id.tag, arena);
    Atlas__SealRequest request = MESSAGE(seal_request, .mode = CHECK_STAT);
    MESSAGE_APPEND(arena, &request, objects, &stored);
    const Atlas__SealReply *reply =
        sites_call(manager->sites, older.replica.site, "Seal", &request, STAT_TIMEOUT_US, arena, NULL);
    older.found = reply && reply->n_objects == 1 && !reply->objects[0]->code ? reply->objects[0] : NULL;
    return older.found && change_perform(manager, keep_older, &older, arena, error) ? older.kept : NULL;
}

static void report_lost(const Removal *removal, bool removed)
{
    for (unsigned i = 0; i < removal->lost->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        const ObjectInfo *lost = &g_array_index(removal->lost, ObjectInfo, i);
        g_autofree char *path = tasks_path(removal->tasks, lost->ino);
        g_autoptr(GError) error = NULL;
        const char *older =
            removed ? keep_older_in_lost_found(removal->manager, lost->id, lost->ino, arena, &error) : NULL;
        if (error)
            tasks_note(removal->tasks, "an older version of %s could not be kept: %s", path, error->message);
        if (removed)
            tasks_note(removal->tasks, "%s can no longer be read%s%s", path,
                       older ? "; an older version is kept as " : "", older ? older : "");
        else
            tasks_complain(removal->tasks, "%s has no other copy within reach", path);
    }
    tasks_tally(removal->tasks, "lost", removed ? removal->lost->len : 0);
}

bool handle_remove_site(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__RemoveSiteRequest *request = call->request;
    const Atlas__SiteStatus *site = find_member(call, request->name, error);
    if (!site)
        return false;
    g_autoptr(Tasks) tasks = tasks_new(call);
    g_autoptr(GArray) lost = g_array_new(FALSE, FALSE, sizeof(ObjectInfo));
    g_autoptr(GError) cause = NULL;
    Removal removal = {manager, site->id, tasks, request->force, lost};
    SiteMode before = sites_mode(manager->sites, site->id);
    /* No client may be placing files there while the last copies are counted. */
    replicator_count_drain(manager->replicator, 1);
    bool draining = sites_set_mode(manager->sites, site->id, SITE_DRAINING, &cause);
    if (draining)
        leases_flush(manager->leases, true);
    bool removed = draining && change_perform(manager, drop_site, &removal, call->arena, &cause);
    bool set = sites_set_mode(manager->sites, site->id, removed ? SITE_REMOVED : before, error);
    replicator_count_drain(manager->replicator, -1);
    events_publish_all(manager->events, EVENT_FILES);
    if (!set || (!removed && !error_is(cause, ENOTEMPTY)))
        return set && error_move(error, &cause);
    leases_flush(manager->leases, true);
    report_lost(&removal, removed);
    return tasks_finish(tasks, "file", "would lose the last copy: drain the site first, or use --force",
                        error);
}

bool handle_resume_site(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SiteStatus *site =
        sites_find(manager->sites, ((const Atlas__NameRequest *)call->request)->name, call->arena, error);
    if (!site)
        return false;
    SiteMode mode = sites_mode(manager->sites, site->id);
    if (!sites_set_mode(manager->sites, site->id,
                        mode == SITE_REMOVED || mode == SITE_FRESH ? SITE_FRESH : SITE_ACTIVE, error))
        return false;
    leases_flush(manager->leases, true);
    return true;
}
