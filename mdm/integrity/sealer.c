#include "mdm/integrity/sealer.h"

#include "mdm/catalog/checksums.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/sites/sites.h"

#define QUIET_NS (30 * SECOND_NS)
#define INTERVAL_US (5 * SECOND_US)

typedef struct {
    Manager *manager;
    uint64_t after; /* the last object of the previous page, or 0 between rounds */
} Sealer;

static void choose(Manager *manager, const ObjectInfo *object, GArray *checks)
{
    (void)manager;
    if (object->live_count)
        replica_checks_add(checks, object, object->live, CHECK_SEAL);
}

static int64_t seal_page(void *context)
{
    Sealer *sealer = context;
    Manager *manager = sealer->manager;
    int64_t before_ns = MAX(workers_wall_ns(manager->workers) - QUIET_NS, sites_last_restart(manager->sites));
    g_autoptr(GArray) page =
        checksums_list_unsealed(manager->catalog, sealer->after, before_ns, CHECK_PAGE_OBJECTS);
    sealer->after = replica_checks_run_page(manager, page, choose, 0);
    return sealer->after ? 0 : INTERVAL_US;
}

void sealer_start(Manager *manager)
{
    Sealer *sealer = g_memdup2(&(Sealer){.manager = manager}, sizeof(Sealer));
    worker_start(worker_new(manager->workers, "sealer", (Pacing){0}, seal_page, sealer), INTERVAL_US);
}
