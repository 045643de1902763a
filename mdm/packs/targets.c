#include "mdm/packs/targets.h"

#include "base/error.h"
#include "base/paths.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    MAX_TRIED = 2 * POLICY_MAX_REPLICAS
};

void targets_want_like(Targets *targets, const ObjectInfo *object)
{
    const ReplicaInfo *replicas = object->live_count ? object->live : object->damaged;
    size_t count = object->live_count ? object->live_count : object->damaged_count;
    for (size_t i = 0; i < MIN(count, POLICY_MAX_REPLICAS); i++)
        targets->wanted[i] = replicas[i].site;
}

/* Returns 0 on failure. */
static uint32_t choose_site(const Targets *targets, const uint32_t *tried, size_t tried_count, GError **error)
{
    Manager *manager = targets->rewrite->manager;
    for (const uint32_t *site = targets->wanted; site < targets->wanted + POLICY_MAX_REPLICAS; site++)
        if (sites_is_up(manager->sites, *site) && !ids_contain(tried, tried_count, *site))
            return *site;
    if (targets->only_wanted)
        return fail(error, EIO, "a site that it lies on takes no new data");
    SiteChoice choice = {
        .ino = targets->like, .size = MAX(targets->bytes, 1), .avoid = tried, .avoid_count = tried_count};
    Store *store = catalog_begin_read(manager->catalog);
    uint32_t site = site_choice_best(manager, store, &choice, targets->rewrite->arena, error);
    return catalog_end_read(manager->catalog, store, error) ? site : 0;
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
    uint32_t tried[MAX_TRIED] = {0};
    size_t tried_count = 0;
    g_autoptr(GError) refusal = NULL;
    while (targets->written_count < CLAMP(targets->copies, 1, POLICY_MAX_REPLICAS)) {
        /* Why a site refused says more than that none is left. */
        Target target = {0};
        if (tried_count < MAX_TRIED)
            target.site = choose_site(targets, tried, tried_count, refusal ? NULL : &refusal);
        if (!target.site)
            return error_move(error, &refusal);
        if (!record(targets, &target, error))
            return false;
        tried[tried_count++] = target.site;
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
