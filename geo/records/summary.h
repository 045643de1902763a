/* What the catalog knows of an organised file: enough to tell which of its parts a view needs. Times are
 * microseconds since 1970, inclusive; the least is above the greatest if no row has one. */
#pragma once

#include "geo/box.h"

#include <stdint.h>

#define TALLY_LINES 10

/* Rows of one kind: how many, and the lines of the first few. */
typedef struct {
    uint64_t count;
    uint64_t lines[TALLY_LINES];
} Tally;

static inline void tally_add(Tally *tally, uint64_t line)
{
    if (tally->count < TALLY_LINES)
        tally->lines[tally->count] = line;
    tally->count++;
}

/* A run of whole rows. Offsets are in the file's text: in UTF-8, once it is unpacked or rendered. */
typedef struct {
    uint64_t ordinal; /* From 0. */
    uint64_t start, end;
    uint64_t line, end_line;
    uint64_t checksum; /* Of that text. */
    uint64_t rows;
    Tally unplaced, untimed;
    Tally mended; /* Read as Windows-1252. */
    GeoBox box;
    int64_t time_min, time_max;
} Segment;

typedef struct {
    char geohash[13]; /* The cell of every point, or of the middle of every shape; "" for rows with no
                         position. */
    uint64_t segment; /* Its ordinal. */
    uint64_t rows;
    GeoBox box; /* Around all of every row. */
    int64_t time_min, time_max;
    size_t graph_bytes; /* The chunk ends in its paths, which take so many. */
} ChunkSummary;
