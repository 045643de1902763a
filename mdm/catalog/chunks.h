/* Organised files as rows of the catalog: what was detected in each, its segments, and their chunks. */
#pragma once

#include "geo/view.h"
#include "mdm/catalog/catalog.h"
#include "placement/policy.h"
#include "proto/ledger.pb-c.h"
#include "proto/site.pb-c.h"

/* The policy keys that bear on how a table is read. */
Atlas__Hints *chunks_hints(const Policy *policy, Arena *arena);

/* What is known of one file as a table. */
typedef struct {
    bool current;       /* it has been organised as it is, and under its present policy */
    bool undistributed; /* some chunks have yet to go to their sites */
    int code;           /* if current: 0, ENODATA if it is no table, or why it cannot be read */
    const char *message;
    ProtobufCBinaryData table; /* if not current, what its chunks were made by; empty for none */
    uint64_t chunk_count;
    int64_t time_min, time_max;
} Organization;

/* `hints` are packed. */
Organization chunks_look_up(Store *store, uint64_t ino, ProtobufCBinaryData hints, const char *name,
                            Arena *arena);

Atlas__Segment **chunks_segments(Store *store, uint64_t ino, size_t *count, Arena *arena);

/* Takes in what a site has made of a file: its chunks are live replicas on `site`, under `tag`. Fails with
 * ESTALE if the segments that it kept have been dropped meanwhile. */
bool chunks_record(Store *store, uint64_t ino, const Atlas__TableSource *source,
                   const Atlas__Organized *outcome, uint32_t site, uint32_t tag, GError **error);

/* The files that have been organised into at least `least_chunks`, as uint64_t. */
GArray *chunks_list_files(Store *store, uint64_t least_chunks);

/* Whether the file has been organised, whatever came of it and even if that is outdated. */
bool chunks_is_organized(Store *store, uint64_t ino);

/* Whether any file has a chunk. */
bool chunks_any(Store *store);

/* Whether the file is a canvas: a raster that holds its bricks itself. */
bool chunks_is_canvas(Store *store, uint64_t ino);

typedef struct {
    uint64_t object, size, segment;
    const char *geohash;
    GeoBox box;
    int64_t time_min, time_max;
    bool bricks;               /* it is a run of them */
    ProtobufCBinaryData graph; /* only from chunks_load() */
} ChunkInfo;

/* Returns false if the object is no chunk. */
bool chunks_load(Store *store, uint64_t object, ChunkInfo *chunk, Arena *arena);
/* All, or only those that have yet to go to their sites. */
ChunkInfo *chunks_of_file(Store *store, uint64_t ino, bool undistributed, size_t *count, Arena *arena);
uint64_t chunks_total_bytes(Store *store, uint64_t ino);

/* Records that a file's chunks have gone to their sites. */
bool chunks_end_distribution(Catalog *catalog, uint64_t ino, GError **error);

/* The site of each live replica of the `limit` newest chunks of a cell, as uint64_t. */
GArray *chunks_sites_of_cell(Store *store, const char *geohash, unsigned limit);

/* One replica of a chunk that a view may need. Those of one chunk, and the chunks of one segment, come
 * together. */
typedef struct {
    uint64_t segment, start, end, line;
    uint64_t object, size;
    GeoBox box;
    uint32_t site, tag;         /* 0 if it has no live replica */
    ProtobufCBinaryData path;   /* as stored; lasts only for the visit */
    int64_t time_min, time_max; /* only from chunks_list() */
} ChunkMatch;

void chunks_match(Store *store, uint64_t ino, const View *view,
                  void (*visit)(const ChunkMatch *match, void *context), void *context);

/* The same for every chunk of the file, without the bounds of its segment. */
void chunks_list(Store *store, uint64_t ino, void (*visit)(const ChunkMatch *match, void *context),
                 void *context);

/* Appends the file's segments that have chunks. */
void chunks_add_ledger_segments(Store *store, uint64_t ino, Atlas__LedgerEntry *entry, Arena *arena);
