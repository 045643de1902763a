/* Syncing objects, so that a failure is never forgotten. Thread-safe.
 *
 * An object whose sync has failed has "lost writes": its disk may hold other bytes than were written. It
 * keeps that state for every descriptor and process, and across restarts, until durable_forget() or its
 * removal. */
#pragma once

#include "base/root.h"

/* Syncs the open object at `path`, and with `name` also the directories that lead to it. Fails if it has lost
 * writes, now or earlier. */
bool durable_sync(const Root *root, int fd, const char *path, bool name, GError **error);

typedef struct {
    const char *path;
    int fd;         /* or -1 to have it opened */
    GError **error; /* if one is set already, the object is left out */
} Syncing;

/* The same for an array of Syncing, with their names, and much faster than one after another. It waits for no
 * other file's data. */
void durable_sync_all(const Root *root, GArray *objects);

/* The same for the paths of objects that the caller has just made. If one
 * fails, all are removed. */
bool durable_sync_new(const Root *root, const GPtrArray *paths, GError **error);

/* Returns false, with EIO, only if the object is known to have lost writes. It starts no write to the disk.
 */
bool durable_check(const Root *root, int fd, const char *path, GError **error);

/* Compares what the page cache has of a synced object with the disk. That finds lost writes whose error went
 * to another program. Fails with ETXTBSY if the object is being written. */
bool durable_compare(const Root *root, int fd, const char *path, GError **error);

/* Call this when no earlier write matters any more: the object has been emptied, or its disk has returned the
 * right checksum. */
bool durable_forget(const Root *root, int fd, const char *path, GError **error);

/* Takes an object as it now reads: writes again what only the page cache has, and forgets the loss. */
bool durable_accept(const Root *root, int fd, const char *path, GError **error);
