/* A replica is doomed in a durable transaction before its file is touched. That also makes durable
 * whatever retired it, so no crash can bring back a catalog that points at a removed file. */
#include "mdm/integrity/reaper.h"

#include "base/fault.h"
#include "base/process.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/namespace/trash.h"
#include "mdm/sites/sites.h"
#include "proto/resources.h"
#include "proto/site.pb-c.h"

#define INTERVAL_US (500 * MILLISECOND_US)
#define AWAIT_US (3 * SECOND_US)
#define NAMELESS                                                                         \
    "nlink = 0 AND trashed = 0 AND NOT EXISTS(SELECT 1 FROM hold h WHERE h.ino = i.ino)" \
    " AND ino NOT IN (SELECT ino FROM job_input)"
#define EMPTY_PACKS \
    "SELECT id FROM pack WHERE stirred > 0 AND NOT EXISTS(SELECT 1 FROM packed WHERE pack = id)"
#define REMOVE_TIMEOUT_US (60 * SECOND_US)
#define UNHELD_RETIRED                                                                           \
    REPLICA_IS(REPLICA_RETIRED)                                                                  \
    " AND (object, tag) NOT IN (SELECT object, tag FROM hold UNION ALL SELECT object, tag FROM " \
    "held_replica)"

enum {
    MAX_NAMELESS_PER_PASS = 100000,
    MAX_NAMELESS_PER_COMMIT = 1000,
    MAX_REMOVALS_PER_CALL = 2048
};

struct Reaper {
    Manager *manager;
    GMutex lock;
    GCond changed;
    uint64_t asked, answered;
};

typedef struct {
    uint32_t site;
    Location after;
    Location *replicas;
    size_t count;
    Atlas__RemoveRequest *request;
    const Atlas__RemoveReply *reply;
    Arena *arena;
} Removal;

static bool find_doomed(Store *store, void *context, GError **error)
{
    (void)error;
    Removal *removal = context;
    g_autoptr(Rows) rows = store_select(store,
                                        "SELECT object, tag, path FROM replica WHERE " REPLICA_IS(
                                            REPLICA_DOOMED) " AND site = ?1 AND (object, tag) > (?2, ?3)"
                                                            " ORDER BY object, tag LIMIT ?4",
                                        INT(removal->site), INT(removal->after.object),
                                        INT(removal->after.tag), INT(MAX_REMOVALS_PER_CALL));
    while (rows_next(rows)) {
        Location replica = {.object = rows_u64(rows, 0), .tag = rows_u32(rows, 1)};
        ARENA_APPEND(removal->arena, removal->replicas, removal->count, replica);
        MESSAGE_APPEND(removal->arena, removal->request, paths,
                       objects_path(rows_bytes(rows, 2), replica.object, replica.tag, removal->arena));
    }
    return true;
}

static bool forget_removed(Store *store, void *context, GError **error)
{
    (void)error;
    const Removal *removal = context;
    store_use_reserve(store);
    for (size_t i = 0; i < MIN(removal->count, removal->reply->n_removed); i++)
        if (removal->reply->removed[i])
            store_run(store, "DELETE FROM replica WHERE object = ?1 AND tag = ?2",
                      INT(removal->replicas[i].object), INT(removal->replicas[i].tag));
    return true;
}

static void reap_site(Manager *manager, uint32_t site)
{
    for (Location after = {0};;) {
        g_autoptr(Arena) arena = arena_new();
        Removal removal = {
            .site = site, .after = after, .request = MESSAGE_NEW(arena, remove_request), .arena = arena};
        if (!catalog_read(manager->catalog, find_doomed, &removal, NULL) || !removal.count)
            return;
        removal.reply =
            sites_call(manager->sites, site, "Remove", removal.request, REMOVE_TIMEOUT_US, arena, NULL);
        if (!removal.reply || !catalog_write(manager->catalog, forget_removed, &removal, LAZILY, NULL))
            return;
        after = removal.replicas[removal.count - 1];
    }
}

/* An adopted original is only forgotten, and so is a file that another replica has since been given. */
static bool doom(Store *store, void *context, GError **error)
{
    (void)context;
    store_use_reserve(store);
    store_run(store, "DELETE FROM replica AS r WHERE " UNHELD_RETIRED
                     " AND path IS NOT NULL AND (borrowed <> 0 OR EXISTS(SELECT 1 FROM replica n"
                     " WHERE n.site = r.site AND n.path = r.path AND n.state NOT IN (" REPLICA_RETIRED
                     ", " REPLICA_DOOMED ")))");
    store_run(store, "UPDATE replica SET state = " REPLICA_DOOMED " WHERE " UNHELD_RETIRED);
    return fault_pass("reap.dooming", error);
}

static void reap_replicas(Manager *manager)
{
    if (catalog_number(manager->catalog, "SELECT 1 FROM replica WHERE " UNHELD_RETIRED " LIMIT 1") &&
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
static bool delete_nameless(Store *store, void *context, GError **error)
{
    (void)error;
    GArray *inos = context;
    store_use_reserve(store);
    for (int count = 0; inos->len && count < MAX_NAMELESS_PER_COMMIT; count++) {
        uint64_t ino = g_array_index(inos, uint64_t, inos->len - 1);
        g_array_set_size(inos, inos->len - 1);
        Attr attr = {0};
        if (store_number(store, "SELECT 1 FROM inode i WHERE ino = ?1 AND " NAMELESS, INT(ino)) &&
            inode_load(store, ino, &attr, NULL))
            inode_delete(store, &attr);
    }
    return true;
}

static bool drop_empty_packs(Store *store, void *context, GError **error)
{
    (void)context;
    (void)error;
    store_use_reserve(store);
    g_autoptr(GArray) packs = rows_collect(store_select(store, EMPTY_PACKS));
    for (unsigned i = 0; i < packs->len; i++)
        objects_drop_pack(store, g_array_index(packs, uint64_t, i));
    return true;
}

/* This is the moment that a nameless file is given, unless somebody is waiting for it to go. */
static void rest(Reaper *reaper)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&reaper->lock);
    if (reaper->asked == reaper->answered)
        g_cond_wait_until(&reaper->changed, &reaper->lock, clock_now_us() + INTERVAL_US);
}

static void *run(void *context)
{
    Reaper *reaper = context;
    Catalog *catalog = reaper->manager->catalog;
    for (;;) {
        g_mutex_lock(&reaper->lock);
        uint64_t asked = reaper->asked;
        g_mutex_unlock(&reaper->lock);
        trash_expire(catalog);
        g_autoptr(GArray) nameless = catalog_collect(
            catalog, "SELECT ino FROM inode i WHERE " NAMELESS " LIMIT ?1", INT(MAX_NAMELESS_PER_PASS));
        rest(reaper);
        for (bool found = true; found && nameless->len;)
            found = catalog_write(catalog, delete_nameless, nameless, LAZILY, NULL);
        if (catalog_number(catalog, EMPTY_PACKS))
            catalog_write(catalog, drop_empty_packs, NULL, LAZILY, NULL);
        reap_replicas(reaper->manager);
        g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&reaper->lock);
        reaper->answered = asked;
        g_cond_broadcast(&reaper->changed);
    }
    return NULL;
}

Reaper *reaper_start(Manager *manager)
{
    Reaper *reaper = g_new(Reaper, 1);
    *reaper = (Reaper){.manager = manager};
    process_start_thread("reaper", run, reaper);
    return reaper;
}

void reaper_await(Reaper *reaper)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&reaper->lock);
    uint64_t ticket = ++reaper->asked;
    g_cond_broadcast(&reaper->changed);
    int64_t deadline_us = clock_now_us() + AWAIT_US;
    for (bool waiting = true; waiting && reaper->answered < ticket;)
        waiting = g_cond_wait_until(&reaper->changed, &reaper->lock, deadline_us);
}

bool handle_reclaim(RpcCall *call, GError **error)
{
    (void)error;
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
