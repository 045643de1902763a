/* The data nodes of a block. Schedulers go by a node's host, and readers by its IP address and port. */
#pragma once

#include "client/namespace/places.h"
#include "gateway/hdfs/calls.h"

/* Gives a block a node for each site that holds much of it, by `stretches`, which may be NULL. A site with no
 * gateway of its own is read through this one, which is also the last resort. */
void nodes_name(const Call *call, const GArray *stretches, Hadoop__LocatedBlock *block);
