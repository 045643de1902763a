/* The lease stream is a thread that keeps one call to the manager open. Over it, the client renews its
 * session's lease, hears of recalls and honours them, and learns the state of the sites.
 *
 * At a station it sleeps unless files outside the homes are in use, because the link may be metered. */
#pragma once

#include "client/session/session.h"

/* How the stream reaches the open files, which are in a layer above it. */
typedef struct {
    /* Queues an Open for every hold, since the manager has begun a new epoch. */
    void (*reclaim)(void *context, bool locks_lost);
    /* Returns when the locks of the files that programs have closed have been dropped. */
    void (*await_closes)(void *context);
    /* Whether any file is held at the manager. */
    bool (*any_held)(void *context);
    void *context;
} OpenFileHooks;

/* Returns once the manager has taken the session, or at a station at once. */
bool lease_stream_start(Session *session, OpenFileHooks hooks, GError **error);

/* Call before taking a hold or using a site. Returns once the session's lease runs, if it was asleep. */
bool lease_stream_wake(Session *session, GError **error);
