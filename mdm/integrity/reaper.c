/* A replica is doomed in a durable transaction before its file is touched. That also makes durable
 * whatever retired it, so no crash can bring back a catalog that points at a removed file. */
#include "mdm/integrity/reaper.h"

#include "base/fault.h"
#include "mdm/catalog/garbage.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/objects.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/namespace/trash.h"
#include "mdm/sites/sites.h"
#include "proto/resources.h"
#include "proto/site.pb-c.h"

#define INTERVAL_US (500 * MILLISECOND_US)
#define AWAIT_US (3 * SECOND_US)
#define REMOVE_TIMEOUT_US (60 * SECOND_US)

enum {
    MAX_FILES_PER_STEP = 100000,
    MAX_FILES_PER_COMMIT = 1000,
    MAX_REMOVALS_PER_CALL = 2048
};

struct Reaper {
    Manager *manager;
    Worker *worker;
    GArray *unreferenced; /* the files that the last step found, for the next to delete */
};

typedef struct {
    DoomedReplica *replicas;
    size_t count;
    const Atlas__RemoveReply *reply;
} Removal;

static bool forget_removed(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Removal *removal = context;
    store_use_reserve(store);
    for (size_t i = 0; i < MIN(removal->count, removal->reply->n_removed); i++)
        if (removal->reply->removed[i])
            replica_delete(store, removal->replicas[i].id);
    return true;
}

static void reap_site(Manager *manager, uint32_t site)
{
    for (ReplicaId after = {0};;) {
        g_autoptr(Arena) arena = arena_new();
        Removal removal = {0};
        Store *store = catalog_begin_read(manager->catalog);
        removal.replicas =
            garbage_list_doomed(store, site, after, MAX_REMOVALS_PER_CALL, &removal.count, arena);
        if (!catalog_end_read(manager->catalog, store, NULL) || !removal.count)
            return;
        Atlas__RemoveRequest *request = MESSAGE_NEW(arena, remove_request);
        for (size_t i = 0; i < removal.count; i++)
            MESSAGE_APPEND(arena, request, paths, removal.replicas[i].path);
        removal.reply = sites_call(manager->sites, site, "Remove", request, REMOVE_TIMEOUT_US, arena, NULL);
        if (!removal.reply || !catalog_write(manager->catalog, forget_removed, &removal, LAZILY, NULL))
            return;
        after = removal.replicas[removal.count - 1].id;
    }
}

static bool doom(Store *store, void *context G_GNUC_UNUSED, GError **error)
{
    store_use_reserve(store);
    replicas_doom_unheld(store);
    return fault_pass("reap.dooming", error);
}

static void reap_replicas(Manager *manager)
{
    if (replicas_any_to_doom(manager->catalog) &&
        (!catalog_write(manager->catalog, doom, NULL, DURABLY, NULL) || !fault_pass("reap.doomed", NULL)))
        return;
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
    for (size_t i = 0; i < count; i++)
        if (site_state_serves(sites[i]->state) && sites[i]->state != ATLAS__SITE_STATE__READ_ONLY)
            reap_site(manager, sites[i]->id);
}

/* Takes some from the end of the array: a long transaction would hold up every client. */
static bool delete_files(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    GArray *inos = context;
    store_use_reserve(store);
    for (int count = 0; inos->len && count < MAX_FILES_PER_COMMIT; count++) {
        uint64_t ino = g_array_index(inos, uint64_t, inos->len - 1);
        g_array_set_size(inos, inos->len - 1);
        Attr attr = {0};
        if (garbage_is_unreferenced(store, ino) && inode_load(store, ino, &attr, NULL))
            inode_delete(store, &attr);
    }
    return true;
}

static bool drop_empty_packs(Store *store, void *context G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    store_use_reserve(store);
    g_autoptr(GArray) packs = garbage_list_empty_packs(store);
    for (unsigned i = 0; i < packs->len; i++)
        objects_drop_pack(store, g_array_index(packs, uint64_t, i));
    return true;
}

static int64_t reap(void *context)
{
    Reaper *reaper = context;
    Catalog *catalog = reaper->manager->catalog;
    g_autoptr(GArray) unreferenced = reaper->unreferenced;
    for (bool ok = true; ok && unreferenced && unreferenced->len;)
        ok = catalog_write(catalog, delete_files, unreferenced, LAZILY, NULL);
    if (garbage_any_empty_pack(catalog))
        catalog_write(catalog, drop_empty_packs, NULL, LAZILY, NULL);
    reap_replicas(reaper->manager);
    trash_expire(catalog);
    reaper->unreferenced = garbage_list_unreferenced(catalog, MAX_FILES_PER_STEP);
    return INTERVAL_US;
}

Reaper *reaper_start(Manager *manager)
{
    Reaper *reaper = g_new(Reaper, 1);
    *reaper = (Reaper){manager, worker_new(manager->workers, "reaper", (Pacing){0}, reap, reaper), NULL};
    worker_start(reaper->worker, INTERVAL_US);
    return reaper;
}

void reaper_await(Reaper *reaper)
{
    /* One step finds the files, and the next deletes them. */
    int64_t deadline_us = clock_now_us() + AWAIT_US;
    if (worker_await_step(reaper->worker, deadline_us))
        worker_await_step(reaper->worker, deadline_us);
}

bool handle_reclaim(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    Manager *manager = call->context;
    Atlas__Reclaimed *reply = call->reply;
    leases_flush(manager->leases, true);
    recover_abandoned_sizes(manager);
    reaper_await(manager->reaper);
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, call->arena);
    for (size_t i = 0; i < count; i++)
        reply->room |= site_state_serves(sites[i]->state) &&
                       sites_measure(manager->sites, sites[i]->id, false, NULL) &&
                       sites_is_up(manager->sites, sites[i]->id);
    return true;
}
