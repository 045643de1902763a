#include "rmm/monitor.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/metrics.h"
#include "base/process.h"
#include "base/random.h"
#include "base/revocations.h"
#include "base/text.h"
#include "proto/manager.pb-c.h"
#include "proto/resources.h"
#include "proto/revocations.h"
#include "rmm/measure.h"

#include <unistd.h>

#define HEARTBEAT_US SECOND_US
#define RETRY_US (100 * MILLISECOND_US)
#define HEARTBEAT_TIMEOUT_US (5 * SECOND_US)
#define TIMING_INTERVAL_US (600 * SECOND_US)
#define TIMING_RETRY_US (10 * SECOND_US)

struct Monitor {
    const Root *root;
    RpcChannel *manager;
    const char *rpc_address, *http_address;
    uint64_t boot;
    MonitorHooks hooks;
    GMutex timing; /* one timing at a time, or they would slow each other */
    GMutex lock;
    Atlas__Resources timed;
    int64_t next_timing_us;
    bool informed;       /* the manager has said who is revoked */
    GHashTable *adopted; /* a tree's path -> whether it is owned */
    int64_t started_us;
    int64_t beaten_us; /* when a heartbeat last ended, either way */
    char *trouble;     /* what was wrong then, or NULL */
};

Monitor *monitor_new(const Root *root, RpcChannel *manager, const char *rpc_address, const char *http_address)
{
    Monitor *monitor = g_new(Monitor, 1);
    *monitor = (Monitor){.root = root,
                         .manager = manager,
                         .rpc_address = rpc_address,
                         .http_address = http_address,
                         .boot = random_id(),
                         .adopted = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
                         .started_us = clock_now_us(),
                         .beaten_us = clock_now_us(),
                         .trouble = g_strdup("the agent is starting"),
                         .timed = ATLAS__RESOURCES__INIT};
    return monitor;
}

void monitor_set_hooks(Monitor *monitor, MonitorHooks hooks)
{
    monitor->hooks = hooks;
}

static void fill_report(Monitor *monitor, Atlas__SiteReport *report, Arena *arena)
{
    report->root = bytes_of(monitor->root->path);
    report->rpc_address = (char *)monitor->rpc_address;
    report->http_address = (char *)monitor->http_address;
    report->boot = monitor->boot;
    report->pid = (uint32_t)getpid();
    report->uptime_ms = (uint64_t)((clock_now_us() - monitor->started_us) / MILLISECOND_US);
    g_mutex_lock(&monitor->lock);
    report->resources = arena_copy(arena, &monitor->timed, sizeof(monitor->timed));
    g_mutex_unlock(&monitor->lock);
    measure_state(monitor->root, report, arena);
    monitor->hooks.extend_report(monitor->hooks.context, report, arena);
    report->received_bytes = metrics_get(COUNTER_RECEIVED_BYTES);
    report->sent_bytes = metrics_get(COUNTER_SENT_BYTES);
    report->version = (char *)ATLAS_VERSION;
    report->clock_ns = clock_wall_ns();
}

/* A figure that cannot be timed keeps its last value. */
static bool time_resources(Monitor *monitor, GError **error)
{
    g_autoptr(GMutexLocker) timing = g_mutex_locker_new(&monitor->timing);
    g_autoptr(Arena) arena = arena_new();
    Atlas__SiteReport report = ATLAS__SITE_REPORT__INIT;
    fill_report(monitor, &report, arena);
    Atlas__Resources *timed = report.resources;
    bool writable = report.state == ATLAS__SITE_STATE__UP;
    timed->compute_power = measure_compute_power();
    bool ok = measure_link_bandwidth(monitor->manager, &timed->link_bandwidth, error) &&
              (!writable ||
               measure_storage_bandwidth(monitor->root, timed->free_bytes, &timed->storage_bandwidth, error));
    g_mutex_lock(&monitor->lock);
    monitor->timed = *timed;
    monitor->next_timing_us = clock_now_us() + (ok && writable ? TIMING_INTERVAL_US : TIMING_RETRY_US);
    g_mutex_unlock(&monitor->lock);
    return ok;
}

static void take_orders(Monitor *monitor, const Atlas__SiteOrders *orders)
{
    monitor->hooks.take_orders(monitor->hooks.context, orders);
    LOCK(monitor);
    revocations_from_wire(orders->revoked, orders->n_revoked, orders->revocations, orders->n_revocations);
    monitor->informed = true;
    /* Orders may overtake each other, so the list never shrinks. */
    for (size_t i = 0; i < orders->n_adopted; i++) {
        const char *path = bytes_text(orders->adopted[i]->path);
        if (!g_hash_table_lookup(monitor->adopted, path))
            g_hash_table_insert(monitor->adopted, g_strdup(path), GINT_TO_POINTER(orders->adopted[i]->owned));
    }
}

static void note_beat(Monitor *monitor, const Atlas__SiteReport *report, const GError *error)
{
    bool works = report->state == ATLAS__SITE_STATE__UP || report->state == ATLAS__SITE_STATE__FULL;
    LOCK(monitor);
    g_free(monitor->trouble);
    monitor->trouble = !works ? g_strdup(report->problem) : error ? g_strdup(error->message) : NULL;
    monitor->beaten_us = clock_now_us();
}

bool monitor_check_health(Monitor *monitor, GError **error)
{
    LOCK(monitor);
    if (clock_now_us() - monitor->beaten_us > HEARTBEAT_TIMEOUT_US + 2 * HEARTBEAT_US)
        return fail(error, EIO, "the site's directory does not answer");
    return !monitor->trouble || fail(error, EIO, "%s", monitor->trouble);
}

static bool beat(Monitor *monitor, Atlas__SiteState *state, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__SiteReport report = ATLAS__SITE_REPORT__INIT;
    fill_report(monitor, &report, arena);
    const Atlas__SiteOrders *orders =
        rpc_call(monitor->manager, "Heartbeat", &report, HEARTBEAT_TIMEOUT_US, arena, error);
    note_beat(monitor, &report, orders ? NULL : *error);
    if (!orders)
        return false;
    take_orders(monitor, orders);
    if (orders->mark)
        return root_mark(monitor->root, error);
    if (report.state != *state)
        g_message("site %s is %s%s%s", monitor->root->site, site_state_name(report.state),
                  *report.problem ? ": " : "", report.problem);
    *state = report.state;
    return true;
}

static void *run_heartbeats(void *context)
{
    Monitor *monitor = context;
    Atlas__SiteState state = ATLAS__SITE_STATE__SILENT;
    for (bool was_heard = true;;) {
        g_autoptr(GError) error = NULL;
        bool heard = beat(monitor, &state, &error);
        if (!heard && was_heard)
            g_warning("heartbeat: %s; it is tried again, and 'atlasctl doctor' looks for the cause",
                      error->message);
        if (!heard)
            state = ATLAS__SITE_STATE__SILENT;
        was_heard = heard;
        g_usleep(state == ATLAS__SITE_STATE__SILENT ? RETRY_US : HEARTBEAT_US);
    }
    return NULL;
}

static bool timing_is_due(Monitor *monitor)
{
    LOCK(monitor);
    return monitor->informed && clock_now_us() >= monitor->next_timing_us;
}

static void *run_timings(void *context)
{
    for (;; g_usleep(HEARTBEAT_US)) {
        g_autoptr(GError) error = NULL;
        if (timing_is_due(context) && !time_resources(context, &error) && !rpc_unanswered(error))
            g_warning("measure the site: %s", error->message);
    }
    return NULL;
}

bool monitor_start(Monitor *monitor, GError **error)
{
    g_assert(monitor->hooks.extend_report && monitor->hooks.take_orders);
    g_autoptr(GError) cause = NULL;
    Atlas__SiteState state = ATLAS__SITE_STATE__UP;
    if (beat(monitor, &state, &cause))
        time_resources(monitor, NULL);
    else if (!rpc_unanswered(cause))
        return error_move(error, &cause);
    process_start_thread("heartbeat", run_heartbeats, monitor);
    process_start_thread("timing", run_timings, monitor);
    return true;
}

bool monitor_measure(Monitor *monitor, const Atlas__MeasureRequest *request, Atlas__SiteReport *report,
                     Arena *arena, GError **error)
{
    if (request->orders)
        take_orders(monitor, request->orders);
    if (request->thorough && !time_resources(monitor, error))
        return false;
    fill_report(monitor, report, arena);
    return true;
}

bool monitor_admits(Monitor *monitor, const Peer *peer, GError **error)
{
    LOCK(monitor);
    if (peer->role == ROLE_MANAGER)
        return true;
    if (!monitor->informed)
        return fail(error, ENOTCONN, "the agent has not heard from the manager since it started");
    return revocations_admit(peer, error);
}

bool monitor_is_adopted(void *context, const char *path, bool write)
{
    Monitor *monitor = context;
    LOCK(monitor);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, monitor->adopted);
    for (void *tree = NULL, *owned = NULL; g_hash_table_iter_next(&iterator, &tree, &owned);)
        if (text_path_is_within(path, tree) && (owned || !write))
            return true;
    return false;
}
