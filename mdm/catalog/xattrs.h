/* Extended attributes as rows of the catalog. Policies and the facts of rasters are stored elsewhere. */
#pragma once

#include "mdm/store/store.h"
#include "proto/ops.pb-c.h"

/* Returns false if the inode has one of that name. */
bool xattr_add(Store *store, uint64_t ino, const Atlas__Xattr *xattr);
/* Returns false if it has none. */
bool xattr_remove(Store *store, uint64_t ino, ProtobufCBinaryData name);
void xattrs_remove_all(Store *store, uint64_t ino);

Atlas__Xattr **xattrs_load(Store *store, uint64_t ino, size_t *count, Arena *arena);

typedef struct {
    uint32_t count;                   /* with its policy's keys, and one for a raster's facts */
    uint64_t name_bytes, value_bytes; /* without */
} XattrTotals;

XattrTotals xattrs_measure(Store *store, uint64_t ino);

/* A directory's attributes and policy outlast it, while a file in the trash may need it to be made again. */

/* Call before the directory is removed. */
void xattrs_keep_for_trash(Store *store, uint64_t dir, Arena *arena);
/* Those that the directory has, or had when it was removed. */
Atlas__SetXattrs *xattrs_of_directory(Store *store, uint64_t dir, Arena *arena);
/* Drops those that no file in the trash can need. */
void xattrs_prune_kept(Store *store);
