/* The inside of Extents, in which a Part is one extent and a Choice is one of its replicas.
 * client/objects/extents.c chooses and opens replicas, and client/objects/extents_io.c divides reads,
 * writes and calls among them. */
#pragma once

#include "client/objects/extents.h"

#include "base/locks.h"

typedef struct {
    uint32_t site, tag;
    char *path; /* NULL for the usual one */
    bool borrowed, failed;
} Choice;

typedef struct {
    uint64_t object, start, end;
    Choice *choices;
    size_t count, chosen;
    Replica *replica;
} Part;

struct Extents {
    SiteTable *site_table;
    uint64_t generation;
    bool irregular, write, tile;
    uint32_t pack_start; /* a file in a pack has one part, which is only read */
    GArray *parts;
    GError *lost;
    GMutex lock;       /* for opening a part, and for what follows */
    uint64_t size;     /* kept only where there are several parts */
    bool ends_in_last; /* the last part has been found to hold the file's end, and something before it */
    bool appended;     /* so `size` may be too small */
};

#define FOR_EACH_PART(extents)                        \
    for (Part *part = (Part *)(extents)->parts->data; \
         part < (Part *)(extents)->parts->data + (extents)->parts->len; part++)

Part *part_holding(const Extents *extents, uint64_t offset);

/* How much of a file of `size` bytes lies in the part. */
uint64_t part_share(const Part *part, uint64_t size);

/* Opens it if need be. */
Replica *part_replica(Extents *extents, Part *part, GError **error);

bool part_resize(Extents *extents, Part *part, uint64_t length, GError **error);
