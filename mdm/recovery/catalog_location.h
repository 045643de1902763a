/* Where a federation's catalog is, and putting another in its place. */
#pragma once

#include "mdm/core/manager.h"

/* As its settings say, or else catalog.db in `directory`. The caller frees it. */
char *catalog_location_find(const char *directory);

/* A file in which to make ready what is to become the catalog at `location`. The caller frees it. */
char *catalog_location_staging(const char *directory, const char *location, const char *suffix);

/* store_install(), unless the catalog of another federation is there. */
bool catalog_location_install(const Manager *manager, const char *path, const char *location, GError **error);

/* Moves the manager's catalog, which is stopped by this, to `target`: a URL, or CATALOG_IN_SQLITE. The copy
 * is complete before the settings name it, and only then is the old one set aside, as "moved". */
bool catalog_location_move(Manager *manager, const char *location, const char *target, GError **error);
