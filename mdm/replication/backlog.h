/* What is below its policy: the objects that wait for each link, and those whose last attempt has failed.
 *
 * The replicator's thread keeps it, and any thread may describe it. It is only in memory, and the sweep after
 * a start fills it again. */
#pragma once

#include "mdm/replication/mover.h"

typedef struct {
    SitePair link; /* zeros for those that have failed */
    uint64_t objects, bytes;
    int64_t oldest_ns; /* the earliest time at which one of them was last written */
} Waiting;

/* Adds to a sum, which starts as zeros. */
void waiting_add(Waiting *sum, uint64_t objects, uint64_t bytes, int64_t oldest_ns);

typedef struct CopyBacklog CopyBacklog;

CopyBacklog *backlog_new(void);

void backlog_note_failure(CopyBacklog *backlog, const Move *move);
void backlog_forget_failure(CopyBacklog *backlog, uint64_t object);

/* At the end of a sweep, the failures that it has not met again are forgotten. */
void backlog_begin_sweep(CopyBacklog *backlog);
void backlog_end_sweep(CopyBacklog *backlog);

/* Takes over an array of Waiting, and shows it with the failures until the next call. */
void backlog_publish(CopyBacklog *backlog, GArray *links);

/* Sets `backlog` and `lacking_replicas`. */
void backlog_describe(CopyBacklog *backlog, Manager *manager, Atlas__FederationStatus *status, Arena *arena);

/* The bytes a second that background copies may use on a link, or 0 for no limit. */
double background_rate(Manager *manager, SitePair link);
