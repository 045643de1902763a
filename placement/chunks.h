/* Where a chunk's replicas go, after ATLAS (section 2.2): the first are dealt out, so that one place over a
 * long time is read from many sites at once, and the further ones gather, so that it can also be analysed on
 * one. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Which of `count` sites gets the first replica. It differs for the next cell, and for the next segment. */
size_t chunk_deal(uint64_t ino, uint64_t segment, const char *cell, size_t count);

typedef struct {
    uint32_t site;
    uint64_t chunks; /* of the same cell, that it has already */
} Gathering;

/* Which gets a further one: that with the most of the cell, and among equals always the same for one cell. */
size_t chunk_gather(const Gathering *sites, size_t count, const char *cell);
