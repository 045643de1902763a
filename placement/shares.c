/* Divides a job's bytes among sites so that the last of them finishes soonest.
 *
 * What a site can do grows with the time allowed, so the best sites for a deadline are those that can do
 * most by then. If they can do the whole job, the deadline moves forward to when they would finish, and
 * the sites are chosen again. Once the best sites cannot beat the deadline, no others can, so the last
 * division is optimal. */
#include "placement/shares.h"

#include <math.h>

#define SOONER (1 - 1e-9)
#define NEVER_SECONDS 1e30

enum {
    HALVINGS = 64
};

double shares_store_seconds(const Offer *offer, double bytes)
{
    return (offer->backlog_bytes + bytes) / offer->store_rate;
}

double shares_seconds(const Offer *offer, double bytes)
{
    return fmax(shares_store_seconds(offer, bytes), offer->busy_seconds) + bytes / offer->compute_rate;
}

double shares_capacity(const Offer *offer, double seconds)
{
    if (offer->compute_rate <= 0 || seconds <= offer->busy_seconds)
        return 0;
    double stored =
        (seconds * offer->store_rate - offer->backlog_bytes) / (1 + offer->store_rate / offer->compute_rate);
    double analysed = (seconds - offer->busy_seconds) * offer->compute_rate;
    double most = stored < analysed ? stored : analysed;
    most = most < offer->free_bytes ? most : offer->free_bytes;
    return most > 0 ? most : 0;
}

double shares_soonest(bool (*is_enough)(double seconds, void *context), void *context)
{
    double early = 0;
    double late = 1;
    while (!is_enough(late, context)) {
        if (late > NEVER_SECONDS)
            return INFINITY;
        early = late;
        late *= 16;
    }
    for (int i = 0; i < HALVINGS; i++) {
        double middle = (early + late) / 2;
        *(is_enough(middle, context) ? &late : &early) = middle;
    }
    return late;
}

typedef struct {
    const Offer *offers;
    double bytes, least_bytes;
    Division *division;
} Filling;

/* Gives each of the chosen sites what it can do by then. */
static bool fill(double seconds, void *context)
{
    const Filling *filling = context;
    Division *division = filling->division;
    double total = 0;
    for (size_t i = 0; i < division->count; i++) {
        division->bytes[i] =
            fmax(shares_capacity(&filling->offers[division->sites[i]], seconds), filling->least_bytes);
        total += division->bytes[i];
    }
    return total >= filling->bytes;
}

static void fill_soonest(Filling *filling)
{
    Division *division = filling->division;
    fill(shares_soonest(fill, filling), filling);
    division->seconds = 0;
    for (size_t i = 0; i < division->count; i++)
        division->seconds =
            fmax(division->seconds, shares_seconds(&filling->offers[division->sites[i]], division->bytes[i]));
}

bool shares_divide(const Offer *offers, size_t count, double bytes, size_t beta, double least_bytes,
                   Division *division)
{
    *division = (Division){.seconds = NEVER_SECONDS};
    for (;;) {
        Division best = {0};
        for (size_t i = 0; i < count; i++) {
            double capacity = shares_capacity(&offers[i], division->seconds * SOONER);
            if (capacity > 0 && capacity >= least_bytes)
                shares_rank(&best, beta, i, capacity);
        }
        double total = 0;
        for (size_t i = 0; i < best.count; i++)
            total += best.bytes[i];
        if (best.count < beta || total < bytes)
            return division->count;
        fill_soonest(&(Filling){offers, bytes, least_bytes, &best});
        if (best.seconds >= division->seconds)
            return division->count;
        *division = best;
    }
}
