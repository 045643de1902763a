/* A site's directory. Its marker says whose it is, and is read before use, so that nothing is
 * ever written to the bare mount point of a disk that is away. No path leads out of the directory,
 * by ".." or by a symbolic link. Thread-safe. */
#pragma once

#include "base/paths.h"

#include <glib.h>
#include <stdbool.h>
#include <sys/statvfs.h>

typedef struct {
    const char *path;
    const char *federation;
    const char *site;
    /* Whether a user's file has been adopted, so that it may be read, or also written and removed. NULL if
     * none has. */
    bool (*is_adopted)(void *adoptions, const char *path, bool write);
    void *adoptions;
} Root;

/* For a process that has its paths from the manager and its rights from the kernel. */
bool root_all_adopted(void *adoptions, const char *path, bool write);

/* Whether the directory could become this site, or already is it. Changes nothing. */
bool root_check_new(const Root *root, GError **error);

/* Makes it this site. */
bool root_mark(const Root *root, GError **error);

/* Returns a descriptor of the directory, or -1. Fails with ENODEV if the marker is not this site's. */
int root_enter(const Root *root, GError **error);

/* Fails with ENOSPC if a site with this much space is to get no new objects. */
bool root_has_room(const Root *root, const struct statvfs *space, GError **error);

/* As open(2), for a path below the objects' directory or an adopted file, which is never created. O_CREAT
 * also makes the directory that the file goes in, and gives both to the site's owner; for writing, it makes
 * no file on a full site. Returns -1 on failure. */
int root_open(const Root *root, const char *path, int flags, GError **error);

/* Makes the name of the file at `path` durable. */
bool root_sync_name(const Root *root, const char *path, GError **error);

/* Removes an object, or a directory of chunks. Succeeds if there is none. */
bool root_remove(const Root *root, const char *path, GError **error);

/* Gives an object another path below the objects' directory. */
bool root_rename(const Root *root, const char *path, const char *new_path, GError **error);

/* These take any clean path, and so are not for one that a client or another site has named. */

/* Returns the directory `path`, which is "" for the root, or -1. With `create`, makes it and those above. */
int root_open_directory(const Root *root, const char *path, bool create, GError **error);

/* As openat(2), but never out of `directory` or through a symbolic link. */
int root_open_beneath(int directory, const char *path, int flags);

/* Removes the files of the directory `path` that start with `prefix` and have not changed for `age_ns`. */
void root_prune(const Root *root, const char *path, const char *prefix, int64_t age_ns);

/* What the agent of a metered site keeps in its directory: a key file with the address of its data port, and
 * whatever else the agent adds (rmm/stored_orders.h). Loading fails with ENOENT if there is none, and with
 * ENOTSUP if it is newer. Saving NULL removes it. */
GKeyFile *root_new_agent_state(const char *address);
GKeyFile *root_load_agent_state(const Root *root, GError **error);
bool root_save_agent_state(const Root *root, GKeyFile *state, GError **error);

/* Where a program on the agent's machine reaches the agent, by HTTPS or gRPC, or NULL if that is not
 * recorded. It changes when the agent restarts, and the agent may not be running. The caller frees it. */
char *root_agent_address(const Root *root);

/* The federation and the site that the marker in `directory` names. The caller frees them. */
bool root_identify(const char *directory, char **federation, char **site, GError **error);
