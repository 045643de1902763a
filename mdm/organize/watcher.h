/* The watcher is the worker that organises files in the background, and drops the chunks and bricks of files
 * that should no longer have them.
 *
 * It looks at each file that an event names, and at the whole directory where rasters are kept, because a
 * raster depends on the sidecars beside it. It scans every tree that has a layout after a start, a change of
 * policy or the renaming of a directory. A file that it cannot organise yet goes back into its queue. */
#pragma once

#include "mdm/core/manager.h"

void watcher_start(Manager *manager);
