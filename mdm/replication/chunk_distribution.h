/* Which sites chunks go to. */
#pragma once

#include "mdm/replication/mover.h"
#include "mdm/sites/site_choice.h"

/* Sends a file's new chunks, which are made where it lies, to the sites that placement/chunks.h gives them.
 * `rate` is bytes a second, or 0. One attempt is made: a chunk that cannot be moved is as good where it is.
 */
bool distribute_chunks(Manager *manager, uint64_t ino, double rate, GError **error);

/* The rest are for chunks under placement=geo. */

/* The first site for the situation's chunk among those that `choice` could choose. 0 if there is none, or
 * its policy is another. */
uint32_t geo_placement_choose(const Situation *situation, const SiteChoice *choice);

/* Moves such a chunk's replicas to the sites that come first for it. */
bool goal_disperse(const Situation *situation, Step *step, GError **error);

/* Adds every such chunk to an array of Listed (mdm/catalog/object_lists.h). */
void geo_placement_list(Store *store, GArray *list);
