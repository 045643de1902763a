/* Plans an analysis of stored data by searching for the earliest deadline that can be met.
 *
 * For a given deadline, each site keeps as much of its data as it can analyse by then, and sends the rest
 * to sites that have time to spare. A later deadline is never harder to meet, so binary search finds the
 * earliest.
 *
 * If the number of sites is limited, a site that holds data and is left out must send all of it. Each
 * holder is therefore tried as the slowest one to be left out. The holders that are slower still must take
 * part, and the remaining places go to the sites that can do most. */
#include "placement/analysis.h"

#include "base/portability.h"

#include <glib.h>
#include <math.h>

#define ROUNDING 1e-12

typedef struct {
    const Analysis *analysis;
    Portion *portions;
    size_t *holders; /* that can analyse, the slowest to send first */
    size_t holder_count;
} Search;

static double sending_seconds(const Offer *offer, double bytes)
{
    return bytes / offer->link_rate;
}

static double keepable(const Offer *offer, double seconds)
{
    return fmin(offer->held_bytes, fmax(seconds - offer->busy_seconds, 0) * offer->compute_rate);
}

double analysis_seconds(const Offer *offer, Portion portion, double sending_seconds)
{
    Offer after_its_own = *offer;
    after_its_own.busy_seconds += portion.kept_bytes / offer->compute_rate;
    if (portion.received_bytes <= 0)
        return portion.kept_bytes > 0 ? after_its_own.busy_seconds : 0;
    after_its_own.busy_seconds = fmax(after_its_own.busy_seconds, sending_seconds);
    return shares_seconds(&after_its_own, portion.received_bytes);
}

static Portion most_by(const Offer *offer, double seconds, double sent_seconds)
{
    if (offer->compute_rate <= 0)
        return (Portion){0};
    Offer after_its_own = *offer;
    after_its_own.busy_seconds =
        fmax(offer->busy_seconds + offer->held_bytes / offer->compute_rate, sent_seconds);
    return (Portion){keepable(offer, seconds), shares_capacity(&after_its_own, seconds)};
}

/* Empties the portions of all but the first `certain` holders and the best of the others. */
static void keep_to_beta(const Search *search, size_t certain)
{
    const Analysis *analysis = search->analysis;
    g_autofree Portion *all = g_memdup2(search->portions, analysis->count * sizeof(Portion));
    memset(search->portions, 0, analysis->count * sizeof(Portion));
    for (size_t i = 0; i < certain; i++) {
        search->portions[search->holders[i]] = all[search->holders[i]];
        all[search->holders[i]] = (Portion){0};
    }
    Division best = {0};
    for (size_t i = 0; i < analysis->count; i++)
        if (all[i].kept_bytes + all[i].received_bytes > 0)
            shares_rank(&best, analysis->beta - certain, i, all[i].kept_bytes + all[i].received_bytes);
    for (size_t i = 0; i < best.count; i++)
        search->portions[best.sites[i]] = all[best.sites[i]];
}

static bool try_with(const Search *search, size_t certain, double seconds)
{
    const Analysis *analysis = search->analysis;
    const Offer *offers = analysis->offers;
    double sent_seconds = 0;
    if (certain < search->holder_count) {
        const Offer *left_out = &offers[search->holders[certain]];
        sent_seconds = sending_seconds(left_out, left_out->held_bytes);
    }
    for (const Offer *offer = offers; offer < offers + analysis->count; offer++)
        sent_seconds =
            fmax(sent_seconds, sending_seconds(offer, offer->held_bytes - keepable(offer, seconds)));
    for (size_t i = 0; i < analysis->count; i++)
        search->portions[i] = most_by(&offers[i], seconds, analysis->setup_seconds + sent_seconds);
    if (analysis->beta)
        keep_to_beta(search, certain);
    double excess = 0;
    double room = 0;
    for (size_t i = 0; i < analysis->count; i++) {
        excess += offers[i].held_bytes - search->portions[i].kept_bytes;
        room += search->portions[i].received_bytes;
    }
    for (size_t i = 0; room > 0 && i < analysis->count; i++)
        search->portions[i].received_bytes *= excess / room;
    return excess <= room * (1 + ROUNDING);
}

static bool is_enough(double seconds, void *context)
{
    const Search *search = context;
    size_t beta = search->analysis->beta;
    size_t most = beta ? MIN(beta, search->holder_count) : search->holder_count;
    for (size_t certain = beta ? 0 : most; certain <= most; certain++)
        if (try_with(search, certain, seconds))
            return true;
    return false;
}

static int slowest_first(const void *a, const void *b, void *offers)
{
    const Offer *first = (const Offer *)offers + *(const size_t *)a;
    const Offer *second = (const Offer *)offers + *(const size_t *)b;
    double difference =
        sending_seconds(second, second->held_bytes) - sending_seconds(first, first->held_bytes);
    return (difference > 0) - (difference < 0);
}

double analysis_plan(const Analysis *analysis, Portion *portions)
{
    g_autofree size_t *holders = g_new(size_t, analysis->count + 1);
    Search search = {analysis, portions, holders, 0};
    for (size_t i = 0; i < analysis->count; i++)
        if (analysis->offers[i].held_bytes > 0 && analysis->offers[i].compute_rate > 0)
            holders[search.holder_count++] = i;
    sort_stably(holders, search.holder_count, sizeof(size_t), slowest_first, (void *)analysis->offers);
    double seconds = shares_soonest(is_enough, &search);
    if (isfinite(seconds))
        is_enough(seconds, &search);
    return seconds;
}

double analysis_plan_in_place(const Analysis *analysis, Portion *portions)
{
    double seconds = 0;
    size_t used = 0;
    for (size_t i = 0; i < analysis->count; i++) {
        portions[i] = (Portion){.kept_bytes = analysis->offers[i].held_bytes};
        used += portions[i].kept_bytes > 0;
        seconds = fmax(seconds, analysis_seconds(&analysis->offers[i], portions[i], 0));
    }
    return analysis->beta && used > analysis->beta ? INFINITY : seconds;
}

bool analysis_is_worth_moving(const Offer *idle, const Offer *busy, double bytes, double setup_seconds)
{
    double there = analysis_seconds(idle, (Portion){.received_bytes = bytes},
                                    setup_seconds + sending_seconds(busy, bytes));
    return there < analysis_seconds(busy, (Portion){.kept_bytes = busy->held_bytes}, 0);
}
