/* Which small files share a pack, and in what order. All functions are pure. */
#pragma once

#include "base/io.h"
#include "placement/policy.h"

/* A file is packed if it is smaller than the first. No pack is larger than the second. */
#define PACK_FILE_LIMIT_BYTES (16 * MIB)
#define PACK_MAX_BYTES (64 * MIB)
#define PACK_MAX_INDEX_BYTES (8 * MIB)

enum {
    PACK_MAX_FILES = 32768
};

/* A directory, with those above it. */
typedef struct Folder Folder;
struct Folder {
    const Folder *parent; /* NULL for the root */
    const char *name;
    uint64_t ino;
    uint32_t mode, uid, gid;
    Policy policy;
    /* folder_derive() fills in the rest. */
    uint64_t top;        /* the highest directory from which its layout is the same */
    uint64_t kind;       /* folders whose files may share a pack have the same */
    uint64_t path_bytes; /* what naming it can add to an index */
    uint32_t side;       /* of its groups, or 0 if it has no tiles */
};

void folder_derive(Folder *folder);

/* A file on its way into a pack. */
typedef struct {
    uint64_t kind;
    uint64_t group; /* 0 unless it is a tile */
    uint64_t layer; /* the directory above a tile's zoom level */
    uint64_t dir;
    uint64_t id;   /* the caller's; it orders what nothing else does */
    uint64_t note; /* the caller's */
    uint32_t size;
    uint32_t entry_bytes, path_bytes; /* in an index, at most */
} Packable;

/* Whether a file of this size, with this much on disk, is packed: not if it is large or has large holes. */
bool packable_has_size(uint64_t size, uint64_t stored_bytes);

/* A file with several names cannot lie with the neighbours of each, and so is not taken for a tile. */
Packable packable_of(const Folder *folder, const char *name, uint64_t size, bool several_names);

bool packable_shares_group(const Packable *a, const Packable *b);

/* Whether tiles of one group can be kept in one pack. */
bool packable_group_fits(const Packable *tiles, size_t count);

/* Sorts an array of Packable: tiles by place, and then other files by directory. */
void packables_sort(GArray *files);

/* How many of them from `first` on make the next pack. It ends between groups if it can. */
size_t packables_take(const GArray *files, size_t first);
