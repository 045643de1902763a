/* What lay in the objects' directory and the catalog did not know. A leftover of atlasfs's own is kept for 30
 * days, and comes back if it is asked for. Anything else is kept until an admin removes it. */
#pragma once

#include "base/root.h"

/* Succeeds also if there is no such file. */
bool quarantine_take(const Root *root, const char *path, GError **error);

/* Puts a leftover back at `path`, if there is one and nothing is in its way. */
bool quarantine_release(const Root *root, const char *path, GError **error);

void quarantine_expire(const Root *root);
