#include "placement/links.h"

const char *link_origin_name(LinkOrigin origin)
{
    static const char *const names[] = {[LINK_GUESSED] = "guessed",
                                        [LINK_PROBED] = "probed",
                                        [LINK_TRANSFERS] = "transfers",
                                        [LINK_LOCAL] = "local",
                                        [LINK_SET] = "set"};
    return names[origin];
}

Link link_resolve(Link known, Link site, double own_rate)
{
    if (site.origin == LINK_SET)
        return (Link){.origin = LINK_SET, .rate = site.rate, .local = known.local};
    if (known.origin == LINK_GUESSED)
        known.rate = own_rate > 0 ? fmin(site.rate, own_rate) : site.rate;
    return known;
}

void link_apply(Link link, Candidate *candidate)
{
    candidate->link_bandwidth = link.rate;
    candidate->round_trip_seconds = link.round_trip_seconds;
    candidate->last_resort &= !link.local;
}

double link_effective_rate(Link link)
{
    double seconds = link.round_trip_seconds + (double)JRAP_ASSUMED_BYTES / fmax(link.rate, 1);
    return seconds > 0 ? (double)JRAP_ASSUMED_BYTES / seconds : INFINITY;
}
