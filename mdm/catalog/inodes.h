/* Inodes and names as rows of the catalog. These know nothing of leases: see mdm/namespace/change.h. */
#pragma once

#include "mdm/store/store.h"
#include "proto/attr.h"
#include "proto/manager.pb-c.h"

/* For a query whose table `i` is inode, to be read by inode_from_row() from column 0. */
#define INODE_COLUMNS                                                                                       \
    "i.ino, i.mode, i.uid, i.gid, i.nlink, i.rdev, i.size, i.blocks, i.atime, i.mtime, i.ctime, i.parent, " \
    "i.xattrs, i.btime, i.dated, i.home"
enum {
    INODE_COLUMN_COUNT = 16
};

/* Conditions on a row of inode. */
#define IS_DIRECTORY(inode) "(" inode ".mode & 61440 = 16384)"
#define IS_REGULAR(inode) "(" inode ".mode & 61440 = 32768)"
_Static_assert(S_IFMT == 61440 && S_IFDIR == 16384 && S_IFREG == 32768, "as in the SQL above");

Attr inode_from_row(Store *store, Rows *rows);

/* These fail with ENOENT, or ENOTDIR. A directory that has been removed does not exist. Resolving sets `dir`
 * to the last directory that it reached, even if it fails. */
bool inode_load(Store *store, uint64_t ino, Attr *attr, GError **error);
bool inode_load_directory(Store *store, uint64_t ino, Attr *attr, GError **error);
bool inode_resolve(Store *store, ProtobufCBinaryData path, Attr *attr, Attr *dir, GError **error);

/* Returns false if the number is taken. */
bool inode_insert(Store *store, const Attr *attr, ProtobufCBinaryData target);

typedef struct {
    const Attr *attr;
    uint64_t dir;
    ProtobufCBinaryData name, target;
} NewFile;

/* The same for an array of NewFile, with their names. If it returns false, the caller undoes it. */
bool inode_insert_all(Store *store, const GArray *files);

void inode_save(Store *store, const Attr *attr);

/* The size in its row, or 0 if it has none. */
uint64_t inode_size(Store *store, uint64_t ino);

/* Deletes an inode that has neither a name nor a hold, and retires its objects. */
void inode_delete(Store *store, const Attr *attr);

/* With a symbolic link's target. */
Atlas__Attr *inode_to_wire(Store *store, const Attr *attr, Arena *arena);

/* Appends the directories whose leases cover `attr` to an array of uint64_t. */
void inode_covers(Store *store, const Attr *attr, GArray *dirs);

/* One of its paths, for messages; also takes a pack's number. The caller frees it. */
char *inode_path(Store *store, uint64_t ino);

/* The inode that has this name, or 0. */
uint64_t entry_find(Store *store, uint64_t dir, ProtobufCBinaryData name);

void entry_add(Store *store, uint64_t dir, ProtobufCBinaryData name, uint64_t ino);
void entry_remove(Store *store, uint64_t dir, ProtobufCBinaryData name);
void entries_remove_all(Store *store, uint64_t dir);

/* Sets one of the inode's names, and returns the directory that it is in. Returns 0 if it has none. */
uint64_t entry_of(Store *store, uint64_t ino, ProtobufCBinaryData *name, Arena *arena);

/* The directories that it has a name in, as uint64_t: each once, or once for each of those names. */
GArray *entries_directories(Store *store, uint64_t ino, bool per_name);

bool entries_any_in(Store *store, uint64_t dir);

/* Fills a page of a listing with the names that follow `after`, and appends the subdirectories among them to
 * an array of uint64_t. Returns roughly how many bytes the page has. */
size_t entries_list_page(Store *store, uint64_t dir, ProtobufCBinaryData after, Atlas__Listing *listing,
                         GArray *subdirs, Arena *arena);

/* The directory above `dir`, or 0 for the root. */
uint64_t inode_parent(Store *store, uint64_t dir);

/* Whether the directory `dir` is `ancestor` or lies below it. */
bool inode_is_within(Store *store, uint64_t dir, uint64_t ancestor);
