/* What the packer asks of the catalog, to find files to pack or extract and packs to compact. */
#pragma once

#include "mdm/catalog/catalog.h"

/* A file, or an earlier version of one. Each list fills in the fields that it mentions, `ino` and `size`. */
typedef struct {
    uint64_t ino, size;
    const char *name;
    uint64_t pack, tile_group; /* 0 if it is in none */
    bool linked;               /* it has several names */
    uint64_t version_of;
    bool pending;
} PackEntry;

/* A directory's regular files, with their names, packs, groups and whether they are linked. */
PackEntry *packs_list_files_in(Store *store, uint64_t dir, size_t *count, Arena *arena);
/* The versions of those files, by file and the newest first, with their files' names and their own packs. */
PackEntry *packs_list_versions_in(Store *store, uint64_t dir, size_t *count, Arena *arena);
PackEntry *packs_list_members(Store *store, uint64_t pack, size_t *count, Arena *arena);

/* These append to an array of uint64_t: a directory's packed files, by pack, and the directories with any. */
void packs_list_packed_in(Store *store, uint64_t dir, GArray *inos);
void packs_list_all_directories(Store *store, GArray *dirs);

/* A file that is one whole object, and was not adopted. */
typedef struct {
    uint64_t object, size, stored_bytes;
    int64_t changed_ns;
    bool held;
} LooseFile;

/* Returns false for any other file. */
bool packs_load_loose_file(Store *store, uint64_t ino, LooseFile *file);

/* The pack in which a file lay before it was written, if its versions still say, or 0. */
uint64_t packs_find_former(Store *store, uint64_t ino);

bool packs_any(Store *store);
/* Whether there is a pack, or a layout that asks for them. */
bool packs_in_use(Store *store);

/* Whether under half of a pack is in use. Equal files count once, and each file for its share of the index.
 */
bool packs_is_mostly_unused(Store *store, uint64_t pack);

typedef struct {
    uint64_t id, size, files;
} SmallPack;

/* The finished packs of the same kind as `pack` that are under `limit_bytes`, the smallest first. There are
 * none unless it is that small itself. */
SmallPack *packs_list_small(Store *store, uint64_t pack, uint64_t limit_bytes, size_t *count, Arena *arena);

/* The packs that are marked for review, as uint64_t, and how often one has been marked. A failure to read
 * gives none. */
GArray *packs_list_marked(Catalog *catalog);
uint64_t packs_count_marks(Catalog *catalog, uint64_t pack);
/* Unmarks a pack, unless it has been marked again or is empty. If this fails, it is reviewed again. */
void packs_end_review(Catalog *catalog, uint64_t pack, uint64_t marks);
