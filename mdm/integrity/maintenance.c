#include "mdm/integrity/maintenance.h"

#include "base/process.h"
#include "mdm/integrity/leftovers.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/sites/sites.h"

#define QUIET_NS (30 * SECOND_NS)
#define SEAL_INTERVAL_US (5 * SECOND_US)
#define PAGE_INTERVAL_US SECOND_US
#define SETTING_POLL_US SECOND_US
#define MIN_COLLECT_INTERVAL_US SECOND_US

enum {
    PAGE_OBJECTS = 1024,
    /* Listing the sites takes at most this share of the time. */
    COLLECT_REST_FACTOR = 100
};

typedef struct {
    Manager *manager;
    uint64_t after; /* 0 once there are no more */
    GArray *checks;
    Arena *arena;
} Page;

static bool find_unsealed(Store *store, void *context, GError **error)
{
    (void)error;
    Page *page = context;
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT id FROM object WHERE checksum IS NULL AND id > ?1 AND changed < ?2 ORDER BY id LIMIT ?3",
        INT(page->after), INT(MAX(clock_wall_ns() - QUIET_NS, sites_last_restart(page->manager->sites))),
        INT(PAGE_OBJECTS));
    for (page->after = 0; rows_next(rows);) {
        ObjectInfo object;
        page->after = rows_u64(rows, 0);
        if (objects_load(store, page->after, &object, page->arena) && !object.being_written &&
            object.live_count)
            replica_checks_add(page->checks, &object, object.live, CHECK_SEAL);
    }
    return true;
}

static bool find_sealed(Store *store, void *context, GError **error)
{
    (void)error;
    Page *page = context;
    int64_t every_ns = settings_us(page->manager->settings, SETTING_SCRUB_EVERY) * (SECOND_NS / SECOND_US);
    g_autoptr(Rows) rows = store_select(store, "SELECT id FROM object WHERE id > ?1 ORDER BY id LIMIT ?2",
                                        INT(page->after), INT(PAGE_OBJECTS));
    for (page->after = 0; rows_next(rows);) {
        ObjectInfo object;
        page->after = rows_u64(rows, 0);
        if (objects_load(store, page->after, &object, page->arena) && !object.being_written &&
            (object.checksum.len || !object.live_count))
            replica_checks_add_all(page->checks, &object, CHECK_STAT);
    }
    for (unsigned i = 0; every_ns && i < page->checks->len; i++) {
        ReplicaCheck *check = &g_array_index(page->checks, ReplicaCheck, i);
        if (check->object.checksum.len && clock_wall_ns() - check->replica.verified_ns > every_ns)
            check->mode = CHECK_VERIFY;
    }
    return true;
}

/* Returns where the next page starts, or 0. What fails is left for the next round, and for `sync` and `scrub`
 * to report. */
static uint64_t examine_page(Manager *manager, CatalogWork find, uint64_t after, double rate)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) checks = replica_checks_new();
    Page page = {manager, after, checks, arena};
    if (!catalog_read(manager->catalog, find, &page, NULL))
        return 0;
    replica_checks_run(manager, checks, rate);
    return page.after;
}

static void *run_sealing(void *manager)
{
    for (uint64_t after = 0;; after = examine_page(manager, find_unsealed, after, 0))
        if (!after)
            g_usleep(SEAL_INTERVAL_US);
    return NULL;
}

/* A restart must not keep it from ever reaching the newest objects. */
static uint64_t least_lately_read(Manager *manager)
{
    return catalog_number(
        manager->catalog,
        "SELECT object - 1 FROM replica WHERE verified IS NOT NULL ORDER BY verified LIMIT 1");
}

/* The setting may change meanwhile. */
static void await_page(Manager *manager, bool within_round)
{
    for (int64_t since_us = clock_now_us();;) {
        int64_t every_us = settings_us(manager->settings, SETTING_CHECK_EVERY);
        int64_t left_us =
            (within_round ? MIN(every_us, PAGE_INTERVAL_US) : every_us) - (clock_now_us() - since_us);
        if (every_us && left_us <= 0)
            return;
        g_usleep((gulong)(every_us ? MIN(left_us, SETTING_POLL_US) : SETTING_POLL_US));
    }
}

static void *run_rounds(void *context)
{
    Manager *manager = context;
    await_page(manager, false);
    for (uint64_t after = least_lately_read(manager);; await_page(manager, after))
        after =
            examine_page(manager, find_sealed, after, settings_amount(manager->settings, SETTING_SCRUB_RATE));
    return NULL;
}

static void *run_collecting(void *context)
{
    Manager *manager = context;
    for (int64_t ended_us = clock_now_us(), took_us = 0;; g_usleep(MIN_COLLECT_INTERVAL_US)) {
        if (clock_now_us() - ended_us <
            MAX(settings_us(manager->settings, SETTING_COLLECT_AFTER), took_us * COLLECT_REST_FACTOR))
            continue;
        g_autoptr(Arena) arena = arena_new();
        int64_t started_us = clock_now_us();
        size_t count = 0;
        Atlas__SiteStatus **sites = sites_list(manager->sites, &count, arena);
        for (size_t i = 0; i < count; i++)
            leftovers_collect(manager, sites[i], true, NULL, NULL);
        ended_us = clock_now_us();
        took_us = ended_us - started_us;
    }
    return NULL;
}

void maintenance_start(Manager *manager)
{
    process_start_thread("sealer", run_sealing, manager);
    process_start_thread("scrubber", run_rounds, manager);
    process_start_thread("collector", run_collecting, manager);
}
