/* Reconciling a restored catalog with the replicas that were found on the sites (mdm/catalog/found.h).
 *
 * A site keeps a label for each replica, which names its file and says which generation it had when it was
 * last sealed or copied. If the replica's size or time has changed since, it counts as one generation later.
 * The latest generation of an object becomes live, and the others become stale.
 *
 * Nothing is removed from a site, and nothing that has been written since the restore is overruled. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/recovery/findings.h"

/* `sites` is an array of uint32_t. If no other is left to compare, files whose bytes are on none are removed.
 * It can be run again after a crash. */
bool reconcile_objects(Manager *manager, GArray *sites, bool last, Findings *findings, GError **error);
