/* Gossip keeps every site's copy of the feature graph current, after Galileo. This file has no clock and
 * does no I/O. Thread-safe.
 *
 * The graph has one part for each site. Only that site writes its part, and it numbers the versions. Sites
 * are divided into circles: a circle is a group of sites, or 32 sites of a larger group. Its leader is the
 * member with the lowest id that has been heard from lately.
 *
 * On each heartbeat, a site sends the changes to its part to its own circle. The leader also sends the
 * circle's changes to one contact in every other circle, which passes them on to its own circle. A change
 * therefore reaches every site in three heartbeats.
 *
 * Every message carries a digest of the sender's versions. A site that has missed a change sees that the
 * digests differ, and fetches what it lacks from a neighbour. */
#pragma once

#include "geo/span.h"

#define GOSSIP_MAX_PART_BYTES (1 << 20)

typedef struct Gossip Gossip;

typedef struct {
    uint32_t id;
    const char *group;
} GossipMember;

/* How large each part may be, for a graph that is to need at most so much memory. */
size_t gossip_part_limit(double memory_bytes, size_t site_count);

Gossip *gossip_new(void);
void gossip_free(Gossip *gossip);

/* The parts of sites that are no longer members are dropped. */
void gossip_set_members(Gossip *gossip, uint32_t self, const GossipMember *members, size_t count);

/* Replaces this site's part. `least_version` should be higher after a restart, as the time is. */
void gossip_publish(Gossip *gossip, GBytes *graph, uint64_t holdings, uint64_t least_version);

/* Hands `send` a note for each site that is to get one, for it to keep. It may call the functions below. */
void gossip_beat(Gossip *gossip, void (*send)(uint32_t to, GBytes *note, void *context), void *context);

/* Takes a note, and returns the answer. One that is malformed is counted, and gets NULL. */
GBytes *gossip_answer(Gossip *gossip, Span note);

/* Takes the answer to a note, or NULL if there was none. */
void gossip_take_answer(Gossip *gossip, uint32_t from, GBytes *answer);

/* A site's part, if it was made from those holdings, or NULL. The caller frees it. */
GBytes *gossip_part(Gossip *gossip, uint32_t site, uint64_t holdings);

typedef struct {
    uint64_t bytes, digest, dropped;
    uint32_t leader;
} GossipState;

GossipState gossip_state(Gossip *gossip);
