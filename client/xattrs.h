/* Extended attributes. Those named user.atlas.KEY are a directory's policy: one that is inherited can be
 * read, but is not listed. */
#pragma once

#include "client/client.h"
#include "proto/ops.pb-c.h"

/* Fails with ENODATA. */
GBytes *xattrs_get(Client *client, uint64_t ino, const char *name, GError **error);

/* The names, each ending with a NUL. Those that start with "trusted." only if `privileged`. */
GBytes *xattrs_list(Client *client, uint64_t ino, bool privileged, GError **error);

/* All of them or none. */
bool xattrs_set(Client *client, Atlas__SetXattrs *set, GError **error);
