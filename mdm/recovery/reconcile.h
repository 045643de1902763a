/* What the sites hold, in the table `found`, set against a restored catalog. For mdm/recovery/recovery.c.
 *
 * A replica's label says which generation it was when it was last sealed or copied. If its size or time has
 * changed since, it is one later. The latest generation of an object wins, and the others are stale. Nothing
 * is removed from a site, and nothing that has been written since the restore is overruled. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/recovery/findings.h"

/* `sites` is an array of uint32_t. If no other is left to compare, files whose bytes are on none are removed.
 * It can be run again after a crash. */
bool reconcile_objects(Manager *manager, GArray *sites, bool last, Findings *findings, GError **error);
