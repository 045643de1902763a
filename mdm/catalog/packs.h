/* Packs, and the files that lie in them, as rows of the catalog.
 *
 * A pack is a sealed object whose `ino` is its own number, and it never changes. A file's row in `packed`
 * takes the place of its extents. Losing a file stirs the pack, which has it looked at: an empty one is
 * dropped by mdm/integrity/reaper.h, and one that is mostly dead is compacted. A pack that is still being
 * filled is left alone. */
#pragma once

#include "mdm/store/store.h"
#include "proto/attr.h"

/* The files that lie in the pack ?1, or whose earlier versions do. */
#define PACKED_FILES \
    "SELECT COALESCE(v.file, p.ino) FROM packed p LEFT JOIN version v ON v.ino = p.ino WHERE p.pack = ?1"

typedef struct {
    uint64_t id, size;
    ProtobufCBinaryData checksum;
    const Atlas__PackIndex *index;
    int64_t made_ns;
    const char *cell; /* that it was made for, or NULL */
} NewPack;

/* With no replica and no file. Returns false if its number is taken. */
bool packs_add(Store *store, const NewPack *pack);

/* Makes a member the bytes of its file, which has none and had those at `former`. */
void packs_put(Store *store, uint64_t pack, const Atlas__PackMember *member, const Location *former);

/* Has the versions of a file in a pack share its bytes, where they are the same. */
void packs_share_with_versions(Store *store, uint64_t ino);

/* The pack has all its files. Those of one `kind` (placement/packs.h) may be merged. */
void packs_finish(Store *store, uint64_t pack, uint64_t kind);

/* Takes a file out of its pack. Returns false if it is in none. */
bool packs_release(Store *store, uint64_t ino);

void packs_mark_for_review(Store *store, uint64_t pack);

/* The file's object, or the one that it was packed from. */
uint64_t packs_origin(Store *store, const Attr *attr);

/* Appends the directories of its files to an array of uint64_t. Returns false if it is no pack. */
bool packs_list_directories(Store *store, uint64_t pack, GArray *dirs);
