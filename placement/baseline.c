#include "placement/baseline.h"

#include <glib.h>
#include <math.h>

typedef struct {
    size_t site;
    double seconds;
} Ranked;

static int soonest_first(const void *a, const void *b)
{
    const Ranked *first = a;
    const Ranked *second = b;
    if (first->seconds != second->seconds)
        return first->seconds < second->seconds ? -1 : 1;
    return first->site < second->site ? -1 : 1;
}

/* Returns the place of the last site that lacked the room for its share, or the count if none did. */
static size_t allocate(const Offer *offers, double bytes, Division *division)
{
    bool full[MAX_BETA] = {false};
    size_t victim = division->count;
    for (bool again = true; again;) {
        double left = bytes;
        double speed = 0;
        for (size_t i = 0; i < division->count; i++) {
            left -= full[i] ? division->bytes[i] : 0;
            speed += full[i] ? 0 : 1 / shares_seconds(&offers[division->sites[i]], bytes);
        }
        again = false;
        division->seconds = speed > 0 ? 0 : INFINITY;
        for (size_t i = 0; i < division->count; i++) {
            const Offer *offer = &offers[division->sites[i]];
            if (!full[i])
                division->bytes[i] = left / shares_seconds(offer, bytes) / speed;
            if (division->bytes[i] > offer->free_bytes) {
                division->bytes[i] = offer->free_bytes;
                again = full[i] = true;
                victim = i;
            }
            division->seconds = fmax(division->seconds, shares_seconds(offer, division->bytes[i]));
        }
    }
    return victim;
}

bool baseline_divide(const Offer *offers, size_t count, double bytes, size_t beta, Division *division)
{
    g_autofree Ranked *ranked = g_new(Ranked, count + 1);
    size_t usable = 0;
    for (size_t i = 0; i < count; i++)
        if (offers[i].free_bytes > 0 && offers[i].compute_rate > 0)
            ranked[usable++] = (Ranked){i, shares_seconds(&offers[i], bytes)};
    if (usable < beta)
        return false;
    qsort(ranked, usable, sizeof(Ranked), soonest_first);
    for (division->count = 0; division->count < beta; division->count++)
        division->sites[division->count] = ranked[division->count].site;
    size_t victim = allocate(offers, bytes, division);
    for (size_t next = beta; victim < beta && next < usable; next++) {
        Division other = *division;
        other.sites[victim] = ranked[next].site;
        victim = allocate(offers, bytes, &other);
        if (other.seconds >= division->seconds && isfinite(division->seconds))
            break;
        *division = other;
    }
    return isfinite(division->seconds);
}
