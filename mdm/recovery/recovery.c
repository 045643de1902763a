#include "mdm/recovery/recovery.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/paths.h"
#include "mdm/catalog/found.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/schema.h"
#include "mdm/core/tasks.h"
#include "mdm/recovery/reconcile.h"
#include "mdm/sites/sites.h"
#include "proto/site.pb-c.h"

#define ANSWER_WAIT_US (10 * SECOND_US)
#define POLL_US (100 * MILLISECOND_US)
#define RETRY_US (2 * SECOND_US)

struct Recovery {
    Manager *manager;
    void (*resume)(void); /* NULL once it has been called */
    int64_t deadline_us;  /* for the sites to answer, before clients are served without them */
    int open;             /* atomic: clients are served */
    GMutex lock;
    Findings findings;
    GError *failure; /* why the last attempt failed */
};

static bool count_recovering(Manager *manager, uint64_t *count, GError **error)
{
    g_autoptr(GArray) sites = found_list_pending_sites(manager->catalog, error);
    *count = sites ? sites->len : 0;
    return sites;
}

Recovery *recovery_new(Manager *manager)
{
    Recovery *recovery = g_new(Recovery, 1);
    uint64_t count = 0;
    bool open = count_recovering(manager, &count, NULL) && !count;
    *recovery = (Recovery){
        .manager = manager, .open = open, .findings.notes = g_ptr_array_new_with_free_func(g_free)};
    return recovery;
}

void recovery_await(Recovery *recovery)
{
    while (!g_atomic_int_get(&recovery->open))
        g_usleep(POLL_US);
}

typedef struct {
    Catalog *catalog;
    uint32_t site;
    const void *page;
} SiteScan;

static bool record_objects(Store *store, void *context, GError **error)
{
    const SiteScan *scanning = context;
    const Atlas__ScanPage *page = scanning->page;
    for (size_t i = 0; i < page->n_entries; i++) {
        const Atlas__ScanEntry *entry = page->entries[i];
        g_autofree char *path = g_build_filename(OBJECTS_DIRECTORY, bytes_text(entry->path), NULL);
        uint64_t object = 0;
        uint32_t tag = 0;
        if (*entry->problem && !entry->attr)
            return fail(error, EIO, "%s: %s", path, entry->problem);
        if (!entry->attr || !S_ISREG(entry->attr->mode) || !object_path_parse(path, &object, &tag) ||
            object >= MAX_ID / 2)
            continue;
        found_add(store, &(Found){{object, tag},
                                  scanning->site,
                                  entry->attr->size,
                                  entry->attr->blocks,
                                  .mtime_ns = entry->attr->mtime_ns});
        federation_skip_ids(store, object);
    }
    return true;
}

static bool record_labels(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const SiteScan *scanning = context;
    const Atlas__Labels *page = scanning->page;
    for (size_t i = 0; i < page->n_labels; i++) {
        const Atlas__Label *label = page->labels[i];
        if (label->ino < MAX_ID / 2 && found_set_label(store, scanning->site, label))
            federation_skip_ids(store, label->ino);
    }
    return true;
}

static bool take_page(const void *page, void *context, GError **error)
{
    SiteScan *scanning = context;
    scanning->page = page;
    bool labels = ((const ProtobufCMessage *)page)->descriptor == &atlas__labels__descriptor;
    return catalog_write(scanning->catalog, labels ? record_labels : record_objects, scanning, LAZILY, error);
}

static bool scan_site(Manager *manager, uint32_t site, GError **error)
{
    SiteScan scanning = {.catalog = manager->catalog, .site = site};
    Atlas__ScanRequest scan = MESSAGE(scan_request, .path = bytes_of(OBJECTS_DIRECTORY));
    return sites_stream(manager->sites, site, "Scan", &scan, take_page, &scanning, error) &&
           sites_stream(manager->sites, site, "ReadLabels", &(Atlas__Empty)ATLAS__EMPTY__INIT, take_page,
                        &scanning, error);
}

static GArray *sites_to_compare(Manager *manager)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
    GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    for (size_t i = 0; i < count; i++)
        if (sites[i]->state == ATLAS__SITE_STATE__RECOVERING)
            g_array_append_val(ids, sites[i]->id);
    return ids;
}

/* A site that fails is left for the next time, and holds up no other. */
static bool compare(Recovery *recovery, GArray *ids, GError **error)
{
    Manager *manager = recovery->manager;
    g_autoptr(GError) refusal = NULL;
    if (!found_clear(manager->catalog, 0, error))
        return false;
    for (unsigned i = ids->len; i > 0; i--) {
        uint32_t site = g_array_index(ids, uint32_t, i - 1);
        if (scan_site(manager, site, refusal ? NULL : &refusal))
            continue;
        if (!found_clear(manager->catalog, site, error))
            return false;
        g_array_remove_index(ids, i - 1);
    }
    LOCK(recovery);
    uint64_t count = 0;
    if (!count_recovering(manager, &count, error) ||
        !reconcile_objects(manager, ids, count == ids->len, &recovery->findings, error) ||
        !found_clear(manager->catalog, 0, error))
        return false;
    for (unsigned i = 0; i < ids->len; i++)
        if (!sites_end_recovering(manager->sites, g_array_index(ids, uint32_t, i), error))
            return false;
    /* What has been found is a guess, and a station knows. */
    if (!stations_forget_batches(manager->catalog, error))
        return false;
    stations_announce(manager->stations);
    events_publish_all(manager->events, EVENT_FILES);
    return !refusal || error_move(error, &refusal);
}

static bool attempt(Recovery *recovery)
{
    g_autoptr(GArray) ids = sites_to_compare(recovery->manager);
    g_autoptr(GError) error = NULL;
    bool ok = !ids->len || compare(recovery, ids, &error);
    LOCK(recovery);
    if (error && !recovery->failure)
        g_warning("compare the catalog with the sites: %s", error->message);
    g_clear_error(&recovery->failure);
    recovery->failure = g_steal_pointer(&error);
    return ok;
}

static bool have_all_answered(Manager *manager)
{
    g_autoptr(GArray) ids = sites_to_compare(manager);
    uint64_t count = 0;
    return count_recovering(manager, &count, NULL) && ids->len >= count;
}

static int64_t recover(void *context)
{
    Recovery *recovery = context;
    Manager *manager = recovery->manager;
    if (recovery->resume && !have_all_answered(manager) &&
        workers_now_us(manager->workers) < recovery->deadline_us)
        return POLL_US;
    bool ok = attempt(recovery);
    if (recovery->resume)
        recovery->resume();
    recovery->resume = NULL;
    g_atomic_int_set(&recovery->open, true);
    if (found_all_compared(manager->catalog))
        return WORKER_IDLE;
    return ok ? POLL_US : RETRY_US;
}

void recovery_start(Recovery *recovery, void (*resume)(void))
{
    Workers *workers = recovery->manager->workers;
    recovery->resume = resume;
    recovery->deadline_us = workers_now_us(workers) + ANSWER_WAIT_US;
    worker_start(worker_new(workers, "recovery", (Pacing){0}, recover, recovery), 0);
}

static bool is_busy(Recovery *recovery)
{
    g_autoptr(GArray) ids = sites_to_compare(recovery->manager);
    LOCK(recovery);
    return ids->len && !recovery->failure;
}

bool handle_await_recovery(RpcCall *call, GError **error)
{
    static const char *const names[FINDING_COUNT] = {"updated", "named", "unnamed", "vanished"};
    Manager *manager = call->context;
    Recovery *recovery = manager->recovery;
    g_autoptr(Tasks) tasks = tasks_new(call);
    while (is_busy(recovery))
        g_usleep(POLL_US);
    g_autoptr(GArray) missing = found_list_pending_sites(manager->catalog, error);
    if (!missing)
        return false;
    for (unsigned i = 0; i < missing->len; i++)
        tasks_note(
            tasks, "site %s has not been compared yet, and will be when it joins",
            sites_get(manager->sites, (uint32_t)g_array_index(missing, uint64_t, i), call->arena)->name);
    g_mutex_lock(&recovery->lock);
    for (size_t i = 0; i < FINDING_COUNT; i++)
        tasks_tally(tasks, names[i], recovery->findings.counts[i]);
    for (unsigned i = 0; i < recovery->findings.notes->len; i++)
        tasks_note(tasks, "%s", (const char *)recovery->findings.notes->pdata[i]);
    if (recovery->failure)
        tasks_complain(tasks, "%s", recovery->failure->message);
    g_mutex_unlock(&recovery->lock);
    return tasks_finish(tasks, "site", "could not be compared; the manager goes on trying", error);
}
