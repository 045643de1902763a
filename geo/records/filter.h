/* Making a piece of a view, on all processors, from chunks and from files as they were written. */
#pragma once

#include "base/io.h"
#include "geo/records/blocks.h"
#include "geo/records/output.h"

/* Rows that are merged together with those that other sites have under the same number. */
typedef struct {
    uint32_t number;    /* Greater than that of the unit before. */
    const Table *table; /* One of those that the output was made from. */
    /* Either chunks of one segment, which have `chunk_bytes` together, */
    const char *const *chunks;
    size_t chunk_count;
    uint64_t chunk_bytes;
    /* or, unless this is NULL, some of a file. */
    const void *file;
    TextRange range;
} FilterUnit;

/* The functions may be called on any thread, and `open_chunk` on several at once. */
typedef struct {
    const char *terms;
    const char *const *shapes; /* For each term `within`, from shapes_read(). */
    size_t shape_count;
    const Output *output;
    const FilterUnit *units;
    size_t unit_count;
    bool compress;
    bool dry;           /* Reads no rows of chunks, and only counts the bytes. */
    size_t block_bytes; /* Of a scan; 0 for the usual size. */
    /* The descriptors that these give are closed for them. */
    int (*open_chunk)(const char *name, void *context, GError **error);
    bool (*open_file)(const void *file, Input *input, void *context, GError **error);
    ByteSink sink;
    void *context;
} Filtering;

/* Fails only as the sink does. A unit's own failure goes into the piece: EINVAL, naming the line, at a row
 * that cannot be read without guessing; EBADMSG, ENOTSUP or ESTALE for a chunk that is damaged, newer, or of
 * another table. */
bool filter_run(const Filtering *filtering, GError **error);
