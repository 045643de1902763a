/* Cuts a file of records into chunks. docs/chunk-format.md describes them. */
#pragma once

#include "geo/records/summary.h"
#include "geo/records/table.h"

/* In bytes of rows, before compression. */
typedef struct {
    size_t segment_bytes; /* At most this, unless it is one row. Up to 256 MiB. */
    size_t chunk_bytes;   /* A cell with more than this, and than an eighth of its segment, is divided. */
    size_t stripe_bytes;  /* About this, or less in a small segment. Up to 1 MiB. */
} OrganizeSizes;

/* The sinks are called one at a time, in the file's order: a segment after its chunks. What they are given
 * lasts only for the call. Returning false, with `error` set, stops the work. */
typedef struct {
    const Table *table;
    const Input *input;
    const Segment *after; /* The last that is organised already, or NULL. */
    OrganizeSizes sizes;  /* Zeros for the usual ones. */
    /* NULL to make no chunks, and only count the rows. */
    bool (*take_chunk)(const ChunkSummary *summary, Span bytes, void *context, GError **error);
    bool (*take_segment)(const Segment *segment, void *context, GError **error);
    void *context;
    const char *index;    /* As in tracer.h. */
    unsigned cell_length; /* The fewest characters of a chunk's cell; 0 counts as 1. */
} Organizing;

/* Works on several segments at once, in memory that does not grow with the file. Every row lands in exactly
 * one chunk. Fails with EINVAL, naming the line, at the first row that cannot be read without guessing. */
bool records_organize(const Organizing *organizing, GError **error);
