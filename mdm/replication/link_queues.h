/* Moves that wait for their turn, in one queue for each link from a site to another. One thread uses them.
 *
 * Links do not wait for each other. Each has several batches under way while they are small, so that its
 * round trips overlap. A link waits for the hours of its two sites, and the links of a site that has a cap
 * take turns, a batch at a time. Batches run on other threads, and a queue moves on only within these calls.
 */
#pragma once

#include "mdm/replication/backlog.h"
#include "mdm/replication/move_batch.h"

typedef struct LinkQueues LinkQueues;

/* Is told how the move of an object has ended. */
typedef void (*MoveSink)(const Move *move, const Orders *orders, void *context);

/* The orders' rate is replaced by the link's, as it is when each batch starts. The queues keep `backlog`. */
LinkQueues *link_queues_new(Manager *manager, CopyBacklog *backlog, MoveSink ended, void *context);

/* Queues each object of an array of Listed for the link that it is expected to cross. The move of one that
 * needs no step, or can take none, ends at once. One that is queued already is looked at again when it has
 * had its turn, so a later change is never missed. The orders must outlast the queues. */
void link_queues_add(LinkQueues *queues, const GArray *list, const Orders *orders);

/* Starts the batches that may start, and waits at most `wait_us` for one to end. */
void link_queues_run(LinkQueues *queues, int64_t wait_us);

/* How many objects are waiting or under way. */
size_t link_queues_length(const LinkQueues *queues);

/* Whether any of them is not waiting for a site's hours. */
bool link_queues_are_busy(const LinkQueues *queues);
