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
#include "rmm/stored_orders.h"

#include <math.h>
#include <unistd.h>

#define HEARTBEAT_US SECOND_US
#define RETRY_US (100 * MILLISECOND_US)
#define HEARTBEAT_TIMEOUT_US (5 * SECOND_US)
#define METERED_RETRY_US (5 * SECOND_US)
/* A metered site has news when its free space has changed by this share. */
#define NOTABLE_SHARE 0.1
#define TIMING_INTERVAL_US (600 * SECOND_US)
#define TIMING_RETRY_US (10 * SECOND_US)

struct Monitor {
    const Root *root;
    RpcChannel *manager;
    AgentAddresses addresses;
    StoredOrders *stored;
    Arena *arena;
    const Atlas__SiteOrders *restored; /* in `arena`: those that were stored at the start, or NULL */
    uint64_t boot;
    MonitorHooks hooks;
    GMutex timing;   /* one timing at a time, or they would slow each other */
    GMutex ordering; /* one set of orders at a time, so that the last to be taken is the last to be stored */
    GMutex lock;
    GCond hurried;
    Atlas__Resources timed;
    int64_t next_timing_us;
    bool informed;       /* the manager has said who is revoked */
    GHashTable *adopted; /* a tree's path -> whether it is owned */
    int64_t started_us;
    int64_t looked_us; /* when a heartbeat or a look at the disk last ended */
    char *trouble;     /* what was wrong at the last heartbeat, or NULL */
    bool heard;        /* that was answered */
    bool metered;
    int64_t hurry_us; /* when a heartbeat has been asked for, or INT64_MAX */
};

/* What the thread that sends heartbeats knows of the last one. */
typedef struct {
    Atlas__SiteState state; /* SILENT unless the manager has taken it in */
    double free_bytes;
    bool lacks_relay;
    int64_t links_us; /* the manager has the links that were timed before this */
} Beat;

Monitor *monitor_new(const Root *root, RpcChannel *manager, AgentAddresses addresses)
{
    Monitor *monitor = g_new(Monitor, 1);
    *monitor = (Monitor){.root = root,
                         .manager = manager,
                         .addresses = addresses,
                         .stored = stored_orders_new(root, addresses.local),
                         .hurry_us = INT64_MAX,
                         .arena = arena_new(),
                         .boot = random_id(),
                         .adopted = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
                         .started_us = clock_now_us(),
                         .looked_us = clock_now_us(),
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
    report->rpc_address = (char *)monitor->addresses.rpc;
    report->http_address = (char *)monitor->addresses.http;
    report->boot = monitor->boot;
    report->pid = (uint32_t)getpid();
    report->uptime_ms = (uint64_t)((clock_now_us() - monitor->started_us) / MILLISECOND_US);
    g_mutex_lock(&monitor->lock);
    report->resources = arena_copy(arena, &monitor->timed, sizeof(monitor->timed));
    report->metered = monitor->metered;
    g_mutex_unlock(&monitor->lock);
    measure_state(monitor->root, report, arena);
    monitor->hooks.extend_report(monitor->hooks.context, report, arena);
    report->received_bytes = metrics_get(COUNTER_RECEIVED_BYTES);
    report->sent_bytes = metrics_get(COUNTER_SENT_BYTES);
    report->version = (char *)ATLAS_VERSION;
    report->clock_ns = clock_wall_ns();
}

/* A figure that cannot be timed keeps its last value. */
static bool time_resources(Monitor *monitor, bool on_demand, GError **error)
{
    g_autoptr(GMutexLocker) timing = g_mutex_locker_new(&monitor->timing);
    g_autoptr(Arena) arena = arena_new();
    Atlas__SiteReport report = ATLAS__SITE_REPORT__INIT;
    fill_report(monitor, &report, arena);
    Atlas__Resources *timed = report.resources;
    bool writable = report.state == ATLAS__SITE_STATE__UP;
    timed->compute_power = measure_compute_power();
    bool spares_link = report.metered && !on_demand && timed->link_bandwidth > 0;
    bool ok = (spares_link || measure_link_bandwidth(monitor->manager, &timed->link_bandwidth, error)) &&
              (!writable ||
               measure_storage_bandwidth(monitor->root, timed->free_bytes, &timed->storage_bandwidth, error));
    g_mutex_lock(&monitor->lock);
    monitor->timed = *timed;
    monitor->next_timing_us = clock_now_us() + (ok && writable ? TIMING_INTERVAL_US : TIMING_RETRY_US);
    g_mutex_unlock(&monitor->lock);
    if (ok && !spares_link)
        monitor_beat_within(monitor, 0);
    return ok;
}

/* All the orders that hold now, of which `latest` has only some. */
static Atlas__SiteOrders *standing_orders(Monitor *monitor, const Atlas__SiteOrders *latest, Arena *arena)
{
    assert_locked(&monitor->lock);
    Atlas__SiteOrders *orders = MESSAGE_NEW(arena, site_orders);
    orders->metered = latest->metered;
    orders->relay = latest->relay;
    orders->relay_address = latest->relay_address;
    revocations_to_orders(orders, arena);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, monitor->adopted);
    for (void *path = NULL, *owned = NULL; g_hash_table_iter_next(&iterator, &path, &owned);) {
        Atlas__AdoptedTree *tree = MESSAGE_NEW(arena, adopted_tree);
        tree->path = bytes_copy(arena, path, strlen(path));
        tree->owned = owned != NULL;
        MESSAGE_APPEND(arena, orders, adopted, tree);
    }
    return orders;
}

/* Takes in the monitor's own part of the orders, and stores them. */
static void obey(Monitor *monitor, const Atlas__SiteOrders *orders)
{
    g_autoptr(GMutexLocker) ordering = g_mutex_locker_new(&monitor->ordering);
    g_autoptr(Arena) arena = arena_new();
    g_mutex_lock(&monitor->lock);
    revocations_from_wire(orders->revoked, orders->n_revoked, orders->revocations, orders->n_revocations);
    monitor->informed = true;
    monitor->metered = orders->metered;
    /* Orders may overtake each other, so the list never shrinks. */
    for (size_t i = 0; i < orders->n_adopted; i++) {
        const char *path = bytes_text(orders->adopted[i]->path);
        if (!g_hash_table_lookup(monitor->adopted, path))
            g_hash_table_insert(monitor->adopted, g_strdup(path), GINT_TO_POINTER(orders->adopted[i]->owned));
    }
    const Atlas__SiteOrders *standing = orders->metered ? standing_orders(monitor, orders, arena) : orders;
    double link_bandwidth = monitor->timed.link_bandwidth;
    g_mutex_unlock(&monitor->lock);
    if (orders->metered)
        rpc_channel_set_metered(monitor->manager);
    stored_orders_keep(monitor->stored, standing, link_bandwidth);
}

static void take_orders(Monitor *monitor, const Atlas__SiteOrders *orders)
{
    obey(monitor, orders);
    monitor->hooks.take_orders(monitor->hooks.context, orders);
}

void monitor_restore(Monitor *monitor)
{
    monitor->restored = stored_orders_load(monitor->stored, &monitor->timed.link_bandwidth, monitor->arena);
    if (monitor->restored)
        obey(monitor, monitor->restored);
}

static void note_beat(Monitor *monitor, const Atlas__SiteReport *report, const GError *error)
{
    bool works = report->state == ATLAS__SITE_STATE__UP || report->state == ATLAS__SITE_STATE__FULL;
    LOCK(monitor);
    g_free(monitor->trouble);
    monitor->trouble = !works ? g_strdup(report->problem) : error ? g_strdup(error->message) : NULL;
    monitor->heard = !error;
    monitor->looked_us = clock_now_us();
}

bool monitor_check_health(Monitor *monitor, GError **error)
{
    LOCK(monitor);
    if (clock_now_us() - monitor->looked_us > HEARTBEAT_TIMEOUT_US + 2 * HEARTBEAT_US)
        return fail(error, EIO, "the site's directory does not answer");
    return !monitor->trouble || fail(error, EIO, "%s", monitor->trouble);
}

bool monitor_beat_within(Monitor *monitor, int64_t delay_us)
{
    LOCK(monitor);
    monitor->hurry_us = MIN(monitor->hurry_us, clock_now_us() + delay_us);
    g_cond_signal(&monitor->hurried);
    return monitor->heard;
}

static bool beat(Monitor *monitor, Beat *last, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__SiteReport report = ATLAS__SITE_REPORT__INIT;
    g_mutex_lock(&monitor->lock);
    monitor->hurry_us = monitor->hurry_us > clock_now_us() ? monitor->hurry_us : INT64_MAX;
    g_mutex_unlock(&monitor->lock);
    fill_report(monitor, &report, arena);
    int64_t links_us = clock_now_us();
    report.links = monitor->hooks.list_links(monitor->hooks.context, last->links_us, &report.n_links, arena);
    const Atlas__SiteOrders *orders =
        rpc_call(monitor->manager, "Heartbeat", &report, HEARTBEAT_TIMEOUT_US, arena, error);
    note_beat(monitor, &report, orders ? NULL : *error);
    /* The manager may have restarted. A metered site does not pay to tell it again. */
    if (!orders && !report.metered)
        last->links_us = 0;
    if (!orders)
        return false;
    take_orders(monitor, orders);
    if (orders->mark)
        return root_mark(monitor->root, error);
    if (report.state != last->state)
        g_message("site %s is %s%s%s", monitor->root->site, site_state_name(report.state),
                  *report.problem ? ": " : "", report.problem);
    *last =
        (Beat){report.state, report.resources->free_bytes, report.dials_out && !report.attached, links_us};
    return true;
}

static bool is_metered(Monitor *monitor)
{
    LOCK(monitor);
    return monitor->metered;
}

/* Looks at the disk, and returns whether the manager should hear of what it finds. */
static bool has_news(Monitor *monitor, const Beat *last)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__SiteReport report = MESSAGE(site_report, .resources = MESSAGE_NEW(arena, resources));
    measure_state(monitor->root, &report, arena);
    LOCK(monitor);
    monitor->looked_us = clock_now_us();
    if (last->state == ATLAS__SITE_STATE__SILENT)
        return false;
    return report.state != last->state ||
           (report.state == ATLAS__SITE_STATE__UP &&
            fabs(report.resources->free_bytes - last->free_bytes) > last->free_bytes * NOTABLE_SHARE);
}

/* Waits for at most a second. Returns whether a metered site's next heartbeat is due. */
static bool await_due(Monitor *monitor, int64_t due_us)
{
    LOCK(monitor);
    int64_t look_us = clock_now_us() + HEARTBEAT_US;
    while (g_cond_wait_until(&monitor->hurried, &monitor->lock, MIN(look_us, MIN(due_us, monitor->hurry_us))))
        continue;
    return !monitor->metered || clock_now_us() >= MIN(due_us, monitor->hurry_us);
}

/* The pause after a metered site's heartbeat. One that was not taken in, or has not led to a relay, is
 * repeated soon, but less often the longer that has been so. */
static int64_t metered_pause_us(int64_t unsettled_us, const GError *error)
{
    if (!unsettled_us)
        return METERED_HEARTBEAT_US;
    int64_t longest_us = rpc_unanswered(error) ? METERED_RETRY_US : METERED_HEARTBEAT_US;
    /* A heartbeat that has timed out has waited long enough. */
    return error_is(error, ETIMEDOUT) ? 0
                                      : MIN((clock_now_us() - unsettled_us) / 4 + 2 * RETRY_US, longest_us);
}

static void rest(Monitor *monitor, const Beat *last, int64_t metered_us)
{
    if (!is_metered(monitor)) {
        g_usleep(last->state == ATLAS__SITE_STATE__SILENT ? RETRY_US : HEARTBEAT_US);
        return;
    }
    int64_t due_us = clock_now_us() + metered_us;
    g_usleep(RETRY_US);
    while (!await_due(monitor, due_us) && !has_news(monitor, last))
        continue;
}

static void *run_heartbeats(void *context)
{
    Monitor *monitor = context;
    Beat last = {.state = ATLAS__SITE_STATE__SILENT};
    int64_t unsettled_us = 0;
    for (bool was_heard = true;;) {
        g_autoptr(GError) error = NULL;
        bool heard = beat(monitor, &last, &error);
        if (!heard && was_heard)
            g_warning("heartbeat: %s; it is tried again, and 'atlasctl doctor' looks for the cause",
                      error->message);
        if (heard && !was_heard)
            monitor->hooks.reconnect(monitor->hooks.context);
        if (!heard)
            last.state = ATLAS__SITE_STATE__SILENT;
        if (error_is(error, ETIMEDOUT) && is_metered(monitor))
            rpc_channel_reconnect(monitor->manager);
        if (last.state != ATLAS__SITE_STATE__SILENT && !last.lacks_relay)
            unsettled_us = 0;
        else if (!unsettled_us || heard != was_heard)
            unsettled_us = clock_now_us();
        was_heard = heard;
        rest(monitor, &last, metered_pause_us(unsettled_us, error));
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
        if (timing_is_due(context) && !time_resources(context, false, &error) && !rpc_unanswered(error))
            g_warning("measure the site: %s", error->message);
    }
    return NULL;
}

bool monitor_start(Monitor *monitor, GError **error)
{
    g_assert(monitor->hooks.extend_report && monitor->hooks.take_orders && monitor->hooks.reconnect &&
             monitor->hooks.list_links);
    g_autoptr(GError) cause = NULL;
    if (beat(monitor, &(Beat){.state = ATLAS__SITE_STATE__UP}, &cause))
        time_resources(monitor, false, NULL);
    else if (!rpc_unanswered(cause))
        return error_move(error, &cause);
    else if (monitor->restored)
        monitor->hooks.take_orders(monitor->hooks.context, monitor->restored);
    process_start_thread("heartbeat", run_heartbeats, monitor);
    process_start_thread("timing", run_timings, monitor);
    return true;
}

bool monitor_measure(Monitor *monitor, const Atlas__MeasureRequest *request, Atlas__SiteReport *report,
                     Arena *arena, GError **error)
{
    if (request->orders)
        take_orders(monitor, request->orders);
    if (request->thorough && !time_resources(monitor, true, error))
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
