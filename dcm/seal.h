/* Making closed objects durable, and finding out what the disk holds of them. */
#pragma once

#include "dcm/checksum.h"
#include "dcm/object.h"

/* Answers Site.Seal. */
void seal_objects(const Root *root, const Atlas__SealRequest *request, Atlas__SealReply *reply, Arena *arena);

/* Fills in its size, time and, unless `mode` is STAT, checksum. `throttle` may be NULL. */
bool seal_describe(int fd, Atlas__SealRequest__Mode mode, Throttle *throttle, Atlas__Sealed *sealed,
                   Arena *arena, GError **error);

void seal_set_failure(Atlas__Sealed *sealed, const GError *error, Arena *arena);
