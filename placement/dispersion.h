/* Controlled dispersion, after Galileo. The start of a chunk's geohash picks a group: cells go to the groups
 * in turn, so any large region is shared evenly. SHA-1 of its time and features picks one of 65,536 virtual
 * nodes, and each of those belongs to the site of the group that wins a draw weighted by capacity. A site's
 * draws depend on its own name alone, so one that joins a group takes its share from the others, and nothing
 * else moves. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define DISPERSION_MAX_PRECISION 6

typedef struct {
    const char *name, *group;
    double capacity;
} Disperser;

typedef struct {
    const char *cell; /* "" for rows with no position */
    int64_t time_min, time_max;
    const void *features;
    size_t feature_bytes;
} Dispersed;

typedef struct Dispersion Dispersion;

/* The sites must outlive it. */
Dispersion *dispersion_new(const Disperser *sites, size_t count, unsigned precision);
void dispersion_free(Dispersion *dispersion);

/* Sets `order` to the indexes of the first `wanted` sites that should hold it: those of its group, and then
 * of the next groups. `wanted` is at most their count. */
void dispersion_rank(const Dispersion *dispersion, const Dispersed *item, size_t *order, size_t wanted);
