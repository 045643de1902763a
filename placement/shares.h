/* JRAP for jobs: the sites, and the share of the bytes for each, that finish soonest. Pure functions: no I/O,
 * no clock.
 *
 * A site stores each slice as it arrives, and analyses its share when that is there and its earlier work is
 * done. So for a share of x bytes it finishes after
 *
 *   max((backlog + x) / store rate, busy) + x / compute rate
 *
 * and a job with the last of its sites. These are equations 1 to 9 of iStore, with queues. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum {
    MAX_BETA = 64
};

/* What one site can do for one job. Rates are bytes a second. */
typedef struct {
    double free_bytes; /* 0 if it may not be sent any */
    double backlog_bytes;
    double store_rate;   /* the slower of its link and its storage; above 0 */
    double compute_rate; /* 0 if it may not run the app, and INFINITY if there is none */
    double busy_seconds; /* until it has done the analysis that it has been given */
    double link_rate;    /* for sending what it holds; above 0 */
    double held_bytes;   /* of the input of an analysis */
} Offer;

typedef struct {
    size_t count;
    size_t sites[MAX_BETA]; /* indexes of offers */
    double bytes[MAX_BETA];
    double seconds;
} Division;

double shares_store_seconds(const Offer *offer, double bytes);
double shares_seconds(const Offer *offer, double bytes);

/* The most that a site can store and analyse within `seconds`. */
double shares_capacity(const Offer *offer, double seconds);

/* Divides `bytes` among just `beta` sites, each of which gets `least_bytes` or more, so that the last
 * finishes soonest. Returns false if no sites have the room. */
bool shares_divide(const Offer *offers, size_t count, double bytes, size_t beta, double least_bytes,
                   Division *division);

/* Keeps in `best`, largest first, the `limit` largest of the values that it is given in turn. */
static inline void shares_rank(Division *best, size_t limit, size_t site, double value)
{
    if (best->count == limit && (!limit || value <= best->bytes[limit - 1]))
        return;
    size_t at = best->count < limit ? best->count++ : limit - 1;
    for (; at && best->bytes[at - 1] < value; at--) {
        best->bytes[at] = best->bytes[at - 1];
        best->sites[at] = best->sites[at - 1];
    }
    best->bytes[at] = value;
    best->sites[at] = site;
}

/* The least time at which `is_enough` holds, given that it then goes on holding, or INFINITY. */
double shares_soonest(bool (*is_enough)(double seconds, void *context), void *context);
