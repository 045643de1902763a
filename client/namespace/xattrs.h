/* Extended attributes. Those named user.atlas.KEY are a directory's policy, or facts about a scene. They are
 * reached by name and never listed, since a tool that copies attributes removes whatever its source lacks. */
#pragma once

#include "client/types.h"
#include "proto/ops.pb-c.h"

/* Fails with ENODATA. */
GBytes *xattrs_get(Client *client, uint64_t ino, const char *name, GError **error);

/* The names, each ending with a NUL. Those that start with "trusted." only if `privileged`. */
GBytes *xattrs_list(Client *client, uint64_t ino, bool privileged, GError **error);

/* All of them or none. */
bool xattrs_set(Client *client, Atlas__SetXattrs *set, GError **error);
