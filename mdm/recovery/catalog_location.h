/* Where a federation's catalog is, and putting another in its place. */
#pragma once

#include "mdm/core/manager.h"

/* As its settings say, or else catalog.db in `directory`. The caller frees it. */
char *catalog_location_find(const char *directory);

/* Moves the manager's catalog, which is stopped by this, to `target`: a URL, or CATALOG_IN_SQLITE. The copy
 * is complete before the settings name it, and only then is the old one set aside, as "moved". */
bool catalog_location_move(Manager *manager, const char *location, const char *target, GError **error);

/* A backup is first unpacked and checked beside the catalog, which a manager may be using, and takes its
 * place when one next starts. mdm/recovery/recovery.h then brings it up to date. Unpacking also writes those
 * of the federation's settings and keys that the backup has and `directory` lacks. */
bool restore_unpack(const char *backup, const char *directory, const char *catalog, GError **error);

/* Whether one has been unpacked. It is then either installed, which sets the old catalog aside, or cancelled.
 */
bool restore_is_waiting(const char *directory, const char *catalog);
bool restore_install(const Manager *manager, const char *catalog, GError **error);
void restore_cancel(const char *directory, const char *catalog);
