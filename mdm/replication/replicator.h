/* Keeping every object at the replicas that its policy asks for, and off sites that are being drained,
 * unaided and at `repair_rate`. Thread-safe.
 *
 * Nothing is queued that could be lost. Files that have changed are looked at a moment later; and everything
 * is looked at after a start, a change of policy or of a site's standing, a failure, and every hour. */
#pragma once

#include "mdm/core/manager.h"

Replicator *replicator_new(Manager *manager);
void replicator_start(Replicator *replicator);

/* Takes an array of the numbers of inodes and packs, which it empties. Does not wait. */
void replicator_notice(Replicator *replicator, GArray *inos, bool everything);

/* While a command drains a site, at its own rate, the replicator leaves such sites alone. */
void replicator_count_drain(Replicator *replicator, int change);

/* How many objects it could not give their replicas when it last looked. */
uint64_t replicator_lacking(Replicator *replicator);
