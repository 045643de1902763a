/* Telling a site's agent where the bytes of a table or a raster are, so that it can read them from any site.
 */
#pragma once

#include "mdm/core/manager.h"
#include "proto/site.pb-c.h"

/* Gives `source`, which has its size, the file's parts if it has several or lies in a pack. Fails if one has
 * no replica. */
bool parts_find(Manager *manager, Store *store, uint64_t ino, Atlas__TableSource *source, Arena *arena,
                GError **error);

/* Gives `source`, which has its name and its hints, the sidecars that it has in `dir` if it is a raster. */
bool parts_add_sidecars(Manager *manager, Store *store, uint64_t dir, Atlas__TableSource *source,
                        Arena *arena, GError **error);
