/* Choosing the site for each slice, by placement/analysis.h. Slices under one `sites` policy are planned
 * together. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "mdm/catalog/objects.h"
#include "mdm/sites/sites.h"
#include "placement/analysis.h"

#include <math.h>

/* Rates are not known well enough to move data for less. */
#define WORTHWHILE 0.9

typedef struct {
    Job *job;
    Arena *arena;
    const char *sites;
    GPtrArray *slices;
    Offers offers;
    GError *stranded; /* why some slice has no home */
} Round;

static double size_of(const Slice *slice)
{
    return (double)(slice->end - slice->start);
}

static void collect(Store *store, Round *round)
{
    Job *job = round->job;
    round->offers =
        offers_collect(job->jobs->manager, store, job_demand(job, round->sites, false), round->arena);
    for (size_t i = 0; i < round->offers.count; i++) {
        Offer *offer = &round->offers.offers[i];
        const Lane *lane = job_find_lane(job, round->offers.sites[i]->id);
        offer->busy_seconds = jobs_busy_seconds(job->jobs, round->offers.sites[i]->id, job);
        if (!lane || offer->compute_rate <= 0)
            continue;
        offer->busy_seconds += lane_seconds(lane);
        offer->compute_rate = clock_now_us() < lane->avoided_until_us ? 0 : lane_rate(lane);
        round->offers.reasons[i] = offer->compute_rate > 0 ? round->offers.reasons[i] : "it has just failed";
    }
}

/* Of the sites that have it, the one that would get to it soonest. */
static bool find_home(Store *store, Round *round, Slice *slice, GError **error)
{
    g_autoptr(Arena) scratch = arena_new();
    Sites *sites = round->job->jobs->manager->sites;
    ObjectInfo object = {0};
    uint64_t id = objects_at(store, slice->ino, slice->start);
    if (!objects_load(store, id ? id : objects_locate(store, slice->ino).object, &object, scratch))
        return fail(error, ESTALE, "it has been removed");
    Offer *best = NULL;
    double soonest = INFINITY;
    for (size_t i = 0; i < object.live_count; i++) {
        size_t index = offers_find(&round->offers, object.live[i].site);
        if (index == round->offers.count || !sites_serves(sites, object.live[i].site))
            continue;
        Offer *offer = &round->offers.offers[index];
        double seconds =
            analysis_seconds(offer, (Portion){.kept_bytes = offer->held_bytes + size_of(slice)}, 0);
        if (best && seconds >= soonest)
            continue;
        best = offer;
        soonest = seconds;
        slice->home = object.live[i].site;
    }
    if (best)
        best->held_bytes += size_of(slice);
    return best ||
           (objects_check_live(&object, error) && sites_check_serving(sites, object.live->site, error) &&
            fail(error, EIO, "its site has only just come back"));
}

/* Offers have one rate for each site, so those that have been measured from the site that holds most of the
 * input stand for all. That site sends as fast as the best of its links allows. */
static void use_measured_links(Round *round)
{
    Offers *offers = &round->offers;
    size_t holder = 0;
    for (size_t i = 0; i < offers->count; i++)
        holder = offers->offers[i].held_bytes > offers->offers[holder].held_bytes ? i : holder;
    if (!offers->count || offers->offers[holder].held_bytes <= 0)
        return;
    const Link *links =
        link_table_row(round->job->jobs->manager->sites, (Position){.site = offers->sites[holder]->id},
                       LINK_SEND, offers->sites, offers->count, round->arena);
    for (size_t i = 0; i < offers->count; i++) {
        if (links[i].origin != LINK_TRANSFERS)
            continue;
        offers->offers[i].store_rate = fmax(links[i].rate, 1);
        if (links[holder].origin != LINK_SET)
            offers->offers[holder].link_rate = fmax(offers->offers[holder].link_rate, links[i].rate);
    }
}

static bool find_homes(Round *round, GError **error)
{
    Catalog *catalog = round->job->jobs->manager->catalog;
    Store *store = catalog_begin_read(catalog);
    collect(store, round);
    unsigned kept = 0;
    for (unsigned i = 0; i < round->slices->len; i++) {
        Slice *slice = round->slices->pdata[i];
        g_autoptr(GError) cause = NULL;
        if (find_home(store, round, slice, &cause))
            round->slices->pdata[kept++] = slice;
        else if (!round->stranded)
            error_set(&round->stranded, error_code(cause), "%s: %s", slice->path, cause->message);
    }
    g_ptr_array_set_size(round->slices, (int)kept);
    use_measured_links(round);
    return catalog_end_read(catalog, store, error);
}

static double sending_seconds(const Offers *offers, const Portion *portions)
{
    double seconds = 0;
    for (size_t i = 0; i < offers->count; i++)
        seconds = fmax(seconds,
                       (offers->offers[i].held_bytes - portions[i].kept_bytes) / offers->offers[i].link_rate);
    return FETCH_SETUP_SECONDS + seconds;
}

/* Of the sites in the plan, the one that would finish it soonest beside what it has been given. */
static size_t choose(const Offers *offers, const Portion *plan, const Portion *given, const Slice *slice,
                     double sent_seconds)
{
    size_t home = offers_find(offers, slice->home);
    size_t best = offers->count;
    double soonest = INFINITY;
    sent_seconds = fmax(sent_seconds, FETCH_SETUP_SECONDS + size_of(slice) / offers->offers[home].link_rate);
    for (size_t i = 0; i < offers->count; i++) {
        Portion more = given[i];
        *(i == home ? &more.kept_bytes : &more.received_bytes) += size_of(slice);
        if ((i == home ? plan[i].kept_bytes : plan[i].received_bytes) <= 0)
            continue;
        double seconds = analysis_seconds(&offers->offers[i], more, sent_seconds);
        best = seconds < soonest ? i : best;
        soonest = fmin(seconds, soonest);
    }
    return best;
}

static void predict(const Round *round, const Portion *given)
{
    Atlas__Job *record = round->job->record;
    for (size_t i = 0; i < round->offers.count; i++) {
        if (given[i].kept_bytes + given[i].received_bytes <= 0)
            continue;
        Atlas__Share *share = job_lane(round->job, &round->offers, i)->share;
        share->planned_bytes += (uint64_t)(given[i].kept_bytes + given[i].received_bytes);
        share->planned_fetch_bytes += (uint64_t)given[i].received_bytes;
        share->predicted_seconds =
            analysis_seconds(&round->offers.offers[i], given[i], sending_seconds(&round->offers, given));
        record->predicted_seconds = fmax(record->predicted_seconds, share->predicted_seconds);
    }
}

/* Slices cannot be cut to the plan's portions, so each site first keeps those that fit. */
static void queue_slices(const Round *round, const Portion *plan, Portion *given)
{
    const Offers *offers = &round->offers;
    double sent_seconds = sending_seconds(offers, plan);
    for (int pass = 0; pass < 2; pass++) {
        for (unsigned i = 0; i < round->slices->len; i++) {
            Slice *slice = round->slices->pdata[i];
            size_t home = offers_find(offers, slice->home);
            bool fits = given[home].kept_bytes + size_of(slice) <= plan[home].kept_bytes;
            if (slice->state != SLICE_UNPLACED || (!pass && !fits))
                continue;
            size_t index = pass ? choose(offers, plan, given, slice, sent_seconds) : home;
            *(index == home ? &given[index].kept_bytes : &given[index].received_bytes) += size_of(slice);
            lane_push(job_lane(round->job, offers, index), slice);
        }
    }
}

static bool plan_round(Round *round, bool first, GError **error)
{
    const Offers *offers = &round->offers;
    size_t beta = round->job->record->spec->beta;
    if (!offers_check(offers, first ? beta : 0, error))
        return false;
    Analysis analysis = {offers->offers, offers->count, beta, FETCH_SETUP_SECONDS};
    Portion *moved = arena_alloc(round->arena, offers->count * sizeof(Portion));
    Portion *unmoved = arena_alloc(round->arena, offers->count * sizeof(Portion));
    Portion *given = arena_alloc(round->arena, offers->count * sizeof(Portion));
    double seconds = analysis_plan(&analysis, moved);
    if (!isfinite(seconds))
        return fail(error, EINVAL,
                    "the sites policy keeps some of the data from every site that may run the app");
    queue_slices(round, seconds < WORTHWHILE * analysis_plan_in_place(&analysis, unmoved) ? moved : unmoved,
                 given);
    if (first)
        predict(round, given);
    return true;
}

bool assign_slices(Job *job, bool first, GError **error)
{
    g_autoptr(GHashTable) tried = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GError) problem = NULL;
    for (const Slice *leader = job->slices; leader != job->slices + job->slice_count; leader++) {
        if (leader->state != SLICE_UNPLACED || !g_hash_table_add(tried, (char *)leader->sites))
            continue;
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GPtrArray) slices = g_ptr_array_new();
        g_autoptr(GError) cause = NULL;
        Round round = {.job = job, .arena = arena, .sites = leader->sites, .slices = slices};
        FOR_EACH_SLICE (job)
            if (slice->state == SLICE_UNPLACED && g_str_equal(slice->sites, round.sites))
                g_ptr_array_add(slices, slice);
        if (find_homes(&round, &cause) && slices->len)
            plan_round(&round, first, &cause);
        if (!problem)
            problem = round.stranded ? g_steal_pointer(&round.stranded) : g_steal_pointer(&cause);
        g_clear_error(&round.stranded);
    }
    job->unplaced = problem != NULL;
    return !problem || error_move(error, &problem);
}

void assign_arrived(Job *job, const Atlas__Range *range)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GPtrArray) slices = g_ptr_array_new();
    FOR_EACH_SLICE (job) {
        if (slice->state != SLICE_WAITING || slice->start < range->start || slice->end > range->end)
            continue;
        job_unplace(job, slice);
        g_ptr_array_add(slices, slice);
    }
    Round round = {.job = job, .arena = arena, .sites = "all", .slices = slices};
    bool surveyed = find_homes(&round, NULL);
    g_clear_error(&round.stranded);
    for (unsigned i = 0; surveyed && i < slices->len; i++) {
        size_t home = offers_find(&round.offers, ((Slice *)slices->pdata[i])->home);
        if (round.offers.offers[home].compute_rate > 0)
            lane_push(job_lane(job, &round.offers, home), slices->pdata[i]);
    }
}

static bool is_at_work(const Job *job, const Lane *lane)
{
    return lane->queue.length || lane->batches.length ||
           (job->record->state == JOB_STATE(STORING) && lane->share->store_seconds <= 0);
}

/* Gives the two offers the rate at which slices would go from site `from` to site `to`. */
static void use_link(const Round *round, size_t from, size_t to, Offer *sender, Offer *taker)
{
    const Offers *offers = &round->offers;
    Link link = link_table_get(round->job->jobs->manager->sites, (Position){.site = offers->sites[from]->id},
                               LINK_SEND, offers->sites[to]->id);
    bool measured = link.origin == LINK_TRANSFERS;
    bool capped = link_of_site(offers->sites[from]).origin == LINK_SET;
    sender->link_rate = measured && !capped ? fmax(link.rate, 1) : offers->offers[from].link_rate;
    taker->store_rate = measured ? fmax(link.rate, 1) : offers->offers[to].store_rate;
}

/* How many slices from the end of the lane's queue are worth moving to `idle`. With `all`, that is all or
 * none. */
static unsigned count_worth_moving(const Round *round, const Lane *lane, size_t idle, bool all)
{
    const Offers *offers = &round->offers;
    size_t own = offers_find(offers, lane->share->site);
    if (own == offers->count)
        return 0;
    Offer busy = offers->offers[own];
    busy.compute_rate = lane_rate(lane);
    busy.held_bytes = (double)lane->queued_bytes;
    busy.busy_seconds = fmax(busy.busy_seconds - busy.held_bytes / busy.compute_rate, 0);
    size_t priced = offers->count;
    Offer taker = offers->offers[idle];
    double bytes = 0;
    unsigned count = 0;
    for (const GList *item = lane->queue.tail; item; item = item->prev, count++) {
        const Slice *slice = item->data;
        size_t home = offers_find(offers, slice->home);
        if (home == offers->count || !g_str_equal(slice->sites, round->sites))
            break;
        bytes += size_of(slice);
        if (home != priced)
            use_link(round, home, idle, &busy, &taker);
        priced = home;
        if ((!all || !item->prev) && !analysis_is_worth_moving(&taker, &busy, bytes, FETCH_SETUP_SECONDS))
            break;
        busy.held_bytes -= all ? 0 : size_of(slice);
    }
    return all && count < lane->queue.length ? 0 : count;
}

static Lane *find_slowest(const Job *job, size_t *at_work)
{
    Lane *slowest = NULL;
    double latest = 0;
    for (unsigned i = 0; i < job->lanes->len; i++) {
        Lane *lane = job->lanes->pdata[i];
        double seconds = jobs_busy_seconds(job->jobs, lane->share->site, job) + lane_seconds(lane);
        *at_work += is_at_work(job, lane);
        slowest = lane->queue.length && seconds > latest ? lane : slowest;
        latest = lane == slowest ? seconds : latest;
    }
    return latest > FETCH_SETUP_SECONDS ? slowest : NULL;
}

void assign_to_idle(Job *job)
{
    size_t at_work = 0;
    Lane *slowest = find_slowest(job, &at_work);
    if (!slowest || job->record->spec->n_weights)
        return;
    g_autoptr(Arena) arena = arena_new();
    Round round = {.job = job, .arena = arena, .sites = ((Slice *)slowest->queue.tail->data)->sites};
    Store *store = catalog_begin_read(job->jobs->manager->catalog);
    collect(store, &round);
    if (!catalog_end_read(job->jobs->manager->catalog, store, NULL))
        return;
    /* With beta sites at work, another can only take the place of one. */
    bool all = job->record->spec->beta && at_work >= job->record->spec->beta;
    size_t best = 0;
    unsigned most = 0;
    for (size_t i = 0; i < round.offers.count; i++) {
        const Offer *offer = &round.offers.offers[i];
        if (offer->compute_rate <= 0 || offer->free_bytes <= 0 ||
            jobs_busy_seconds(job->jobs, round.offers.sites[i]->id, NULL) > 0)
            continue;
        unsigned count = count_worth_moving(&round, slowest, i, all);
        if (count > most || (count == most && offer->compute_rate > round.offers.offers[best].compute_rate)) {
            best = i;
            most = count;
        }
    }
    if (!most)
        return;
    Lane *lane = job_lane(job, &round.offers, best);
    while (most--)
        lane_push(lane, lane_take(slowest, true));
    job_note(job, "site %s is free, and takes over %" G_GUINT64_FORMAT " bytes from site %s",
             lane->share->name, lane->queued_bytes, slowest->share->name);
}
