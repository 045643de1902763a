/* Directories that another client has moved. Thread-safe.
 *
 * The kernel keeps one name for a directory, and on meeting it under another parent moves the one it has. It
 * cannot do that in the middle of a rename, which then fails with ESTALE however often it is tried. So the
 * name that the kernel has for each directory is noted, and one that turns out to be old is taken from it. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* The kernel is about to have this name for the directory. */
void moves_note(fuse_ino_t id, fuse_ino_t parent, const char *name);

/* The same for the answer to a lookup: any name that it has under another parent is dropped first. Returns
 * whether that made it wait. */
bool moves_meet(struct fuse_session *session, fuse_ino_t id, fuse_ino_t parent, const char *name);

void moves_forget(fuse_ino_t id);
