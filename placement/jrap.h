/* JRAP: choosing the site where storing some bytes finishes soonest.
 *
 * A site stores each slice as it arrives, so the work is done after max(transfer, store), and what was
 * sent there earlier goes first. Pure functions: no I/O, no clock. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The size assumed for a file of which nothing is known yet. */
#define JRAP_ASSUMED_BYTES ((uint64_t)1 << 20)

typedef struct {
    bool up;      /* heard from, writable, not full, and marked */
    bool allowed; /* by the policy and the caller */
    double free_bytes;
    double backlog_bytes;
    double link_bandwidth; /* bytes a second, from whoever holds the bytes */
    double storage_bandwidth;
    bool last_resort; /* it is chosen only if no other is eligible */
    double round_trip_seconds;
} Candidate;

typedef enum {
    VERDICT_ELIGIBLE,
    VERDICT_NOT_ALLOWED,
    VERDICT_NOT_UP,
    VERDICT_NO_ROOM
} Verdict;

typedef struct {
    Verdict verdict;
    double transfer_seconds, store_seconds, completion_seconds;
} Estimate;

/* `size` is 0 where it is not known: JRAP_ASSUMED_BYTES is then timed, and any free space will do. */
Estimate jrap_estimate(const Candidate *candidate, uint64_t size);

/* The index of the eligible candidate with the least completion time, the one with more room among
 * equals, or -1. For an unknown size, those with room for JRAP_ASSUMED_BYTES come first. A last resort comes
 * after all others. */
ptrdiff_t jrap_choose(const Candidate *candidates, size_t count, uint64_t size);

/* Bytes that were sent to a site, which it works off at the slower of its link and its storage. */
typedef struct {
    double bytes;
    int64_t at_us;
} Backlog;

/* Brings `backlog` forward to `now_us`, adds `bytes`, and returns what is left. */
double backlog_add(Backlog *backlog, double bytes, const Candidate *site, int64_t now_us);
