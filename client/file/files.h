/* Open files. Contents are close-to-open: an open sees all that any client wrote before its last close.
 * Within one client, every open of a file sees every write at once.
 *
 * After file_flush(), what was written survives the crash of any process; after file_sync(), of any machine.
 */
#pragma once

#include "client/types.h"

typedef struct File File;

/* `flags` are those of open(2); the access mode and O_TRUNC count. */
File *file_open(Client *client, uint64_t ino, int flags, GError **error);

/* Makes a regular file, open for reading and writing. With an empty name it has none until names_link().
 * `size_hint` is for placement, and 0 if not known. */
File *file_create(Client *client, const NewInode *inode, uint64_t size_hint, Answer *answer, GError **error);

/* Reports what has not been, and drops the locks taken through this file. A failure shows in `status`. */
void file_close(File *file);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(File, file_close)

/* Returns fewer than `size` bytes only at the end of the file. */
ssize_t file_read(File *file, void *buffer, size_t size, uint64_t offset, GError **error);

/* Calls `use` with the descriptor of the object, if it is on this machine and holds the whole range, and
 * returns whether it did. For reading without a copy. */
bool file_lend(File *file, uint64_t offset, size_t size, void (*use)(int fd, void *context), void *context);

/* With `append`, writes at the end of the file, after every append of another client that has reached the
 * site, and sets `*offset` to where that is as far as this client knows. */
bool file_write(File *file, const void *data, size_t size, uint64_t *offset, bool append, GError **error);

bool file_truncate(File *file, uint64_t size, GError **error);
bool file_allocate(File *file, int mode, uint64_t offset, uint64_t length, GError **error);
/* `whence` is SEEK_DATA or SEEK_HOLE. */
bool file_seek(File *file, int whence, uint64_t *offset, GError **error);

/* Has a new, empty file go on from `start` on another site. Call in order of `start`. */
bool file_cut(File *file, uint64_t start, uint32_t site, GError **error);
/* Syncs the extents from `start` to `end` without waiting for writes to the others. */
bool file_sync_range(File *file, uint64_t start, uint64_t end, GError **error);

bool file_flush(File *file, GError **error);
bool file_sync(File *file, GError **error);

/* A read-only descriptor of the object, for the kernel to read and write it directly, or -1 if it cannot.
 * It is the same for every open with the same file_identity(), and lasts as long as any of them. */
int file_pin(File *file);

/* Whether its writes must come through file_write(), pinned or not. */
bool file_has_quota(File *file);

/* The same for opens that share their bytes. It differs for the same inode only after one that was pinned or
 * being written has been overtaken by another client. */
const void *file_identity(const File *file);

/* Whether the opens with this identity still have the file's bytes. It asks the manager only if the file's
 * attributes have shown a change. */
bool file_is_current(Client *client, uint64_t ino, const void *identity);

/* As far as this client knows. */
uint64_t file_size(File *file);

/* Differs whenever the bytes may have changed other than through this client's open files. */
uint64_t file_version(File *file);
/* What file_version() will be at a later open, if nobody changes the file after it is closed. */
uint64_t file_next_version(File *file);

/* fcntl(2) and flock(2) locks, across clients. Taking one is also an open, and giving one up a flush. */

/* `lock` needs its owner, type, range, pid and `flock`. Fails with EWOULDBLOCK or, if `keep_waiting` is not
 * NULL, waits while that returns true, and then fails with EINTR. */
bool file_lock(File *file, Atlas__Lock lock, bool (*keep_waiting)(void *context), void *context,
               GError **error);

/* Replaces `*lock` with one that would block it, or sets its type to UNLOCK. */
bool file_test_lock(File *file, Atlas__Lock *lock, GError **error);

/* Drops an owner's fcntl locks on the file, as any close(2) does. */
bool file_unlock_owner(File *file, uint64_t owner, GError **error);
