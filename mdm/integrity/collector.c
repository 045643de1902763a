#include "mdm/integrity/collector.h"

#include "mdm/integrity/leftovers.h"
#include "mdm/sites/sites.h"

#define SETTING_POLL_US SECOND_US

enum {
    /* It rests this many times as long as listing the sites took. */
    REST_FACTOR = 100
};

typedef struct {
    Manager *manager;
    Worker *worker;
    int64_t ended_us;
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
    for (size_t i = 0; i < count; i++)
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
                    workers_now_us(manager->workers)};
    worker_start(collector->worker, 0);
}
