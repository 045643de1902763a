/* A run of bricks as an object, which never changes. Numbers are little-endian.
 *
 *   0   8     "ATLASBRK"
 *   8   4     format, 1
 *   12  4     the number of its first plane
 *   16  4     how many it has, N
 *   20  4     zero
 *   24  16 N  for each: where it starts (8), and the size (4) and check (4) of its PlaneHead
 *
 * The planes follow. Those of a brick lie together, and the bricks lie row by row. A plane's check covers its
 * number too, so damage anywhere is found by whoever unpacks it. */
#pragma once

#include "base/root.h"
#include "dcm/http.h"
#include "geo/raster/plane.h"
#include "proto/site.pb-c.h"

#define ROUTE_BRICKS "/v1/bricks"
#define ROUTE_CUT "/v1/cut"

enum {
    MAX_RUNS_PER_REQUEST = 256
};

/* A run that is being written. */
typedef struct {
    uint32_t first, count; /* planes */
    uint32_t written;
    uint64_t size;
} RunDraft;

RunDraft run_draft(const Bricking *bricking, uint32_t run);

/* Planes may come in any order, each once. `fd` is the object, empty at first. */
bool run_add(RunDraft *draft, int fd, const PlaneHead *head, const void *packed, GError **error);

/* Reads planes of runs in the order that they are asked for. */
typedef struct BrickReader BrickReader;

/* Has the disk start on all of them. `open` returns a descriptor of a run, or -1. */
BrickReader *brick_reader_new(Atlas__RunPlanes *const *runs, size_t count,
                              int (*open)(const char *path, void *context, GError **error), void *context);
void brick_reader_free(BrickReader *reader);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(BrickReader, brick_reader_free)

size_t brick_reader_count(const BrickReader *reader);

/* Appends a PlaneHead and its bytes. Thread-safe. */
void brick_reader_get(const BrickReader *reader, size_t index, GString *out);

bool route_bricks(const Root *root, HttpExchange *exchange, GError **error);
