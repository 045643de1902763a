/* Rasters in the catalog. A scene is an organised file (mdm/catalog/chunks.h) whose description is that of
 * geo/raster/scene.h, and which has a segment with one chunk for each run of bricks. A canvas has none. */
#pragma once

#include "mdm/catalog/walk.h"
#include "mdm/core/manager.h"

/* They differ whenever its bricks would, its own bytes aside. `sidecars`, if not NULL, gets the Attr of each.
 */
Atlas__Hints *scenes_hints(Store *store, const Visit *file, GArray *sidecars, Arena *arena);

/* Gives `source`, which has its name and its hints, the sidecars that it has in `dir` if it is a raster. */
bool scenes_add_sidecars(Manager *manager, Store *store, uint64_t dir, Atlas__TableSource *source,
                         Arena *arena, GError **error);

/* A scene's facts are extended attributes, for as long as it is unchanged. They are not stored as such. */

/* Tells clients that the file has them now. */
bool scenes_announce(Manager *manager, uint64_t ino, GError **error);
void scenes_add_xattrs(Store *store, uint64_t ino, Atlas__Xattrs *xattrs, Arena *arena);
bool scenes_own_xattr(const char *name);

/* Setting one changes nothing. So that `cp -a` and `rsync -X` work, it fails only if the file has another
 * value. */
bool scenes_check_xattr(Store *store, uint64_t ino, const Atlas__Xattr *xattr, GError **error);
