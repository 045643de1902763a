/* Changes to names and attributes, by Hadoop's rules and within a visitor's rights. Each is on the manager's
 * disk when it returns, as a name node's is. Thread-safe. */
#pragma once

#include "gateway/tree.h"

/* The most that a mode from the network may set. */
#define EDIT_MODE_BITS (ACCESSPERMS | S_ISVTX)

/* Finds a name for a change. Fails with EROFS for a view's, and if the visitor may change nothing. */
bool edit_find(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error);

/* The same for something that must be there. */
bool edit_find_existing(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error);

/* Whether the visitor may take the item's name away, or give it to something else. */
bool edit_check_name(const Visitor *visitor, const Item *item, GError **error);

/* Succeeds if it is a directory already. */
bool edit_make_directory(const Visitor *visitor, const char *path, uint32_t mode, bool parents,
                         GError **error);

/* `*done` is false if there was nothing, and for the root. If any of a tree may not be removed, none is. */
bool edit_remove(const Visitor *visitor, const char *path, bool recursive, bool *done, GError **error);

/* As mv(1), it moves into a directory that is at `to`. `*done` is false where Hadoop gives no reason: a name
 * is missing or taken, or a directory would move into itself. */
bool edit_move(const Visitor *visitor, const char *from, const char *to, bool *done, GError **error);

/* As rename(2). */
bool edit_rename(const Visitor *visitor, const char *from, const char *to, bool overwrite, GError **error);

bool edit_set_mode(const Visitor *visitor, const char *path, uint32_t mode, GError **error);
/* An empty name changes nothing. */
bool edit_set_owner(const Visitor *visitor, const char *path, const char *user, const char *group,
                    GError **error);
/* -1 changes nothing. */
bool edit_set_times(const Visitor *visitor, const char *path, int64_t mtime_ms, int64_t atime_ms,
                    GError **error);
