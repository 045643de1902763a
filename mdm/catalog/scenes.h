/* Rasters in the catalog. A scene is an organised file (mdm/catalog/chunks.h) whose description is that of
 * geo/raster/scene.h, and which has a segment with one chunk for each run of bricks. A canvas has none. */
#pragma once

#include "geo/raster/sidecars.h"
#include "mdm/catalog/walk.h"
#include "proto/manager.pb-c.h"
#include "proto/site.pb-c.h"

/* A small file beside a raster that describes it, such as a world file. */
typedef struct {
    const char *name;
    Attr attr;
} Sidecar;

/* Finds those of the raster `name` in `dir`, and returns how many there are. */
size_t scenes_find_sidecars(Store *store, uint64_t dir, const char *name, Sidecar found[SIDECAR_MAX_COUNT],
                            Arena *arena);

/* They differ whenever its bricks would, its own bytes aside. `sidecars`, if not NULL, gets the Attr of each.
 */
Atlas__Hints *scenes_hints(Store *store, const Visit *file, GArray *sidecars, Arena *arena);

/* A scene's facts are extended attributes, for as long as it is unchanged. They are not stored as such. */

void scenes_add_xattrs(Store *store, uint64_t ino, Atlas__Xattrs *xattrs, Arena *arena);
bool scenes_own_xattr(const char *name);

/* Setting one changes nothing. So that `cp -a` and `rsync -X` work, it fails only if the file has another
 * value. */
bool scenes_check_xattr(Store *store, uint64_t ino, const Atlas__Xattr *xattr, GError **error);
