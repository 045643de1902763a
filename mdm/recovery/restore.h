/* Putting a backup in the catalog's place. It is first unpacked and checked beside the catalog, which a
 * manager may be using, and takes its place when one next starts. mdm/recovery/recovery.h then brings it up
 * to date.
 */
#pragma once

#include "mdm/core/manager.h"

/* Also writes those of the federation's settings and keys that the backup has and `directory` lacks. */
bool restore_unpack(const char *backup, const char *directory, const char *catalog, GError **error);

/* Whether one has been unpacked. It is then either installed, which sets the old catalog aside, or cancelled.
 */
bool restore_is_waiting(const char *directory, const char *catalog);
bool restore_install(const Manager *manager, const char *catalog, GError **error);
void restore_cancel(const char *directory, const char *catalog);
