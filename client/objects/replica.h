/* One open replica. If this machine sees the site's marker it is a descriptor of the object itself, and
 * otherwise goes through the site's agent. Opening, reopening and freeing exclude every other call; the rest
 * are thread-safe. A failure that is the site's rather than the caller's is EIO. */
#pragma once

#include "client/objects/write_behind.h"
#include "proto/attr.h"

typedef struct Replica Replica;

typedef enum {
    REPLICA_READ,
    REPLICA_WRITE,
    REPLICA_CREATE /* and write */
} ReplicaMode;

/* `path` is NULL for the usual one. */
Replica *replica_open(SiteTable *site_table, const Location *location, const char *path, ReplicaMode mode,
                      GError **error);

/* The same, but fails with EREMOTE rather than go through the agent. */
Replica *replica_open_direct(SiteTable *site_table, const Location *location, const char *path,
                             ReplicaMode mode, GError **error);

bool replica_reopen(Replica *replica, ReplicaMode mode, GError **error);
void replica_free(Replica *replica);

/* Drops what has been read ahead, or cached by NFS: somebody else has written the object. Thread-safe. */
void replica_refresh(Replica *replica);

/* Removes an object that the catalog never heard of, or through an agent empties it, and frees the replica.
 */
void replica_discard(Replica *replica);

/* -1 unless it is direct. */
int replica_fd(const Replica *replica);

/* A read-only descriptor for kernel passthrough, which the replica owns. -1 unless it is on a filesystem that
 * can say when the last writer has gone. Excludes reopening, but not the other calls. */
int replica_pin(Replica *replica);
/* Whether something can still write to a pinned replica that has been reopened for reading. */
bool replica_has_writers(const Replica *replica);

ssize_t replica_read(Replica *replica, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                     GError **error);
bool replica_write(Replica *replica, const void *data, size_t size, uint64_t offset, GError **error);

/* Carries out an APPEND. `*offset` is where the caller expects it to go, and is corrected if that is known by
 * the time this returns. */
bool replica_append(Replica *replica, const Atlas__ObjectCall *call, uint64_t *offset, GError **error);

/* Waits until what was written is on the site, though not on its disk. Corrects the size and the blocks of
 * `*state`, unless it is pinned or has not been written. */
bool replica_flush(Replica *replica, Atlas__ObjectState *state, GError **error);

/* Whether writes that had been accepted are gone, so that every later flush and sync fails. */
bool replica_has_lost(Replica *replica);

/* See write_behind_take_refused(). */
void replica_take_refused(Replica *replica, GQueue *refused);

/* Any other call. SYNC covers the object's name. */
bool replica_call(Replica *replica, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error);
