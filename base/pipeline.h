/* Work that is taken in order, done on several processors, and handed on in order. */
#pragma once

#include <glib.h>
#include <stdbool.h>

typedef enum {
    TAKEN_FAILURE,
    TAKEN_NOTHING, /* there is no more */
    TAKEN_LAST,
    TAKEN_MORE,
} Taken;

/* Each thread has a worker, which holds one item from `take` to `emit`. */
typedef struct {
    void *(*open)(void *context);
    Taken (*take)(void *worker, GError **error); /* one at a time */
    bool (*work)(void *worker, GError **error);
    bool (*emit)(void *worker, GError **error); /* one at a time, in the order of taking */
    void (*close)(void *worker);
} Stages;

/* Uses the calling thread, and others only while there is more to take: at most `width`, and one for each
 * processor. Fails as the earliest item to fail does, and emits nothing after it. */
bool pipeline_run(const Stages *stages, void *context, size_t width, GError **error);
