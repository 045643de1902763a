/* A site's resource monitor: a heartbeat to the manager each second with the state, space and load, and
 * timings of disk, processors and link every ten minutes or on demand. A site whose disk hangs falls
 * silent, since the heartbeat looks at the disk. Thread-safe.
 *
 * A metered site still looks at its disk each second, but sends a heartbeat only once a minute, or when it
 * has news. It times its link once, and then only on demand. It stores its orders, and goes by those after a
 * restart until the manager answers. */
#pragma once

#include "base/root.h"
#include "proto/rpc.h"
#include "proto/site.pb-c.h"

typedef struct Monitor Monitor;

typedef struct {
    const char *rpc, *http; /* for others */
    const char *local;      /* for programs on this machine */
} AgentAddresses;

/* The arguments must outlive the process. */
Monitor *monitor_new(const Root *root, RpcChannel *manager, AgentAddresses addresses);

/* What the rest of an agent adds to each report, does with each of the manager's orders, and does when a
 * heartbeat is answered after one that was not; and the links that it has timed since then. None may wait. */
typedef struct {
    void (*extend_report)(void *context, Atlas__SiteReport *report, Arena *arena);
    void (*take_orders)(void *context, const Atlas__SiteOrders *orders);
    void (*reconnect)(void *context);
    Atlas__SiteLink **(*list_links)(void *context, int64_t since_us, size_t *count, Arena *arena);
    void *context;
} MonitorHooks;

/* Call before the start. */
void monitor_set_hooks(Monitor *monitor, MonitorHooks hooks);

/* Takes in the stored orders, if there are any. Call before anything is served. The hooks get them only if
 * the first heartbeat goes unanswered, so that a second agent of a site disturbs nothing before it is
 * refused. */
void monitor_restore(Monitor *monitor);

/* Starts the heartbeats. Fails if the manager answers the first with a refusal; if it does not answer,
 * the site joins when it does. */
bool monitor_start(Monitor *monitor, GError **error);

/* Has a metered site send its next heartbeat within that time. Returns whether the last one was answered.
 * Does not wait. */
bool monitor_beat_within(Monitor *monitor, int64_t delay_us);

/* Fails unless the directory has lately been found usable, and the last heartbeat was heard. Does not wait.
 */
bool monitor_check_health(Monitor *monitor, GError **error);

/* Answers Site.Measure. */
bool monitor_measure(Monitor *monitor, const Atlas__MeasureRequest *request, Atlas__SiteReport *report,
                     Arena *arena, GError **error);

/* Fails for a peer that has been revoked, and for every peer but the manager until there are orders that say
 * who is. */
bool monitor_admits(Monitor *monitor, const Peer *peer, GError **error);

/* A Root's `is_adopted`, whose context is the monitor. It goes by the trees that the manager says are
 * adopted. */
bool monitor_is_adopted(void *context, const char *path, bool write);
