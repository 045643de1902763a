#include "mdm/integrity/leftovers.h"

#include "base/paths.h"
#include "base/text.h"
#include "mdm/catalog/garbage.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/schema.h"
#include "mdm/sites/sites.h"
#include "proto/site.pb-c.h"

#include <sys/stat.h>

#define SETTING_POLL_US SECOND_US

enum {
    /* A metered site sends the list of its files only in one round of so many: by default, once a week. */
    METERED_ROUNDS = 168,
    MAX_PATHS_PER_CALL = 1024,
    /* The collector rests this many times as long as listing the sites took. */
    REST_FACTOR = 100
};

typedef enum {
    FINDING_KNOWN,
    FINDING_PENDING, /* a client or a station may yet commit it */
    FINDING_LEFTOVER,
    FINDING_FOREIGN
} Finding;

typedef struct {
    const char *path;
    int64_t age_ns;
    Finding finding;
} Stray;

typedef struct {
    Manager *manager;
    const Atlas__SiteStatus *site;
    Tasks *tasks;
    GArray *strays;
    Arena *arena;
} Search;

static bool may_be_committed(const Search *search, Store *store, uint64_t object, int64_t age_ns)
{
    uint64_t session = garbage_reserving_session(store, object);
    bool young =
        age_ns / (SECOND_NS / SECOND_US) < settings_us(search->manager->settings, SETTING_COLLECT_AFTER);
    return (session && (young || !leases_has_session(search->manager->leases, session))) ||
           garbage_awaits_replica(store, object);
}

static Finding classify(const Search *search, Store *store, const char *path, int64_t age_ns)
{
    uint64_t object = 0;
    uint32_t tag = 0;
    bool chunk = chunk_path_parse(path, &object, &tag);
    bool ours = chunk || object_path_parse(path, &object, &tag);
    if ((ours && replica_is_on(store, (ReplicaId){object, tag}, search->site->id)) ||
        replicas_any_at(store, search->site->id, bytes_of(path)))
        return FINDING_KNOWN;
    if (ours &&
        (station_owns_id(store, search->site->id, object) || station_is_unsettled(store, search->site->id)))
        return FINDING_PENDING;
    if (!ours || (object >= federation_next_id(store) && object / FIRST_STATION_ID != 1))
        return FINDING_FOREIGN;
    return !chunk && may_be_committed(search, store, object, age_ns) ? FINDING_PENDING : FINDING_LEFTOVER;
}

/* NFS gives such a name to a file that was removed while it was open. */
static bool is_temporary(const char *path)
{
    const char *name = strrchr(path, '/') + 1;
    return text_path_is_within(path, PARTIAL_DIRECTORY) || g_str_has_prefix(name, ".nfs") ||
           g_str_has_prefix(name, "scratch-");
}

static bool find_strays(const void *message, void *context, GError **error)
{
    const Atlas__ScanPage *page = message;
    const Search *search = context;
    Store *store = catalog_begin_read(search->manager->catalog);
    for (size_t i = 0; i < page->n_entries; i++) {
        const Atlas__ScanEntry *entry = page->entries[i];
        g_autofree char *path = g_build_filename(OBJECTS_DIRECTORY, bytes_text(entry->path), NULL);
        if (*entry->problem && search->tasks)
            tasks_complain(search->tasks, "%s on site %s: %s", path, search->site->name, entry->problem);
        if (entry->attr && !S_ISDIR(entry->attr->mode) && !is_temporary(path) &&
            classify(search, store, path, entry->age_ns) != FINDING_KNOWN)
            g_array_append_vals(search->strays,
                                &(Stray){.path = arena_text(search->arena, path), .age_ns = entry->age_ns},
                                1);
    }
    return catalog_end_read(search->manager->catalog, store, error);
}

static void report(const Search *search, const Stray *stray, bool moved, bool meant_to)
{
    Tasks *tasks = search->tasks;
    const char *site = search->site->name;
    if (!tasks)
        return;
    tasks_tally(tasks, moved ? "quarantined" : "leftovers", moved || stray->finding != FINDING_FOREIGN);
    if (moved)
        tasks_note(tasks, "%s on site %s is not in the catalog, and has been moved to " QUARANTINE_DIRECTORY,
                   stray->path, site);
    else if (stray->finding == FINDING_FOREIGN || meant_to)
        tasks_complain(tasks, "%s on site %s is not in the catalog%s", stray->path, site,
                       meant_to ? ", and cannot be moved" : "");
}

static bool quarantine_some(const Search *search, const Stray *const *strays, size_t count, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__RemoveRequest *request = MESSAGE_NEW(arena, remove_request);
    for (size_t i = 0; i < count; i++)
        MESSAGE_APPEND(arena, request, paths, bytes_of(strays[i]->path));
    const Atlas__RemoveReply *reply = sites_call(search->manager->sites, search->site->id, "Quarantine",
                                                 request, RPC_NO_TIMEOUT, arena, error);
    for (size_t i = 0; reply && i < MIN(count, reply->n_removed); i++)
        report(search, strays[i], reply->removed[i], true);
    return reply;
}

bool leftovers_collect(Manager *manager, const Atlas__SiteStatus *site, bool quarantine, Tasks *tasks,
                       GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) strays = g_array_sized_new(FALSE, FALSE, sizeof(Stray), 1);
    Search search = {.manager = manager, .site = site, .tasks = tasks, .strays = strays, .arena = arena};
    Atlas__ScanRequest request = MESSAGE(scan_request, .path = bytes_of(OBJECTS_DIRECTORY));
    if (!sites_check_serving(manager->sites, site->id, error) ||
        !sites_stream(manager->sites, site->id, "Scan", &request, find_strays, &search, error))
        return false;
    if (strays->len)
        leases_flush(manager->leases, true);
    Store *store = catalog_begin_read(manager->catalog);
    for (Stray *stray = (Stray *)strays->data; stray < (Stray *)strays->data + strays->len; stray++)
        stray->finding = classify(&search, store, stray->path, stray->age_ns);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    g_autoptr(GPtrArray) chosen = g_ptr_array_new();
    for (Stray *stray = (Stray *)strays->data; stray < (Stray *)strays->data + strays->len; stray++) {
        if (quarantine &&
            (stray->finding == FINDING_LEFTOVER || (stray->finding == FINDING_FOREIGN && tasks)))
            g_ptr_array_add(chosen, stray);
        else if (stray->finding != FINDING_KNOWN)
            report(&search, stray, false, false);
    }
    for (size_t first = 0; first < chosen->len; first += MAX_PATHS_PER_CALL)
        if (!quarantine_some(&search, (const Stray *const *)chosen->pdata + first,
                             MIN(chosen->len - first, MAX_PATHS_PER_CALL), error))
            return false;
    return true;
}

typedef struct {
    Manager *manager;
    Worker *worker;
    int64_t ended_us;
    unsigned rounds;
} Collector;

static int64_t collect(void *context)
{
    Collector *collector = context;
    Manager *manager = collector->manager;
    if (workers_now_us(manager->workers) - collector->ended_us <
        settings_us(manager->settings, SETTING_COLLECT_AFTER))
        return SETTING_POLL_US;
    g_autoptr(Arena) arena = arena_new();
    int64_t started_us = clock_now_us();
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
    bool metered_too = ++collector->rounds % METERED_ROUNDS == 0;
    for (size_t i = 0; i < count; i++)
        if (metered_too || !sites[i]->metered)
            leftovers_collect(manager, sites[i], true, NULL, NULL);
    collector->ended_us = workers_now_us(manager->workers);
    worker_rest(collector->worker, (clock_now_us() - started_us) * REST_FACTOR);
    return SETTING_POLL_US;
}

void collector_start(Manager *manager)
{
    Collector *collector = g_new(Collector, 1);
    *collector =
        (Collector){manager, worker_new(manager->workers, "collector", (Pacing){0}, collect, collector),
                    workers_now_us(manager->workers), 0};
    worker_start(collector->worker, 0);
}
