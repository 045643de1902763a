/* Manager.Rebalance. Chunks, adopted files and kept replicas stay where they are, and no file leaves its
 * `sites` policy. A metered site gets only files whose policy names it. */
#include "mdm/service/handlers.h"

#include "base/error.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/replicas.h"
#include "mdm/integrity/reaper.h"
#include "mdm/replication/chunk_distribution.h"
#include "mdm/replication/move_batch.h"
#include "mdm/sites/sites.h"
#include "placement/balance.h"

typedef struct {
    uint64_t object;
    uint32_t from, to;
} Shift;

typedef struct {
    Atlas__SiteStatus **sites; /* those that take part */
    Load *loads;
    size_t count;
    GArray *list;
    GHashTable *shifts; /* by object */
    Arena *arena;
} Plan;

static size_t index_of(const Plan *plan, uint32_t site)
{
    size_t i = 0;
    while (i < plan->count && plan->sites[i]->id != site)
        i++;
    return i;
}

static void weigh(Store *store, Plan *plan)
{
    plan->loads = arena_alloc(plan->arena, plan->count * sizeof(Load));
    uint32_t *ids = arena_alloc(plan->arena, plan->count * sizeof(uint32_t));
    double *used_bytes = arena_alloc(plan->arena, plan->count * sizeof(double));
    for (size_t i = 0; i < plan->count; i++)
        ids[i] = plan->sites[i]->id;
    replicas_add_up_bytes(store, ids, used_bytes, plan->count);
    for (size_t i = 0; i < plan->count; i++) {
        unsigned sharing = 0;
        for (size_t other = 0; other < plan->count; other++)
            sharing += other == i || (*plan->sites[i]->report->filesystem &&
                                      g_str_equal(plan->sites[i]->report->filesystem,
                                                  plan->sites[other]->report->filesystem));
        plan->loads[i].used_bytes = used_bytes[i];
        plan->loads[i].free_bytes = plan->sites[i]->resources->free_bytes / sharing;
    }
    balance_weigh(plan->loads, plan->count);
}

static void consider(Store *store, Plan *plan, uint64_t id)
{
    g_autoptr(Arena) arena = arena_new();
    ObjectInfo object;
    if (!objects_load(store, id, &object, arena) || object.being_written)
        return;
    Policy policy = policies_of_file(store, object.ino, arena);
    size_t allowed_count = 0;
    const uint32_t *allowed = policies_sites(store, &policy, &allowed_count, arena);
    KeptSites kept = policies_kept_sites(store, &policy, arena);
    bool *eligible = arena_alloc(arena, plan->count * sizeof(bool));
    for (size_t i = 0; i < plan->count; i++)
        eligible[i] = plan->sites[i]->state == ATLAS__SITE_STATE__UP &&
                      !objects_replica_on(&object, plan->sites[i]->id) &&
                      (allowed_count ? ids_contain(allowed, allowed_count, plan->sites[i]->id)
                                     : !plan->sites[i]->metered);
    for (size_t i = 0; i < object.live_count; i++) {
        size_t from = index_of(plan, object.live[i].site);
        ptrdiff_t to =
            from < plan->count && !object.live[i].adopted && object.live[i].site != object.home_site &&
                    !ids_contain(kept.ids, kept.count, object.live[i].site)
                ? balance_move(plan->loads, eligible, plan->count, from, (double)object.stored_bytes)
                : -1;
        if (to >= 0) {
            g_hash_table_add(plan->shifts,
                             arena_copy(plan->arena, &(Shift){id, object.live[i].site, plan->sites[to]->id},
                                        sizeof(Shift)));
            object_list_add(plan->list, id, object.size);
            return;
        }
    }
}

/* The largest first, so that few move and the small ones make up the difference. */
static bool make_plan(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    Plan *plan = context;
    weigh(store, plan);
    g_autoptr(GArray) objects = object_list_new();
    object_list_add_by_size(store, objects);
    for (unsigned i = 0; i < objects->len; i++)
        consider(store, plan, g_array_index(objects, Listed, i).object);
    geo_placement_list(store, plan->list);
    return true;
}

static bool goal_shift(const Situation *situation, Step *step, GError **error)
{
    if (situation->object->chunk)
        return goal_disperse(situation, step, error);
    const Shift *shift =
        g_hash_table_lookup(((const Plan *)situation->orders->context)->shifts, &situation->object->id);
    const ReplicaInfo *from = objects_replica_on(situation->object, shift->from);
    if (!from || objects_replica_on(situation->object, shift->to))
        return true;
    *step = (Step){.to = shift->to, .drop = from->tag};
    return !situation->move->avoid_count || fail(error, EIO, "it could not be copied");
}

bool handle_rebalance(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(Tasks) tasks = tasks_new(call);
    g_autoptr(GArray) list = object_list_new();
    g_autoptr(GHashTable) shifts = g_hash_table_new(g_int64_hash, g_int64_equal);
    Plan plan = {.list = list, .shifts = shifts, .arena = call->arena};
    leases_flush(manager->leases, true);
    reaper_await(manager->reaper);
    size_t count = 0;
    Atlas__SiteStatus **sites = sites_list(manager->sites, &count, call->arena);
    for (size_t i = 0; i < count; i++) {
        if ((sites[i]->state == ATLAS__SITE_STATE__UP || sites[i]->state == ATLAS__SITE_STATE__FULL) &&
            sites_measure(manager->sites, sites[i]->id, false, NULL))
            ARENA_APPEND(call->arena, plan.sites, plan.count,
                         sites_get(manager->sites, sites[i]->id, call->arena));
        else
            tasks_note(tasks, "site %s takes no part: %s", sites[i]->name, sites[i]->report->problem);
    }
    Orders orders = {.goal = goal_shift,
                     .context = &plan,
                     .rate = ((const Atlas__RebalanceRequest *)call->request)->rate,
                     .purpose = "rebalance"};
    if (!catalog_read(manager->catalog, make_plan, &plan, error) ||
        !move_batch_run_all(tasks, list, &orders, error))
        return false;
    reaper_await(manager->reaper);
    return tasks_finish(tasks, "object", "could not be moved", error);
}
