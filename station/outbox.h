/* Sending the manager what has changed.
 *
 * The rows that operations have changed are noted. Sealing puts them, as they are at that moment, into one
 * compressed batch in the table `outbox`. So each batch leads from one state that the station has had to
 * another, and a row that changes many times between two batches is sent once. A batch is sealed when the
 * sender is idle, or when it has as many rows as the mount option batch_size says.
 *
 * A batch is on the station's disk before it is sent, and is sent until the manager says that it has it.
 *
 * If the manager has lost batches, the station restates: it sends every directory again, in order of number,
 * while it goes on sending what changes. See mdm/namespace/mirror.h for the other end.
 *
 * These need the station's lock. */
#pragma once

#include "station/state.h"

void outbox_start(Station *station);

/* Seals and commits, if anything has changed. With `extra`, it does so in any case, and the batch starts as
 * that. */
bool outbox_seal(Station *station, Atlas__HomeChanges *extra, GError **error);
void outbox_seal_if_full(Station *station);

/* Whether the manager has everything. */
bool outbox_is_drained(Station *station);

/* Waits until it has what had changed by now. Fails if the station is cut off, or at the deadline. */
bool outbox_flush(Station *station, int64_t deadline_us, GError **error);

/* The inodes that have changed and are not known to have arrived. NULL on failure. */
GArray *outbox_list_unsent(Station *station, GError **error);

/* These leave it to the caller to commit. */
void outbox_acknowledge(Station *station, uint64_t seq);
void outbox_restate(Station *station);
/* For a station that the manager no longer knows. */
void outbox_discard(Station *station);
