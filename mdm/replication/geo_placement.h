/* Where chunks go under placement=geo. */
#pragma once

#include "mdm/replication/mover.h"
#include "mdm/sites/site_choice.h"

/* The first site for the situation's chunk among those that `choice` could choose. 0 if there is none, or
 * its policy is another. */
uint32_t geo_placement_choose(const Situation *situation, const SiteChoice *choice);

/* Moves such a chunk's replicas to the sites that come first for it. */
bool goal_disperse(const Situation *situation, Step *step, GError **error);

/* Adds every such chunk to an array of Listed (mdm/catalog/object_lists.h). */
void geo_placement_list(Store *store, GArray *list);
