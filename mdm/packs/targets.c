#include "mdm/packs/targets.h"

#include "base/error.h"
#include "base/paths.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    MAX_TRIED = 2 * POLICY_MAX_REPLICAS
};

typedef struct {
    const Targets *targets;
    uint32_t tried[MAX_TRIED];
    size_t tried_count;
    uint32_t site;
} Search;

void targets_want_like(Targets *targets, const ObjectInfo *object)
{
    const ReplicaInfo *replicas = object->live_count ? object->live : object->damaged;
    size_t count = object->live_count ? object->live_count : object->damaged_count;
    for (size_t i = 0; i < MIN(count, POLICY_MAX_REPLICAS); i++)
        targets->wanted[i] = replicas[i].site;
}

static bool choose_site(Store *store, void *context, GError **error)
{
    Search *search = context;
    const Targets *targets = search->targets;
    Manager *manager = targets->rewrite->manager;
    for (size_t i = 0; i < POLICY_MAX_REPLICAS; i++) {
        search->site = targets->wanted[i];
        if (sites_is_up(manager->sites, search->site) &&
            !ids_contain(search->tried, search->tried_count, search->site))
            return true;
    }
    if (targets->only_wanted)
        return fail(error, EIO, "a site that it lies on takes no new data");
    SiteChoice choice = {.ino = targets->like,
                         .size = MAX(targets->bytes, 1),
                         .avoid = search->tried,
                         .avoid_count = search->tried_count};
    search->site = site_choice_best(manager, store, &choice, targets->rewrite->arena, error);
    return search->site;
}

static bool record(const Targets *targets, Target *target, GError **error)
{
    uint32_t tag = targets->pack ? replica_new_pack_tag() : replica_new_tag();
    target->replicas = arena_alloc(targets->rewrite->arena, targets->object_count * sizeof(PendingReplica));
    for (size_t i = 0; i < targets->object_count; i++)
        target->replicas[i].row = (NewReplica){.id = {targets->first_object + i, tag}, .site = target->site};
    return rewrite_record(targets->rewrite, target->replicas, targets->object_count, error);
}

bool targets_fill(Targets *targets, GError **error)
{
    Rewrite *rewrite = targets->rewrite;
    targets->first_object = rewrite_take_ids(rewrite, targets->object_count, error);
    if (!targets->first_object)
        return false;
    Search search = {.targets = targets};
    g_autoptr(GError) refusal = NULL;
    while (targets->written_count < CLAMP(targets->copies, 1, POLICY_MAX_REPLICAS)) {
        /* Why a site refused says more than that none is left. */
        if (search.tried_count == MAX_TRIED ||
            !catalog_read(rewrite->manager->catalog, choose_site, &search, refusal ? NULL : &refusal))
            return error_move(error, &refusal);
        Target target = {.site = search.site};
        if (!record(targets, &target, error))
            return false;
        search.tried[search.tried_count++] = target.site;
        sites_add_backlog(rewrite->manager->sites, target.site, targets->bytes);
        if (!targets->write(rewrite->context, &target, refusal ? NULL : &refusal))
            continue;
        if (!target.outcomes)
            break;
        for (size_t i = 0; i < targets->object_count; i++)
            target.replicas[i].mtime_ns = target.outcomes[i]->mtime_ns;
        targets->written[targets->written_count++] = target;
    }
    return true;
}

const Atlas__Sealed *targets_failure(const Targets *targets, size_t index)
{
    for (const Target *target = targets->written; target < targets->written + targets->written_count;
         target++)
        if (target->outcomes[index]->code)
            return target->outcomes[index];
    return NULL;
}

bool targets_activate(const Targets *targets, Store *store, size_t index, GError **error)
{
    g_assert(targets->written_count && index < targets->object_count);
    for (size_t i = 0; i < targets->written_count; i++)
        if (!rewrite_activate(targets->rewrite, store, &targets->written[i].replicas[index], error))
            return false;
    return true;
}
