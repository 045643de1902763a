#include "mdm/recovery/recovery.h"

#include "base/error.h"
#include "base/paths.h"
#include "base/process.h"
#include "mdm/core/tasks.h"
#include "mdm/organize/organizer.h"
#include "mdm/recovery/reconcile.h"
#include "mdm/sites/sites.h"
#include "proto/site.pb-c.h"

#define GATHER_US (10 * SECOND_US)
#define POLL_US (100 * MILLISECOND_US)
#define RETRY_US (2 * SECOND_US)

struct Recovery {
    Manager *manager;
    void (*resume)(void);
    int open; /* atomic: clients are served */
    GMutex lock;
    Findings findings;
    GError *trouble; /* why the last attempt failed */
};

#define LOCK(recovery) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(recovery)->lock)

static bool count_recovering(Manager *manager, uint64_t *count, GError **error)
{
    return catalog_get(manager->catalog, count, error, "SELECT COUNT(*) FROM site WHERE recovering <> 0");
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
} Gathering;

static bool record_objects(Store *store, void *context, GError **error)
{
    const Gathering *gathering = context;
    const Atlas__ScanPage *page = gathering->page;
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
        store_run(store, "INSERT INTO found VALUES(?1, ?2, ?3, ?4, ?5, ?6, NULL, 0) ON CONFLICT DO NOTHING",
                  INT(object), INT(tag), INT(gathering->site), INT(entry->attr->size),
                  INT(entry->attr->blocks), INT(entry->attr->mtime_ns));
        store_run(store, "UPDATE federation SET next_id = ?1 + 1 WHERE next_id <= ?1", INT(object));
    }
    return true;
}

static bool record_labels(Store *store, void *context, GError **error)
{
    (void)error;
    const Gathering *gathering = context;
    const Atlas__Labels *page = gathering->page;
    g_autoptr(Arena) arena = arena_new();
    for (size_t i = 0; i < page->n_labels; i++) {
        const Atlas__Label *label = page->labels[i];
        if (label->ino < MAX_ID / 2 &&
            store_change(store, "UPDATE found SET label = ?4 WHERE object = ?1 AND tag = ?2 AND site = ?3",
                         INT(label->object), INT(label->tag), INT(gathering->site),
                         BLOB(message_bytes(arena, label))))
            store_run(store, "UPDATE federation SET next_id = ?1 + 1 WHERE next_id <= ?1", INT(label->ino));
    }
    return true;
}

static bool take_page(const void *page, void *context, GError **error)
{
    Gathering *gathering = context;
    gathering->page = page;
    bool labels = ((const ProtobufCMessage *)page)->descriptor == &atlas__labels__descriptor;
    return catalog_write(gathering->catalog, labels ? record_labels : record_objects, gathering, LAZILY,
                         error);
}

static bool gather(Manager *manager, uint32_t site, GError **error)
{
    Gathering gathering = {.catalog = manager->catalog, .site = site};
    Atlas__ScanRequest scan = ATLAS__SCAN_REQUEST__INIT;
    scan.path = bytes_of(OBJECTS_DIRECTORY);
    return sites_stream(manager->sites, site, "Scan", &scan, take_page, &gathering, error) &&
           sites_stream(manager->sites, site, "ReadLabels", &(Atlas__Empty)ATLAS__EMPTY__INIT, take_page,
                        &gathering, error);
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
    if (!catalog_run(manager->catalog, LAZILY, error, "DELETE FROM found"))
        return false;
    for (unsigned i = ids->len; i > 0; i--) {
        uint32_t site = g_array_index(ids, uint32_t, i - 1);
        if (gather(manager, site, refusal ? NULL : &refusal))
            continue;
        if (!catalog_run(manager->catalog, LAZILY, error, "DELETE FROM found WHERE site = ?1", INT(site)))
            return false;
        g_array_remove_index(ids, i - 1);
    }
    LOCK(recovery);
    uint64_t count = 0;
    if (!count_recovering(manager, &count, error) ||
        !reconcile_objects(manager, ids, count == ids->len, &recovery->findings, error) ||
        !catalog_run(manager->catalog, LAZILY, error, "DELETE FROM found"))
        return false;
    for (unsigned i = 0; i < ids->len; i++)
        if (!sites_end_recovering(manager->sites, g_array_index(ids, uint32_t, i), error))
            return false;
    organizer_notice_change(manager->organizer);
    return !refusal || error_move(error, &refusal);
}

static bool attempt(Recovery *recovery)
{
    g_autoptr(GArray) ids = sites_to_compare(recovery->manager);
    g_autoptr(GError) error = NULL;
    bool ok = !ids->len || compare(recovery, ids, &error);
    LOCK(recovery);
    if (error && !recovery->trouble)
        g_warning("compare the catalog with the sites: %s", error->message);
    g_clear_error(&recovery->trouble);
    recovery->trouble = g_steal_pointer(&error);
    return ok;
}

static bool have_all_answered(Manager *manager)
{
    g_autoptr(GArray) ids = sites_to_compare(manager);
    uint64_t count = 0;
    return count_recovering(manager, &count, NULL) && ids->len >= count;
}

static bool is_over(Manager *manager)
{
    uint64_t restored = 0;
    return catalog_get(manager->catalog, &restored, NULL, "SELECT restored FROM federation") && !restored;
}

static void *run(void *context)
{
    Recovery *recovery = context;
    for (int64_t deadline_us = clock_now_us() + GATHER_US;
         !have_all_answered(recovery->manager) && clock_now_us() < deadline_us;)
        g_usleep(POLL_US);
    bool ok = attempt(recovery);
    recovery->resume();
    g_atomic_int_set(&recovery->open, true);
    while (!is_over(recovery->manager)) {
        g_usleep(ok ? POLL_US : RETRY_US);
        ok = attempt(recovery);
    }
    return NULL;
}

void recovery_start(Recovery *recovery, void (*resume)(void))
{
    recovery->resume = resume;
    process_start_thread("recovery", run, recovery);
}

static bool is_busy(Recovery *recovery)
{
    g_autoptr(GArray) ids = sites_to_compare(recovery->manager);
    LOCK(recovery);
    return ids->len && !recovery->trouble;
}

bool handle_await_recovery(RpcCall *call, GError **error)
{
    static const char *const names[FINDING_COUNT] = {"updated", "named", "unnamed", "vanished"};
    Manager *manager = call->context;
    Recovery *recovery = manager->recovery;
    g_autoptr(Tasks) tasks = tasks_new(call);
    while (is_busy(recovery))
        g_usleep(POLL_US);
    g_autoptr(GArray) missing =
        catalog_collect(manager->catalog, "SELECT id FROM site WHERE recovering <> 0");
    for (unsigned i = 0; i < missing->len; i++)
        tasks_note(
            tasks, "site %s has not been compared yet, and will be when it joins",
            sites_get(manager->sites, (uint32_t)g_array_index(missing, uint64_t, i), call->arena)->name);
    g_mutex_lock(&recovery->lock);
    for (size_t i = 0; i < FINDING_COUNT; i++)
        tasks_tally(tasks, names[i], recovery->findings.counts[i]);
    for (unsigned i = 0; i < recovery->findings.notes->len; i++)
        tasks_note(tasks, "%s", (const char *)recovery->findings.notes->pdata[i]);
    if (recovery->trouble)
        tasks_complain(tasks, "%s", recovery->trouble->message);
    g_mutex_unlock(&recovery->lock);
    return tasks_finish(tasks, "site", "could not be compared; the manager goes on trying", error);
}
