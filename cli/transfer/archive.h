/* The entries of a tar or an MBTiles file. All of it is read and checked before any is used, so a broken one
 * yields nothing. */
#pragma once

#include "base/io.h"
#include "proto/attr.h"

typedef struct {
    const char *path; /* clean, relative and not empty */
    /* Of a symbolic link, its target. Of a further name of a file, the first. */
    const char *link;
    uint32_t mode, uid, gid; /* archive_add() takes a further name with the mode 0 */
    int fd;                  /* where its bytes are */
    uint64_t offset, size;
    int64_t mtime_ns;
} ArchiveEntry;

typedef struct {
    Arena *arena;
    GArray *entries;
    GHashTable *places; /* path -> 1 + its place */
    GPtrArray *xattrs;  /* of Atlas__Xattr, for the directory that it goes into */
    Fd source, stream, scratch;
    uint64_t scratch_bytes;
} Archive;

/* Whether a name ends as an archive's does. */
bool archive_is_named(const char *name);
bool archive_is_named_mbtiles(const char *name);

/* `path` may be "-". An MBTiles file gives z/x/y.ext, with rows from the south if `tms`, like `fresh`. */
Archive *archive_open(const char *path, bool tms, const Attr *fresh, GError **error);
void archive_close(Archive *archive);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Archive, archive_close)

const ArchiveEntry *archive_find(const Archive *archive, const char *path);

/* The rest is for the readers of the formats. */

Archive *archive_new(void);

/* Takes the place of an earlier entry with its path, which need not be clean. Fails if it points outside. */
bool archive_add(Archive *archive, ArchiveEntry entry, GError **error);

/* Makes room in a temporary file for the entry's bytes, which are zeros until they are written. */
bool archive_make_room(Archive *archive, ArchiveEntry *entry, GError **error);

/* Once every entry is known: none may lie below what is not a directory, and a further name whose first has
 * since been replaced is a file of its own. */
bool archive_check(Archive *archive, GError **error);

bool tar_list(Archive *archive, GError **error);
