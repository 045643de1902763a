/* The kernel's inodes. Thread-safe.
 *
 * A node's id is its inode number, so nothing is kept for a node that is not open, and lookups need no
 * counting. There are two exceptions. A view's id is its ViewResult's, which has VIEW_BIT set. And the kernel
 * cannot give one node two backing files, so a file whose bytes have been replaced under an open gets a new
 * id: its number with a count in the bits above MAX_ID. A file handle holds an id, so any id of a file can be
 * opened again once the current one is closed. */
#pragma once

#include "client/file/files.h"

#include <fuse_lowlevel.h>

/* A node that is open. */
typedef struct {
    uint64_t id;
    const void *identity;
    unsigned opens;
    bool mappable;           /* an open since the first could map it shared and writable */
    int backing;             /* for passthrough, which all of its opens use or none does; else 0 */
    uint64_t version;        /* of what is in its page cache */
    uint64_t purged_version; /* atomic: that of the last node_catch_up() */
    int privileged;          /* atomic: it has become set-user-ID or set-group-ID while open */
} Node;

bool node_is_view(fuse_ino_t id);
uint64_t node_ino(fuse_ino_t id);
fuse_ino_t node_id(uint64_t ino);

/* Returns NULL if the kernel must look the file up again, to get a new id. `*keep_cache` says whether it may
 * keep its pages, after node_catch_up(). */
Node *node_open(fuse_ino_t id, File *file, int flags, bool *keep_cache);

/* Call before closing the file. */
void node_close(Node *node, File *file);

bool node_is_mappable(const Node *node);

/* Returns when the kernel has no pages older than the file's bytes. */
void node_catch_up(Node *node, File *file);

/* Whether the kernel reads the node from an object that is no longer the file's, and lacks later writes. The
 * file then gets a new id. Call after asking for its attributes. */
bool node_is_overtaken(fuse_ino_t id, Client *client);

/* Returns when what has been stored in the node's mappings has been written here. */
void node_write_back(fuse_ino_t id);

void node_mark_privileged(fuse_ino_t id);
