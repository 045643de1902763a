/* Packs: immutable objects that hold many small files and say what they are. dcm/pack.c has the format. */
#pragma once

#include "placement/packs.h"
#include "proto/attr.h"

/* Builds an index, adding each directory when it is first needed. */
typedef struct {
    Atlas__PackIndex *index;
    Arena *arena;
    GHashTable *places; /* Folder -> its place from 1 */
} PackIndexer;

PackIndexer pack_indexer_new(Arena *arena);
void pack_indexer_clear(PackIndexer *indexer);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(PackIndexer, pack_indexer_clear)

/* `folder` is NULL for a file with no name. The names must last as long as the index. */
Atlas__PackMember *pack_indexer_add(PackIndexer *indexer, const Folder *folder, const char *name,
                                    const Attr *attr, uint64_t group);

/* Lays out the members, whose bytes are in `contents`, fills in their starts and checksums, and makes `pack`
 * the whole pack. Fails with EFBIG. */
bool pack_write(Atlas__PackIndex *index, const uint8_t *const *contents, GByteArray *pack, Arena *arena,
                GError **error);

/* Reads a whole pack into memory. Fails with EBADMSG if it is too large to be one. */
GBytes *pack_load(int fd, GError **error);

/* Returns an index that passes pack_check_index(). Fails with EBADMSG, or ENOTSUP for a newer format. */
Atlas__PackIndex *pack_read_index(GBytes *pack, Arena *arena, GError **error);

/* Whether every place and name in it is valid, and every member a regular file within `size` bytes. */
bool pack_check_index(const Atlas__PackIndex *index, uint64_t size, GError **error);

/* The member's bytes, or NULL if they do not match its checksum. */
const uint8_t *pack_read_member(GBytes *pack, const Atlas__PackMember *member);

/* It has no steps if the member has no name. */
Atlas__Lineage *pack_lineage(const Atlas__PackIndex *index, const Atlas__PackMember *member, Arena *arena);

/* With no name, no link and no location. */
Attr pack_member_attr(const Atlas__PackMember *member);

/* The directory of a tile's zoom, or 0 for any other member. */
uint64_t pack_member_level(const Atlas__PackIndex *index, const Atlas__PackMember *member);
