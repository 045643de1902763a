/* What the manager is waiting to hear from each station, and when it last heard. A station is named by its
 * site. Thread-safe; nothing here touches the catalog.
 *
 * The manager cannot call a station. The station keeps one call open instead, which is answered when its
 * terms change or the manager asks for a flush. */
#pragma once

#include "base/clock.h"
#include "proto/home.pb-c.h"

#include <glib.h>
#include <stdbool.h>

/* The longest that the manager keeps a station's call waiting. */
#define STATION_WATCH_US (55 * SECOND_US)

typedef struct Stations Stations;

Stations *stations_new(void);

/* Answering a station. */

/* Takes in a call of its own. `watch` is NULL for a batch, and `seq` is the last batch that the catalog has.
 */
void stations_hear(Stations *stations, uint32_t site, const Atlas__HomeWatch *watch, uint64_t seq);

/* Take a ticket before reading the terms. Sets `*flush` to the number of the last flush that was asked for.
 */
uint64_t stations_ticket(Stations *stations, uint32_t site, uint64_t *flush);
/* Waits until there may be news since the ticket was taken. Returns false at the deadline. */
bool stations_await_news(Stations *stations, uint32_t site, uint64_t ticket, int64_t deadline_us);

/* Call after committing anything that may have changed a station's terms. */
void stations_announce(Stations *stations);

/* When it was last heard, or 0 if not since the start. Sets `*silent` if it is overdue, or has left a request
 * unanswered since. */
int64_t stations_heard_ns(Stations *stations, uint32_t site, bool *silent);

/* Flushing. A station that has been flushed has taken its terms, and has sent what had changed by then. */

uint64_t stations_ask_flush(Stations *stations, uint32_t site);

typedef enum {
    FLUSH_DONE,
    FLUSH_SENDING, /* it has taken its terms */
    FLUSH_WAITING,
    FLUSH_SILENT
} FlushProgress;

/* Waits until the flush has got as far as `goal`, but no longer than `wait_us`. A station counts as silent
 * when it has not been heard for `silence_us` since it was asked. */
FlushProgress stations_await_flush(Stations *stations, uint32_t site, uint64_t flush, FlushProgress goal,
                                   int64_t silence_us, int64_t wait_us);

/* Both of those, for a caller that can go on without it. It waits a few seconds at most, and not at all for a
 * station that is known to be silent. Returns whether the goal was reached. */
bool stations_flush(Stations *stations, uint32_t site, FlushProgress goal);

/* Recalling a home. None of these waits. */

typedef enum {
    RECALL_PENDING,
    RECALL_BUSY, /* a file is open for writing there */
    RECALL_UNANSWERED
} RecallProgress;

/* Asks the station to give up the home. The request lapses unless it is repeated every second. */
RecallProgress stations_recall(Stations *stations, uint32_t site, uint64_t dir);
void stations_end_recall(Stations *stations, uint32_t site);
bool stations_is_recalled(Stations *stations, uint32_t site, uint64_t dir);
