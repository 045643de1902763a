#include "mdm/replication/goals.h"

#include "base/error.h"
#include "mdm/catalog/chunks.h"
#include "mdm/catalog/inodes.h"
#include "mdm/catalog/policies.h"
#include "mdm/replication/chunk_distribution.h"
#include "mdm/sites/sites.h"
#include "placement/chunks.h"

enum {
    /* The latest chunks of a cell show where it lies. */
    CELL_SAMPLE = 64
};

/* What the policy asks for one object. */
typedef struct {
    Policy policy;
    KeptSites kept;
    size_t replicas;
} Wants;

/* A pack counts from when it was made, since its files may be of any age. */
static bool is_due_for_eviction(const Situation *situation, const Wants *wants)
{
    double after_s = policy_number(&wants->policy, POLICY_EVICT_AFTER);
    const ObjectInfo *object = situation->object;
    Attr file = {0};
    if (after_s == 0 || !wants->kept.count || wants->kept.incomplete || object->home_site ||
        (!object->pack && !inode_load(situation->store, object->ino, &file, NULL)))
        return false;
    double changed_s = (double)(object->pack ? object->changed_ns : file.mtime_ns) / SECOND_NS;
    return (double)workers_wall_ns(situation->manager->workers) / SECOND_NS - changed_s >= after_s;
}

static Wants wants_of(const Situation *situation)
{
    const ObjectInfo *object = situation->object;
    Wants wants = {.policy = policies_of_file(situation->store, object->ino, situation->arena)};
    wants.kept = policies_kept_sites(situation->store, &wants.policy, situation->arena);
    /* Neither a station's replica nor an adopted original gives way to those that are kept. */
    size_t fixed = wants.kept.count;
    for (const ReplicaInfo *replica = object->live; fixed && replica < object->live + object->live_count;
         replica++)
        fixed += (replica->adopted || replica->site == object->home_site) &&
                 !ids_contain(wants.kept.ids, wants.kept.count, replica->site) &&
                 sites_standing(situation->manager->sites, replica->site) != STANDING_LEAVING;
    size_t asked = (size_t)policy_number(&wants.policy, POLICY_REPLICAS);
    wants.replicas = is_due_for_eviction(situation, &wants) ? fixed : MAX(asked, fixed);
    return wants;
}

/* 0 if there is no site for it. */
static uint32_t gather_chunk(const Situation *situation, const SiteChoice *choice)
{
    Store *store = situation->store;
    size_t count = 0;
    const uint32_t *usable = site_choice_list(situation->manager, store, choice, &count, situation->arena);
    ChunkInfo chunk;
    if (!count || !chunks_load(store, situation->object->id, &chunk, situation->arena))
        return 0;
    g_autofree CellHolder *sites = g_new0(CellHolder, count);
    g_autoptr(GArray) holders = chunks_sites_of_cell(store, chunk.geohash, CELL_SAMPLE);
    for (size_t i = 0; i < count; i++) {
        sites[i].site = usable[i];
        for (unsigned at = 0; at < holders->len; at++)
            sites[i].chunks += g_array_index(holders, uint64_t, at) == usable[i];
    }
    return sites[chunk_further_site(sites, count, chunk.geohash)].site;
}

/* A site that has a stale replica is sent only what has changed. 0 if none of them can take it. */
static uint32_t find_stale_site(const Situation *situation, const SiteChoice *choice)
{
    const ObjectInfo *object = situation->object;
    if (!object->stale_count)
        return 0;
    size_t count = 0;
    const uint32_t *usable =
        site_choice_list(situation->manager, situation->store, choice, &count, situation->arena);
    for (size_t i = 0; i < object->stale_count; i++)
        if (ids_contain(usable, count, object->stale[i].site))
            return object->stale[i].site;
    return 0;
}

static uint32_t choose_among(const Situation *situation, const SiteChoice *choice, GError **error)
{
    bool chunk = situation->object->chunk;
    uint32_t site = chunk ? geo_placement_choose(situation, choice) : find_stale_site(situation, choice);
    site = chunk && !site ? gather_chunk(situation, choice) : site;
    return site ? site
                : site_choice_best(situation->manager, situation->store, choice, situation->arena, error);
}

/* Whether background work would have to wait for the site's hours. */
static bool is_closed(const Situation *situation, uint32_t site)
{
    return situation->orders->patient && !sites_is_open(situation->manager->sites, site);
}

static uint32_t choose_site(const Situation *situation, bool another, GError **error)
{
    const ObjectInfo *object = situation->object;
    uint32_t *avoid = NULL;
    size_t count = 0;
    for (size_t i = 0; i < situation->move->avoid_count; i++)
        ARENA_APPEND(situation->arena, avoid, count, situation->move->avoid[i]);
    for (size_t i = 0; another && i < object->live_count; i++)
        ARENA_APPEND(situation->arena, avoid, count, object->live[i].site);
    SiteChoice choice = {
        .ino = object->ino, .size = MAX(object->stored_bytes, 1), .avoid = avoid, .avoid_count = count};
    choice.from.site = object->live_count ? object->live->site : 0;
    uint32_t best = choose_among(situation, &choice, error);
    uint32_t site = best;
    while (site && is_closed(situation, site)) {
        ARENA_APPEND(situation->arena, avoid, choice.avoid_count, site);
        choice.avoid = avoid;
        site = choose_among(situation, &choice, NULL);
    }
    return site ? site : best;
}

static bool is_good(const Situation *situation, uint32_t site)
{
    return sites_standing(situation->manager->sites, site) == STANDING_GOOD;
}

/* A stand-in is a replica that was made because the one on another site was lost or damaged. */
static bool has_stand_in(const Situation *situation, uint32_t site)
{
    for (size_t i = 0; i < situation->object->live_count; i++) {
        const ReplicaInfo *replica = &situation->object->live[i];
        if (is_good(situation, replica->site) && replica->stands_for == site)
            return true;
    }
    return false;
}

/* The site that a further replica would stand in for, or 0. */
static uint32_t find_absent(const Situation *situation)
{
    const ObjectInfo *object = situation->object;
    for (size_t i = 0; i < object->live_count; i++) {
        const ReplicaInfo *replica = &object->live[i];
        if (is_good(situation, replica->site) || has_stand_in(situation, replica->site))
            continue;
        return replica->stands_for ? replica->stands_for : replica->site;
    }
    for (size_t i = 0; i < object->damaged_count; i++)
        if (!has_stand_in(situation, object->damaged[i].site))
            return object->damaged[i].site;
    return 0;
}

/* Why a replica would be given up, the best reason first. */
typedef enum {
    WORTH_RELIEVED,    /* a stand-in whose original is back */
    WORTH_UNREACHABLE, /* its site is away, lost or being drained */
    WORTH_MISPLACED,   /* the policy leaves its site out */
    WORTH_ORDINARY,
    WORTH_ADOPTED, /* giving it up would free nothing */
    WORTH_FIXED    /* it is a station's or is kept, and cannot be given up */
} Worth;

static Worth worth_of(const Situation *situation, const Wants *wants, const ReplicaInfo *replica,
                      const uint32_t *allowed, size_t count)
{
    bool in_policy = !count || ids_contain(allowed, count, replica->site);
    uint32_t original = replica->stands_for;
    if (replica->site == situation->object->home_site ||
        ids_contain(wants->kept.ids, wants->kept.count, replica->site))
        return WORTH_FIXED;
    if (replica->adopted && wants->kept.count)
        return WORTH_ADOPTED;
    /* Where the policy has come to name the stand-in's site and not the original's, the stand-in stays. */
    if (original && original != replica->site && objects_replica_on(situation->object, original) &&
        is_good(situation, original) && (!in_policy || !count || ids_contain(allowed, count, original)))
        return WORTH_RELIEVED;
    if (!is_good(situation, replica->site))
        return WORTH_UNREACHABLE;
    if (!in_policy)
        return has_stand_in(situation, replica->site) ? WORTH_RELIEVED : WORTH_MISPLACED;
    return replica->adopted ? WORTH_ADOPTED : WORTH_ORDINARY;
}

/* The one that is missed least, and among equals that on the site with the least room. */
static const ReplicaInfo *least_useful(const Situation *situation, const Wants *wants)
{
    size_t count = 0;
    const uint32_t *allowed = policies_sites(situation->store, &wants->policy, &count, situation->arena);
    const ReplicaInfo *worst = NULL;
    Worth least = WORTH_FIXED;
    double least_room = 0;
    for (size_t i = 0; i < situation->object->live_count; i++) {
        const ReplicaInfo *replica = &situation->object->live[i];
        Worth worth = worth_of(situation, wants, replica, allowed, count);
        const Atlas__SiteStatus *site = sites_get(situation->manager->sites, replica->site, situation->arena);
        double room = site ? site->resources->free_bytes : 0;
        if (!worst || worth < least || (worth == least && room < least_room)) {
            worst = replica;
            least = worth;
            least_room = room;
        }
    }
    g_assert(worst);
    return worst;
}

static bool check_target(const Situation *situation, uint32_t site, GError **error)
{
    const Atlas__SiteStatus *to = sites_get(situation->manager->sites, site, situation->arena);
    if (!sites_check_up(to, error))
        return false;
    if (to->resources->free_bytes <= 0 && to->n_overridden)
        return fail(error, ENOSPC, "site %s has no free space", to->name);
    return !ids_contain(situation->move->avoid, situation->move->avoid_count, site) ||
           fail(error, EIO, "site %s could not take it", to->name);
}

/* A kept site that lacks a replica and can take one, or 0. `why_not` is set if one cannot. */
static uint32_t find_kept_target(const Situation *situation, const Wants *wants, GError **why_not)
{
    uint32_t target = 0;
    for (size_t i = 0; i < wants->kept.count; i++) {
        uint32_t site = wants->kept.ids[i];
        if (!objects_replica_on(situation->object, site) &&
            check_target(situation, site, *why_not ? NULL : why_not) &&
            (!target || is_closed(situation, target)))
            target = site;
    }
    return target;
}

static bool is_safely_kept(const Situation *situation, const Wants *wants)
{
    bool safe = true;
    for (size_t i = 0; i < wants->kept.count; i++)
        safe &= objects_replica_on(situation->object, wants->kept.ids[i]) &&
                is_good(situation, wants->kept.ids[i]);
    return safe;
}

static bool correct_count(const Situation *situation, const Wants *wants, Step *step, GError **error)
{
    const ObjectInfo *object = situation->object;
    size_t wanted = wants->replicas;
    size_t counts[STANDING_LOST + 1] = {0};
    bool readable = false;
    for (size_t i = 0; i < object->live_count; i++) {
        Standing standing = sites_standing(situation->manager->sites, object->live[i].site);
        counts[standing]++;
        readable |= sites_serves(situation->manager->sites, object->live[i].site);
        step->drop = standing == STANDING_LEAVING ? object->live[i].tag : step->drop;
    }
    size_t good = counts[STANDING_GOOD];
    bool spent = object->stale_count || object->damaged_count;
    if (good >= wanted) {
        if (!step->drop && good > wanted && is_safely_kept(situation, wants))
            *step = (Step){.drop = least_useful(situation, wants)->tag, .relies_on = wants->kept};
        step->tidy = spent && !step->drop && object->checksum.len;
        return true;
    }
    /* With enough replicas on sites that may come back, what cannot be done now is no failure. */
    bool enough = !step->drop && object->live_count >= wanted;
    if (enough && (!readable || (situation->orders->patient && good + counts[STANDING_AWAY] >= wanted)))
        return true;
    g_autoptr(GError) cause = NULL;
    step->to = choose_site(situation, true, &cause);
    step->stands_for = step->drop ? 0 : find_absent(situation);
    if (step->to || enough)
        return true;
    if (error_is(cause, ENOSPC) && spent && good) {
        *step = (Step){.tidy = true};
        return true;
    }
    return fail(error, error_code(cause), "replicas=%zu needs one more site, but %s", wanted, cause->message);
}

bool goal_replicate(const Situation *situation, Step *step, GError **error)
{
    if (!objects_check_live(situation->object, error))
        return false;
    if (goal_bring_home(situation, step, NULL) && step->to)
        return true;
    Wants wants = wants_of(situation);
    g_autoptr(GError) unkept = NULL;
    step->to = find_kept_target(situation, &wants, &unkept);
    if (step->to)
        return true;
    if (!unkept)
        return correct_count(situation, &wants, step, error);
    /* A stale replica at the kept site will save bytes when it is back, so nothing is tidied until then. */
    if (correct_count(situation, &wants, step, NULL) && (step->to || step->drop))
        return true;
    return fail(error, error_code(unkept), "keep=%s, but %s", wants.policy.values[POLICY_KEEP],
                unkept->message);
}

static bool move_to(const Situation *situation, uint32_t site, Step *step, GError **error)
{
    const ObjectInfo *object = situation->object;
    if (objects_replica_on(object, site))
        return true;
    if (!objects_check_live(object, error) || !check_target(situation, site, error))
        return false;
    Wants wants = wants_of(situation);
    bool lacking = object->live_count < wants.replicas;
    *step = (Step){.to = site, .drop = lacking ? 0 : least_useful(situation, &wants)->tag};
    return true;
}

bool goal_bring_home(const Situation *situation, Step *step, GError **error)
{
    uint32_t site = situation->object->home_site;
    if (site && !move_to(situation, site, step, error))
        return false;
    step->drop = 0;
    return true;
}

bool goal_migrate(const Situation *situation, Step *step, GError **error)
{
    const Orders *orders = situation->orders;
    const ReplicaInfo *from = objects_replica_on(situation->object, orders->from_site);
    if (orders->from_site && !from)
        return true;
    if (!move_to(situation, orders->site, step, error))
        return false;
    step->drop = from && step->to ? from->tag : step->drop;
    return true;
}

bool goal_return(const Situation *situation, Step *step, GError **error)
{
    uint32_t site = situation->object->wanted_site;
    return !site || move_to(situation, site, step, error);
}

bool goal_copy_up(const Situation *situation, Step *step, GError **error)
{
    const ObjectInfo *object = situation->object;
    if (object->live_count != 1 || !object->live->borrowed)
        return true;
    *step = (Step){.to = choose_site(situation, false, error), .drop = object->live->tag};
    return step->to || fail_prefix(error, "an adopted file is copied before it is written");
}
