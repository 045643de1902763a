/* fcntl and flock locks. They are rows of the catalog, so they outlast a restart of the manager.
 *
 * The locks of one owner never overlap. A request that is blocked is not queued: its client asks again and
 * again. Meanwhile it has a row that is marked as waiting, which serves only to find deadlocks. */
#pragma once

#include "mdm/catalog/catalog.h"

typedef struct {
    uint64_t ino, session, owner;
    bool flock, exclusive;
    uint64_t first, last;
    uint32_t pid;
    uint64_t file; /* the open file that it was taken through */
    bool closing;  /* that file is being closed */
} FileLock;

/* Finds another owner's lock that conflicts with `wanted`. */
bool file_locks_find_blocker(Store *store, const FileLock *wanted, FileLock *blocker);
bool file_locks_would_deadlock(Store *store, const FileLock *wanted, FileLock blocker);

/* Takes the range out of the owner's locks. Unless it is being unlocked, puts it back, merged with the
 * neighbours of the same type. */
void file_locks_set(Store *store, FileLock range, bool unlock);

void file_locks_wait(Store *store, const FileLock *wanted);
void file_locks_stop_waiting(Store *store, const FileLock *wanted);

/* These apply to every lock that was taken through the same open file as `like`. */
void file_locks_mark_closing(Store *store, const FileLock *like);
void file_locks_release_file(Store *store, const FileLock *like);

/* The sessions that have a lock on the inode through a file that is being closed. NULL on failure. */
GArray *file_locks_closing_sessions(Catalog *catalog, uint64_t ino, GError **error);
