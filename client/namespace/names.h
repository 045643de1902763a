/* Names and attributes. Every call sees every change that any client had finished when it began. */
#pragma once

#include "client/types.h"
#include "proto/attr.h"

/* `answer->attr.ino` is 0 if there is no such name. */
bool names_look_up(Client *client, uint64_t dir, const char *name, Answer *answer, GError **error);

/* The same from the cache alone: returns false if it does not know. */
bool names_peek(Client *client, uint64_t dir, const char *name, Answer *answer);

/* From the root, following no symbolic link. Fails with ENOENT. */
bool names_resolve(Client *client, const char *path, Attr *attr, GError **error);

bool names_get_attr(Client *client, uint64_t ino, Answer *answer, GError **error);

/* The caller frees the result. */
char *names_read_link(Client *client, uint64_t ino, GError **error);

/* From the cache alone, without what has been written here and not committed: returns false if it does not
 * know. `target`, if not NULL, gets a copy of a symbolic link's. */
bool names_peek_inode(Client *client, uint64_t ino, Answer *answer, char **target);

bool names_make(Client *client, const NewInode *inode, Answer *answer, GError **error);
bool names_link(Client *client, uint64_t ino, uint64_t dir, const char *name, bool replace, Answer *answer,
                GError **error);
bool names_unlink(Client *client, uint64_t dir, const char *name, bool directory, GError **error);
/* `flags` are RENAME_NOREPLACE or RENAME_EXCHANGE, as for renameat2(2). */
bool names_rename(Client *client, uint64_t dir, const char *name, uint64_t new_dir, const char *new_name,
                  unsigned flags, Attr *moved, GError **error);
/* Renames what has the name of `whiteout`, and in the same step makes that in its place. */
bool names_rename_leaving(Client *client, const NewInode *whiteout, uint64_t new_dir, const char *new_name,
                          unsigned flags, Attr *moved, GError **error);
bool names_set_attr(Client *client, Atlas__SetAttr *set, Answer *answer, GError **error);

/* Makes every change to the namespace so far durable. Fails if one to `ino` was refused late. */
bool names_sync(Client *client, uint64_t ino, GError **error);

/* A directory's names in byte order, without "." and "..", fetched as they are needed. A name that is there
 * from the first call to the last comes exactly once, whatever else is added or removed. Not thread-safe. */
typedef struct Listing Listing;

Listing *listing_new(Client *client, uint64_t dir);
/* For a server that keeps nothing between its client's calls: the names that follow `after`, or all if that
 * is empty. They always come from the manager, and listing_attr() has their attributes. */
Listing *listing_resume(Client *client, uint64_t dir, const char *after);
void listing_free(Listing *listing);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Listing, listing_free)

/* Call before listing_get(), to have the attributes as they were listed. Only for a client with no cache. */
void listing_keep_attrs(Listing *listing);
const Attr *listing_attr(const Listing *listing, size_t index);

/* Sets `*entry`, whose name lasts as long as the listing, or its ino to 0 past the end. */
bool listing_get(Listing *listing, size_t index, DirEntry *entry, GError **error);
