/* Sites that gossip in step: all send their heartbeats, and then all are delivered. So news makes one hop a
 * heartbeat, which is the slowest that it can. Sites count from 0, and their ids from 1. */
#pragma once

#include "rmm/gossip.h"

typedef struct {
    size_t count;
    Gossip **sites;
    unsigned *sides;    /* Only sites on the same side hear each other. */
    size_t *note_bytes; /* The largest note that each has sent. */
    GRand *random;
    double loss; /* The share of notes, and of answers, that are lost. */
} Network;

Network *network_new(const GossipMember *members, size_t count);
void network_free(Network *network);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Network, network_free)

void network_beat(Network *network);

/* Beats until all the sites on side 0 have the same graph, and returns how often: more than `most` if they
 * never do. */
unsigned network_settle(Network *network, unsigned most);
