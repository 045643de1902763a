#include "placement/jrap.h"

#include "base/clock.h"

#include <math.h>

/* A site that has not been timed yet ranks last, but can be used. */
static double at_least_one(double bandwidth)
{
    return fmax(bandwidth, 1);
}

static Verdict verdict_for(const Candidate *candidate, uint64_t size)
{
    if (!candidate->allowed)
        return VERDICT_NOT_ALLOWED;
    if (!candidate->up)
        return VERDICT_NOT_UP;
    return candidate->free_bytes >= at_least_one((double)size) ? VERDICT_ELIGIBLE : VERDICT_NO_ROOM;
}

Estimate jrap_estimate(const Candidate *candidate, uint64_t size)
{
    double bytes = candidate->backlog_bytes + (double)(size ? size : JRAP_ASSUMED_BYTES);
    Estimate estimate = {.verdict = verdict_for(candidate, size),
                         .transfer_seconds =
                             candidate->round_trip_seconds + bytes / at_least_one(candidate->link_bandwidth),
                         .store_seconds = bytes / at_least_one(candidate->storage_bandwidth)};
    estimate.completion_seconds = fmax(estimate.transfer_seconds, estimate.store_seconds);
    return estimate;
}

static ptrdiff_t soonest(const Candidate *candidates, size_t count, uint64_t size, bool last_resort)
{
    ptrdiff_t best = -1;
    double least = INFINITY;
    for (size_t i = 0; i < count; i++) {
        Estimate estimate = jrap_estimate(&candidates[i], size);
        if (candidates[i].last_resort != last_resort || estimate.verdict != VERDICT_ELIGIBLE ||
            estimate.completion_seconds > least)
            continue;
        if (best < 0 || estimate.completion_seconds < least ||
            candidates[i].free_bytes > candidates[best].free_bytes) {
            best = (ptrdiff_t)i;
            least = estimate.completion_seconds;
        }
    }
    return best;
}

static ptrdiff_t choose_among(const Candidate *candidates, size_t count, uint64_t size, bool last_resort)
{
    ptrdiff_t best = soonest(candidates, count, size ? size : JRAP_ASSUMED_BYTES, last_resort);
    return best < 0 && !size ? soonest(candidates, count, 0, last_resort) : best;
}

ptrdiff_t jrap_choose(const Candidate *candidates, size_t count, uint64_t size)
{
    ptrdiff_t best = choose_among(candidates, count, size, false);
    return best < 0 ? choose_among(candidates, count, size, true) : best;
}

double backlog_add(Backlog *backlog, double bytes, const Candidate *site, int64_t now_us)
{
    double rate = at_least_one(fmin(site->link_bandwidth, site->storage_bandwidth));
    double seconds = fmax((double)(now_us - backlog->at_us) / SECOND_US, 0);
    backlog->bytes = fmax(backlog->bytes - rate * seconds, 0) + bytes;
    backlog->at_us = now_us;
    return backlog->bytes;
}
