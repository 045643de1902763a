#include "mdm/integrity/scrubber.h"

#include "mdm/catalog/checksums.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/sites/sites.h"

#define SEAL_QUIET_NS (30 * SECOND_NS)
#define SEAL_INTERVAL_US (5 * SECOND_US)
#define PAGE_INTERVAL_US SECOND_US
#define SETTING_POLL_US SECOND_US

enum {
    CHECK_PAGE_OBJECTS = 1024
};

typedef void (*ChooseChecks)(Manager *manager, const ObjectInfo *object, GArray *checks);

/* Has `choose` add the checks of each object in `page`, an array of uint64_t, that is not being written, and
 * runs them. Returns the last object, or 0 if there is none or the catalog cannot be read. What fails is left
 * for the next round, and for `atlasctl sync` and `scrub` to report. */
static uint64_t check_page(Manager *manager, const GArray *page, ChooseChecks choose, double rate)
{
    if (!page->len)
        return 0;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) checks = replica_checks_new();
    Store *store = catalog_begin_read(manager->catalog);
    for (unsigned i = 0; i < page->len; i++) {
        ObjectInfo object;
        if (objects_load(store, g_array_index(page, uint64_t, i), &object, arena) && !object.being_written)
            choose(manager, &object, checks);
    }
    if (!catalog_end_read(manager->catalog, store, NULL))
        return 0;
    replica_checks_run(manager, checks, rate);
    return g_array_index(page, uint64_t, page->len - 1);
}

typedef struct {
    Manager *manager;
    uint64_t after; /* the last object of the previous page, or 0 between rounds */
} Sealer;

static void choose_seal(Manager *manager G_GNUC_UNUSED, const ObjectInfo *object, GArray *checks)
{
    if (object->live_count)
        replica_checks_add(checks, object, object->live, CHECK_SEAL);
}

static int64_t seal_page(void *context)
{
    Sealer *sealer = context;
    Manager *manager = sealer->manager;
    int64_t before_ns =
        MAX(workers_wall_ns(manager->workers) - SEAL_QUIET_NS, sites_last_restart(manager->sites));
    g_autoptr(GArray) page =
        checksums_list_unsealed(manager->catalog, sealer->after, before_ns, CHECK_PAGE_OBJECTS);
    sealer->after = check_page(manager, page, choose_seal, 0);
    return sealer->after ? 0 : SEAL_INTERVAL_US;
}

void sealer_start(Manager *manager)
{
    Sealer *sealer = g_memdup2(&(Sealer){.manager = manager}, sizeof(Sealer));
    worker_start(worker_new(manager->workers, "sealer", (Pacing){0}, seal_page, sealer), SEAL_INTERVAL_US);
}

typedef struct {
    Manager *manager;
    bool begun;
    uint64_t after;   /* the last object of the previous page, or 0 between rounds */
    int64_t ended_us; /* when that page was done */
} Scrubber;

static void choose_scrub(Manager *manager, const ObjectInfo *object, GArray *checks)
{
    int64_t every_ns = settings_us(manager->settings, SETTING_SCRUB_EVERY) * (SECOND_NS / SECOND_US);
    unsigned first = checks->len;
    if (object->checksum.len || !object->live_count)
        replica_checks_add_all(checks, object, CHECK_STAT);
    for (unsigned i = first; every_ns && object->checksum.len && i < checks->len; i++) {
        ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        if (clock_wall_ns() - check->replica.verified_ns > every_ns)
            check->mode = CHECK_VERIFY;
    }
    /* A metered link is worth a checksum every `scrub_every`, but not a look every round. */
    for (unsigned i = checks->len; i-- > first;) {
        const ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        if (check->mode == CHECK_STAT && sites_is_metered(manager->sites, check->replica.site))
            g_array_remove_index(checks, i);
    }
}

static int64_t scrub_page(void *context)
{
    Scrubber *scrubber = context;
    Manager *manager = scrubber->manager;
    int64_t every_us = settings_us(manager->settings, SETTING_CHECK_EVERY);
    int64_t pause_us = scrubber->after ? MIN(every_us, PAGE_INTERVAL_US) : every_us;
    int64_t left_us = scrubber->ended_us + pause_us - workers_now_us(manager->workers);
    if (!every_us || left_us > 0)
        return every_us ? MIN(left_us, SETTING_POLL_US) : SETTING_POLL_US;
    /* If each start began with the first object, frequent restarts would keep it from the newest ones. */
    if (!scrubber->begun) {
        uint64_t first = checksums_least_recently_verified(manager->catalog);
        scrubber->after = first ? first - 1 : 0;
        scrubber->begun = true;
    }
    g_autoptr(GArray) page = checksums_list_objects(manager->catalog, scrubber->after, CHECK_PAGE_OBJECTS);
    scrubber->after =
        check_page(manager, page, choose_scrub, settings_amount(manager->settings, SETTING_SCRUB_RATE));
    scrubber->ended_us = workers_now_us(manager->workers);
    return 0;
}

void scrubber_start(Manager *manager)
{
    Scrubber *scrubber = g_new(Scrubber, 1);
    *scrubber = (Scrubber){.manager = manager, .ended_us = workers_now_us(manager->workers)};
    worker_start(worker_new(manager->workers, "scrubber", (Pacing){0}, scrub_page, scrubber), 0);
}
