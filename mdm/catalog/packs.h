/* Packs, and the files that lie in them, as rows of the catalog.
 *
 * A pack is a sealed object whose `ino` is its own number, and it never changes. A file's row in `packed`
 * takes the place of its extents.
 *
 * When a file leaves a pack, the pack is marked for review. Background work then deletes it if it is empty,
 * or compacts it if it is mostly unused. The column `stirred` counts the marks. It is -1 while the pack is
 * still being given its files, and the pack is then left alone. */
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

uint64_t packs_kind(Store *store, uint64_t pack);
/* The cell that holds its tiles, which may be empty. NULL if there is no such pack. */
const char *packs_geohash(Store *store, uint64_t pack, Arena *arena);

/* Sets `*checksum` to that of the file's own bytes, if it is in a pack. */
void packs_load_checksum(Store *store, uint64_t ino, ProtobufCBinaryData *checksum, Arena *arena);

/* The file's object, or the one that it was packed from. */
uint64_t packs_origin(Store *store, const Attr *attr);

/* Appends the directories of its files to an array of uint64_t. Returns false if it is no pack. */
bool packs_list_directories(Store *store, uint64_t pack, GArray *dirs);
