#include "mdm/integrity/scrubber.h"

#include "mdm/catalog/checksums.h"
#include "mdm/integrity/replica_check.h"

#define PAGE_INTERVAL_US SECOND_US
#define SETTING_POLL_US SECOND_US

typedef struct {
    Manager *manager;
    bool begun;
    uint64_t after;   /* the last object of the previous page, or 0 between rounds */
    int64_t ended_us; /* when that page was done */
} Scrubber;

static void choose(Manager *manager, const ObjectInfo *object, GArray *checks)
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
    scrubber->after = replica_checks_run_page(manager, page, choose,
                                              settings_amount(manager->settings, SETTING_SCRUB_RATE));
    scrubber->ended_us = workers_now_us(manager->workers);
    return 0;
}

void scrubber_start(Manager *manager)
{
    Scrubber *scrubber = g_new(Scrubber, 1);
    *scrubber = (Scrubber){.manager = manager, .ended_us = workers_now_us(manager->workers)};
    worker_start(worker_new(manager->workers, "scrubber", (Pacing){0}, scrub_page, scrubber), 0);
}
