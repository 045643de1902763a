/* The replicator is the worker that gives every object the replicas which its policy asks for, and moves
 * objects off sites that are being drained. Each link has a queue (mdm/replication/link_queues.h).
 * Thread-safe.
 *
 * It looks at a file a moment after an EVENT_REPLICAS names it. It sweeps all objects after a start, a change
 * of policy or of a site's standing, or a failure, and otherwise every hour. So a lost event does no harm. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/manager.pb-c.h"

Replicator *replicator_new(Manager *manager);
void replicator_start(Replicator *replicator);

/* While a command drains a site, at its own rate, the replicator leaves such sites alone. */
void replicator_count_drain(Replicator *replicator, int change);

/* Adds what it has yet to copy: see mdm/replication/backlog.h. */
void replicator_describe(Replicator *replicator, Atlas__FederationStatus *status, Arena *arena);
