/* A site's resource monitor: a heartbeat to the manager each second with the state, space and load, and
 * timings of disk, processors and link every ten minutes or on demand. A site whose disk hangs falls
 * silent, since the heartbeat looks at the disk. Thread-safe. */
#pragma once

#include "base/root.h"
#include "proto/rpc.h"
#include "proto/site.pb-c.h"

typedef struct Monitor Monitor;

/* The arguments must outlive the process. */
Monitor *monitor_new(const Root *root, RpcChannel *manager, const char *rpc_address,
                     const char *http_address);

/* What the rest of an agent adds to each report, and does with each of the manager's orders. Neither may
 * wait. */
typedef struct {
    void (*extend_report)(void *context, Atlas__SiteReport *report, Arena *arena);
    void (*take_orders)(void *context, const Atlas__SiteOrders *orders);
    void *context;
} MonitorHooks;

/* Call before the start. */
void monitor_set_hooks(Monitor *monitor, MonitorHooks hooks);

/* Starts the heartbeats. Fails if the manager answers the first with a refusal; if it does not answer,
 * the site joins when it does. */
bool monitor_start(Monitor *monitor, GError **error);

/* Fails unless the last heartbeat was lately, found the directory usable and was heard. Does not wait. */
bool monitor_check_health(Monitor *monitor, GError **error);

/* Answers Site.Measure. */
bool monitor_measure(Monitor *monitor, const Atlas__MeasureRequest *request, Atlas__SiteReport *report,
                     Arena *arena, GError **error);

/* Fails for a peer that has been revoked, and for every peer but the manager until it has said who is. */
bool monitor_admits(Monitor *monitor, const Peer *peer, GError **error);

/* A Root's `is_adopted`, whose context is the monitor. It goes by the trees that the manager says are
 * adopted. */
bool monitor_is_adopted(void *context, const char *path, bool write);
