/* Reading a file that lies in a pack. Thread-safe. */
#pragma once

#include "client/objects/extents.h"
#include "client/session/session.h"

/* As extents_read(), for the file `attr` that has those extents. A small one on a distant site comes with its
 * neighbours. */
ssize_t packed_read(Client *client, Extents *extents, const Attr *attr, void *buffer, size_t size,
                    uint64_t offset, GError **error);
