/* Which figure stands for the link between a site and whoever holds or wants some bytes. Pure functions: no
 * I/O, no clock. */
#pragma once

#include "placement/jrap.h"

#include <math.h>

/* Where a figure came from. Each takes precedence over those before it. */
typedef enum {
    LINK_GUESSED, /* from the links of its two ends to the manager */
    LINK_PROBED,
    LINK_TRANSFERS,
    LINK_LOCAL, /* both ends are on one machine */
    LINK_SET    /* by an admin, for every link of the site */
} LinkOrigin;

typedef struct {
    LinkOrigin origin;
    double rate; /* bytes a second; INFINITY for a local one */
    double round_trip_seconds;
    bool local; /* even if an admin has set its rate */
} Link;

#define LINK_NONE_TO_CROSS ((Link){.origin = LINK_LOCAL, .rate = INFINITY, .local = true})

const char *link_origin_name(LinkOrigin origin);

/* `known` is what has been found out about the pair, and LINK_GUESSED if that includes no rate. `site` is the
 * site's link to the manager, or what an admin has set. `own_rate` is that of the other end's link to the
 * manager, or 0 if it is not known. */
Link link_resolve(Link known, Link site, double own_rate);

/* Puts the candidate at the far end of the link. A metered site is no last resort for its own machine. */
void link_apply(Link link, Candidate *candidate);

/* Bytes a second at which JRAP_ASSUMED_BYTES cross the link, counting its round trip. */
double link_effective_rate(Link link);
