/* Chooses the sites for a chunk's replicas, after ATLAS (section 2.2).
 *
 * First replicas go to the sites in rotation, so that a query for one place over a long time reads from
 * many sites at once. Further replicas of a cell go to the same site, so that the cell can also be
 * analysed there alone. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Which of `count` sites gets the first replica. It differs for the next cell, and for the next segment. */
size_t chunk_first_site(uint64_t ino, uint64_t segment, const char *cell, size_t count);

typedef struct {
    uint32_t site;
    uint64_t chunks; /* of the same cell, that it has already */
} CellHolder;

/* Which gets a further one: that with the most of the cell, and among equals always the same for one cell. */
size_t chunk_further_site(const CellHolder *sites, size_t count, const char *cell);
