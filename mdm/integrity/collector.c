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
    int64_t ended_us;
} Collector;

static int64_t collect(Worker *worker, void *context)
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
    worker_rest(worker, (clock_now_us() - started_us) * REST_FACTOR);
    return SETTING_POLL_US;
}

void collector_start(Manager *manager)
{
    Collector *collector =
        g_memdup2(&(Collector){manager, workers_now_us(manager->workers)}, sizeof(Collector));
    worker_start(worker_new(manager->workers, "collector", (Pacing){0}, collect, collector), 0);
}
