/* Making closed objects durable, and finding out what the disk holds of them. */
#pragma once

#include "dcm/checksum.h"
#include "dcm/object.h"

/* Answers Site.Seal. */
void seal_objects(const Root *root, const Atlas__SealRequest *request, Atlas__SealReply *reply, Arena *arena);

/* Syncs the whole filesystem if that is cheaper than syncing `count` objects, and says whether it did. */
bool seal_sync_many(const Root *root, size_t count);

/* Syncs an open object and its name. */
bool seal_sync(const Root *root, int fd, const char *path, GError **error);

/* Fills in its size, time and, unless `mode` is STAT, checksum. `throttle` may be NULL. */
bool seal_describe(int fd, Atlas__SealRequest__Mode mode, Throttle *throttle, Atlas__Sealed *sealed,
                   Arena *arena, GError **error);

void seal_set_failure(Atlas__Sealed *sealed, const GError *error, Arena *arena);
