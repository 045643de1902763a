/* The calls that check replicas against the catalog, and mend what they can. */
#include "mdm/service/handlers.h"

#include "base/error.h"
#include "mdm/integrity/consistency.h"
#include "mdm/integrity/leftovers.h"
#include "mdm/integrity/reaper.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/packs/extract.h"
#include "mdm/packs/packer.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/move_batch.h"
#include "mdm/replication/object_walk.h"
#include "mdm/sites/sites.h"

typedef struct {
    Atlas__SealRequest__Mode mode;
    double rate;
    bool repair;
    bool accept; /* a sealed object with no good copy, as it is */
} Audit;

typedef struct {
    const Audit *audit;
    const Listed *listed;
    size_t count;
} Batch;

static void mend(Manager *manager, Tasks *tasks, const Audit *audit, const ReplicaCheck *check,
                 const char *path)
{
    const ObjectInfo *object = &check->object;
    Move move = {.object = object->id};
    mover_run(manager, &move, 1, &(Orders){.goal = goal_replicate, .patient = true, .rate = audit->rate});
    g_autoptr(GError) error = move.error;
    if (!error) {
        tasks_note(tasks, "%s: %s, and has been replaced", path, check->error->message);
        tasks_tally(tasks, "repaired", 1);
        return;
    }
    g_autoptr(GError) unknown = NULL;
    Store *store = catalog_begin_read(manager->catalog);
    g_autoptr(GArray) live = objects_live_sites(store, object->id);
    if (!catalog_end_read(manager->catalog, store, &unknown)) {
        tasks_complain(tasks, "%s: %s: %s", path, check->error->message, unknown->message);
        return;
    }
    bool last = !live->len;
    if (last && object->pack) {
        tasks_note(tasks, "%s: %s", path, check->error->message);
        packer_salvage(manager->packer, tasks, object->id, audit->accept);
        return;
    }
    if (last &&
        (audit->accept || (audit->mode == CHECK_STAT && !object->checksum.len && !check->lost_writes))) {
        g_clear_error(&error);
        if (recover_size(manager, object->ino, RECOVER_ACCEPT, &error)) {
            tasks_note(tasks, "%s: %s, and is taken as it is", path, check->error->message);
            tasks_tally(tasks, "accepted", 1);
            return;
        }
    } else if (last) {
        tasks_complain(tasks, "%s: %s, and there is no good copy", path, check->error->message);
        return;
    }
    tasks_complain(tasks, "%s: %s: %s", path, check->error->message, error->message);
}

static void run_batch(Tasks *tasks, void *task, void *context)
{
    Manager *manager = context;
    const Batch *batch = task;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) checks = replica_checks_new();
    g_autoptr(GError) error = NULL;
    Store *store = catalog_begin_read(manager->catalog);
    for (size_t i = 0; i < batch->count; i++) {
        ObjectInfo object;
        if (objects_load(store, batch->listed[i].object, &object, arena) && !object.being_written)
            replica_checks_add_all(checks, &object, batch->audit->mode);
    }
    if (!catalog_end_read(manager->catalog, store, &error)) {
        tasks_complain(tasks, "%s", error->message);
        return;
    }
    replica_checks_run(manager, checks, batch->audit->rate);
    for (unsigned i = 0; i < checks->len; i++) {
        const ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        if (!check->error || error_is(check->error, ETXTBSY))
            continue;
        bool damaged = error_is(check->error, EBADMSG);
        bool about_site = !damaged && !sites_serves(manager->sites, check->replica.site) &&
                          sites_mode(manager->sites, check->replica.site) != SITE_REMOVED;
        g_autofree char *path = about_site ? NULL : tasks_path(tasks, check->object.ino);
        tasks_tally(tasks, "damaged", damaged);
        if (about_site)
            tasks_complain(tasks, "%s", check->error->message);
        else if (damaged && batch->audit->repair)
            mend(manager, tasks, batch->audit, check, path);
        else
            tasks_fail(tasks, path, check->error);
    }
}

static bool audit_objects(RpcCall *call, Tasks *tasks, const Audit *audit, ProtobufCBinaryData path,
                          GError **error)
{
    g_autoptr(GArray) list = object_walk_list_objects(call->context, path, error);
    if (!list)
        return false;
    for (size_t first = 0; first < list->len;) {
        Batch *batch = arena_alloc(call->arena, sizeof(Batch));
        *batch = (Batch){audit, &g_array_index(list, Listed, first), move_batch_length(list, first)};
        uint64_t bytes = 0;
        for (size_t end = first + batch->count; first < end; first++)
            bytes += g_array_index(list, Listed, first).size;
        tasks_add(tasks, run_batch, batch, batch->count, bytes);
    }
    tasks_tally(tasks, "damaged", 0);
    tasks_tally(tasks, "repaired", 0);
    tasks_set_width(tasks, audit->rate > 0);
    return tasks_run(tasks, error);
}

bool handle_scrub(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__ScrubRequest *request = call->request;
    g_autoptr(Tasks) tasks = tasks_new(call);
    Audit audit = {.mode = CHECK_VERIFY, .rate = request->rate, .repair = true, .accept = request->accept};
    if (!audit_objects(call, tasks, &audit, request->path, error))
        return false;
    reaper_await(manager->reaper);
    return tasks_finish(tasks, "problem", "could not be mended", error);
}

typedef struct {
    const Atlas__SiteStatus *site;
    bool repair;
} SiteSearch;

static void search_site(Tasks *tasks, void *task, void *manager)
{
    const SiteSearch *search = task;
    g_autoptr(GError) error = NULL;
    if (!leftovers_collect(manager, search->site, search->repair, tasks, &error))
        tasks_complain(tasks, "%s", error->message);
}

bool handle_fsck(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    bool repair = ((const Atlas__FsckRequest *)call->request)->repair;
    g_autoptr(Tasks) tasks = tasks_new(call);
    leases_flush(manager->leases, true);
    if (!consistency_check(manager, tasks, repair, error) ||
        !audit_objects(call, tasks, &(Audit){.mode = CHECK_STAT, .repair = repair}, bytes_of("/"), error))
        return false;
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, call->arena);
    for (size_t i = 0; i < count; i++)
        tasks_add(tasks, search_site,
                  arena_copy(call->arena, &(SiteSearch){sites[i], repair}, sizeof(SiteSearch)), 0, 0);
    tasks_tally(tasks, "leftovers", 0);
    tasks_tally(tasks, "quarantined", 0);
    return tasks_run(tasks, error) &&
           tasks_finish(tasks, "problem",
                        repair ? "could not be mended" : "found: 'atlasctl fsck --repair' mends what it can",
                        error);
}

static bool list_checks(const RpcCall *call, GArray *checks, GError **error)
{
    Catalog *catalog = ((Manager *)call->context)->catalog;
    const Atlas__PrepareRequest *request = call->request;
    Store *store = catalog_begin_read(catalog);
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(store, request->ino, &count, call->arena);
    for (const ObjectInfo *object = objects; object < objects + count; object++) {
        if (object->being_written)
            continue;
        if (!request->originals)
            replica_checks_add_all(checks, object, CHECK_STAT);
        for (size_t i = 0; request->originals && i < object->live_count; i++)
            if (object->live[i].adopted)
                replica_checks_add(checks, object, &object->live[i], CHECK_STAT);
    }
    return catalog_end_read(catalog, store, error);
}

static bool bring_home(RpcCall *call, uint64_t ino, GError **error)
{
    Manager *manager = call->context;
    Store *store = catalog_begin_read(manager->catalog);
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(store, ino, &count, call->arena);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    for (size_t i = 0; i < count; i++) {
        Move move = {.object = objects[i].id};
        mover_run(manager, &move, 1, &(Orders){.goal = goal_bring_home});
        if (move.error)
            return error_move(error, &move.error);
    }
    return true;
}

bool handle_prepare(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__PrepareRequest *request = call->request;
    if (request->home)
        return bring_home(call, request->ino, error);
    g_autoptr(GArray) checks = replica_checks_new();
    if (!list_checks(call, checks, error))
        return false;
    replica_checks_run(manager, checks, 0);
    /* An original that was written from outside is another object now. */
    g_array_set_size(checks, 0);
    if (request->write && !list_checks(call, checks, error))
        return false;
    for (unsigned i = 0; i < checks->len; i++) {
        const ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        Move move = {.object = check->object.id};
        if (check->replica.borrowed)
            mover_run(manager, &move, 1, &(Orders){.goal = goal_copy_up});
        if (move.error)
            return error_move(error, &move.error);
    }
    return !request->write || extract_for_writing(manager, request->ino, request->fresh, error);
}
