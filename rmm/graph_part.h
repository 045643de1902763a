/* One site's part of the feature graph, with its latest changes. For rmm/gossip.c. */
#pragma once

#include "geo/span.h"
#include "proto/ledger.h"

typedef struct {
    uint32_t origin;
    uint64_t version; /* 0 until there is one */
    uint64_t holdings;
    GBytes *graph;
    GSList *changes; /* the newest first */
} GraphPart;

void graph_part_clear(GraphPart *part);

/* With its changes. */
size_t graph_part_bytes(const GraphPart *part);

/* Makes `graph` the next version. */
void graph_part_replace(GraphPart *part, GBytes *graph, uint64_t holdings, uint64_t version);

/* News that is old, or is a change to another version, is ignored. Returns false if it is malformed. */
bool graph_part_take(GraphPart *part, const Atlas__GraphNews *news);

/* Adds what brings a site from `version` to this one, and returns its size. */
size_t graph_part_tell(const GraphPart *part, uint64_t version, Atlas__GossipNote *note, Arena *arena);
