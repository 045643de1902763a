/* What one process has learned of its links to the sites, by timing its calls to their agents. Thread-safe.
 *
 * Calls that run side by side share a link. So a sample counts all the bytes that crossed it in one direction
 * while a call lasted, whichever call they belonged to. A rate is the median of the last few samples. */
#pragma once

#include "base/clock.h"
#include "placement/links.h"
#include "proto/manager.pb-c.h"
#include "proto/message.h"

/* A link that has not been timed for this long is guessed again, so that a bad day is not held against it. */
#define LINK_LIFETIME_US (24 * 3600 * SECOND_US)
/* Fewer bytes than this show the round trip and the buffers on the way, and not the rate. */
#define LINK_SAMPLE_BYTES ((uint64_t)256 << 10)

typedef enum {
    LINK_SEND,
    LINK_RECEIVE,
    LINK_DIRECTIONS
} LinkDirection;

typedef struct LinkMeter LinkMeter;

LinkMeter *link_meter_new(void);

/* One call that is being timed. Only the meter uses its fields. */
typedef struct {
    LinkMeter *meter;
    struct MeteredLink *link;
    int64_t started_us;
    uint64_t crossed_before[LINK_DIRECTIONS], own[LINK_DIRECTIONS];
} LinkTiming;

LinkTiming link_timing_start(LinkMeter *meter, const char *site);

/* Takes the bytes that the call has sent and received so far. */
void link_timing_advance(LinkTiming *timing, uint64_t sent, uint64_t received);

/* For a call that has succeeded, and whose pace the link has set. A probe replaces all earlier samples, and
 * the next real transfer replaces it. */
void link_timing_finish(const LinkTiming *timing, bool probe);

void link_meter_note_round_trip(LinkMeter *meter, const char *site, double seconds);

/* Its figures are 0 if nothing is known. It refers to `site`. */
Atlas__SiteLink link_meter_get(LinkMeter *meter, const char *site);

/* The links whose rates have been timed since then, in `arena`. */
Atlas__SiteLink **link_meter_list(LinkMeter *meter, int64_t since_us, size_t *count, Arena *arena);

/* A figure from a message, or 0 if it makes no sense. */
double link_figure(double value);

/* What a message, which may be NULL, says of one direction. If only the other is known, that stands for it.
 */
Link link_from_wire(const Atlas__SiteLink *link, LinkDirection direction);

/* A site's link to the manager, or what an admin has set in its place. */
Link link_of_site(const Atlas__SiteStatus *site);
