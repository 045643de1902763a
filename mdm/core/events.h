/* Events tell background workers what has changed, so that the code which makes a change need not know who
 * cares. Thread-safe.
 *
 * An event carries keys, which go into the queue of every worker that has subscribed to its kind. Publish it
 * after the transaction has committed, or the worker may look too early and find nothing. Events are not
 * stored: every worker scans everything after a restart. */
#pragma once

#include "mdm/core/workers.h"

typedef enum {
    /* Keys are directories in which a name or a file has changed. */
    EVENT_DIRECTORIES = 1 << 0,
    /* Keys are files whose bytes, names or chunks have changed. */
    EVENT_FILES = 1 << 1,
    /* Keys are files and packs that may not have the replicas which their policy asks for. */
    EVENT_REPLICAS = 1 << 2
} EventKind;

typedef struct Events Events;

Events *events_new(void);

/* `kinds` is a mask of EventKind. */
void events_subscribe(Events *events, unsigned kinds, Worker *worker);

/* Neither of these waits for a worker. */
void events_publish(Events *events, EventKind kind, const uint64_t *keys, size_t count);
/* For a change that has too many keys to list. Whoever subscribes to any of the `kinds` scans everything. */
void events_publish_all(Events *events, unsigned kinds);
