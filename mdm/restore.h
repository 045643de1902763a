/* Putting a backup in the catalog's place. It is first unpacked and checked beside the catalog, which a
 * manager may be using, and takes its place when one next starts. mdm/recovery.h then brings it up to date.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Also writes those of the federation's settings and keys that the backup has and `directory` lacks. */
bool restore_unpack(const char *backup, const char *directory, const char *catalog, GError **error);

/* Does nothing unless one has been unpacked. The old catalog is kept, as CATALOG.replaced-TIME. */
bool restore_install(const char *catalog, GError **error);
