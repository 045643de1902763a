/* Inodes that the kernel still has after the catalog has dropped them. Thread-safe.
 *
 * An open regular file is kept by its hold. Nothing tells a mount that a directory is somebody's working
 * directory, that a pipe or a device is open, or that anything is open with O_PATH. So the attributes of all
 * but regular files are kept here for as long as the kernel knows the inode, and those of a regular file from
 * when this mount removes it. */
#pragma once

#include "client/namespace/names.h"

#include <fuse_lowlevel.h>

/* Call when the kernel is given an entry, and when it forgets that many. */
void orphans_count_lookup(Client *client, const Answer *answer);
void orphans_forget(fuse_ino_t id, uint64_t lookups);

/* Call when the kernel is given attributes. */
void orphans_refresh(const Attr *attr);

/* Call before a name is removed or replaced. Fails as looking it up does. */
bool orphans_expect(Client *client, uint64_t dir, const char *name, GError **error);

/* For a call on an inode that has failed with `*error`. If that is ENOENT and the inode is kept here, these
 * clear the error and answer in its place. */

/* Applies `set` first, unless it is NULL. `answer` may be NULL too. */
bool orphans_get(uint64_t ino, const Atlas__SetAttr *set, Answer *answer, GError **error);
/* The caller frees the result. */
char *orphans_read_link(uint64_t ino, GError **error);
