/* The manager's contact with the agents: their heartbeats, its calls to them, and the probes that tell
 * whether those calls get through. A probe is a call of Measure, on a thread of its own. It carries the
 * site's orders, and its answer counts as a heartbeat.
 *
 * A site's reach is one of these:
 *
 *   CHECKING   Its heartbeats name an address at which no probe has been answered yet. It counts as silent.
 *   GOOD       A probe has been answered. The site has the state that it reports.
 *   FAILED     It is unreachable, and is probed until it answers.
 *
 * One failed or overdue probe turns CHECKING into FAILED. To turn GOOD into FAILED, probes must fail for
 * GRACE_US while heartbeats go on arriving, so an agent that is merely paused or overloaded falls silent
 * instead. A site whose reach is GOOD is probed only when there is doubt: after a call has gone unanswered,
 * or when somebody asks.
 *
 * A metered site sends a heartbeat only once a minute, so there the probes also find silence. It is probed
 * when a call stalls, is silent as soon as a probe fails, and is then probed until it answers. Those probes
 * cost nothing while its link is cut. They also find it again after the manager has restarted. */
#include "mdm/sites/site_record.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/revocations.h"
#include "mdm/sites/members.h"
#include "proto/site.pb-c.h"

#define SILENCE_US (4 * SECOND_US)
#define METERED_DOUBT_US (METERED_HEARTBEAT_US + 5 * SECOND_US)
#define METERED_SILENCE_US (METERED_HEARTBEAT_US + 15 * SECOND_US)
#define STALL_US (3 * SECOND_US)
#define GRACE_US (6 * SECOND_US)
#define MEASURE_TIMEOUT_US (60 * SECOND_US)
#define ORDERS_TIMEOUT_US (3 * SECOND_US)
/* A probe has failed after SILENCE_US, but a later answer still counts. */
#define PROBE_TIMEOUT_US (10 * SECOND_US)
#define PROBE_PAUSE_US SECOND_US
/* After so long, a metered site has noticed a cut itself, and sends a heartbeat as soon as it can. */
#define EAGER_US (90 * SECOND_US)
#define SLOW_PAUSE_US (5 * SECOND_US)
#define RECHECK_US (30 * SECOND_US)
#define SAVE_INTERVAL_US (600 * SECOND_US)

typedef struct {
    Sites *sites;
    Site *site;
    uint64_t number;
} Probe;

/* The agent may not have learned yet that it is no longer metered. */
static bool beats_rarely(const Site *site)
{
    return site_is_metered(site) || site->report->metered;
}

/* A site that dials out has no address but its own loopback until it is attached. */
static bool has_address(const Site *site)
{
    return *site->report->rpc_address && (!site->report->dials_out || site->report->attached);
}

static RpcChannel *channel_of(Sites *sites, Site *site)
{
    assert_locked(&sites->lock);
    if (!site->contact.channel)
        site->contact.channel = rpc_channel_new(sites->manager->credentials, &atlas__site__descriptor,
                                                ROLE_SITE, site->name, site->report->rpc_address);
    return rpc_channel_ref(site->contact.channel);
}

/* The next call gets a new channel, which does not sit out the back-off of failed attempts. A probe that is
 * under way no longer counts. */
static void hang_up(Site *site)
{
    g_clear_pointer(&site->contact.channel, rpc_channel_unref);
    site->contact.probe++;
    site->contact.probing = false;
}

static void note_heard(Site *site)
{
    site->heard_us = clock_now_us();
    site->heard_ns = clock_wall_ns();
}

static void fall_silent(Sites *sites, Site *site, const char *cause)
{
    if (site->reported == ATLAS__SITE_STATE__SILENT)
        return;
    /* Its last heartbeat may be older than `repair_after`. */
    if (beats_rarely(site) && site_state_serves(site->state))
        site->served_us = clock_now_us();
    sites->save_us = 0;
    site_set_state(sites, site, ATLAS__SITE_STATE__SILENT, cause);
}

void sites_shut_out(Sites *sites, const char *name)
{
    LOCK(sites);
    Site *site = site_by_name(sites, name);
    if (!site)
        return;
    site->shut_out = true;
    site_note_change(sites, site);
    hang_up(site);
    fall_silent(sites, site, "it has been revoked");
}

static void take_report(Sites *sites, Site *site, const Atlas__SiteReport *report, Arena *arena)
{
    assert_locked(&sites->lock);
    if (site->boot != report->boot || site->reported == ATLAS__SITE_STATE__SILENT)
        leases_announce(sites->manager->leases);
    site_set_report(site, message_pack(report));
    if (site->boot != report->boot)
        site->started_ns = clock_wall_ns() - (int64_t)report->uptime_ms * MILLISECOND_NS;
    site->boot = report->boot;
    note_heard(site);
    site->unreported_bytes = 0;
    site->shut_out = false;
    site_set_state(sites, site, report->state, report->problem);
    site_describe(site, arena);
    g_cond_broadcast(&sites->heard);
}

/* Takes the answer to a call of Measure. Only heartbeats say where and how a site is reached. */
static void take_measurement(Sites *sites, Site *site, Atlas__SiteReport *report, Arena *arena)
{
    Atlas__SiteReport *known = site_describe(site, arena)->report;
    if (report->boot == known->boot && report->uptime_ms < known->uptime_ms) {
        note_heard(site);
        site_set_state(sites, site, site->reported, "");
        return;
    }
    report->rpc_address = known->rpc_address;
    report->http_address = known->http_address;
    report->relay = known->relay;
    report->attached = known->attached;
    report->relay_problem = known->relay_problem;
    report->clock_ahead_ms =
        report->clock_ns ? report->clock_ns / MILLISECOND_NS - clock_wall_ns() / MILLISECOND_NS : 0;
    sites->save_us = report->metered == known->metered ? sites->save_us : 0;
    take_report(sites, site, report, arena);
}

void sites_give_orders(Sites *sites, const char *name, const Atlas__SiteReport *report,
                       Atlas__SiteOrders *orders, Arena *arena)
{
    LOCK(sites);
    const Site *site = site_by_name(sites, name);
    const Site *relay = report->dials_out ? relay_choose(sites, name, report) : NULL;
    orders->metered = report->dials_out || (site && site->has_homes);
    if (relay) {
        orders->relay = relay->name;
        orders->relay_address = arena_text(arena, relay->report->http_address);
    }
    for (unsigned i = 0; !orders->metered && i < sites->all->len; i++) {
        const Site *other = sites->all->pdata[i];
        if (other != site && site_is_metered(other))
            MESSAGE_APPEND(arena, orders, metered_sites, other->id);
    }
}

static Atlas__MeasureRequest *measure_request(Sites *sites, uint32_t id, Arena *arena)
{
    Atlas__MeasureRequest *request = MESSAGE_NEW(arena, measure_request);
    const Atlas__SiteStatus *site = sites_get(sites, id, arena);
    request->orders = MESSAGE_NEW(arena, site_orders);
    members_give_orders(sites->manager->members, id, request->orders, arena);
    if (site)
        sites_give_orders(sites, site->name, site->report, request->orders, arena);
    return request;
}

/* Probes. */

static void note_failure(Sites *sites, Site *site, const char *cause)
{
    assert_locked(&sites->lock);
    Contact *contact = &site->contact;
    g_free(contact->obstacle);
    contact->obstacle = g_strdup(cause);
    contact->failing_us = contact->failing_us ? contact->failing_us : clock_now_us();
    if (site->reported == ATLAS__SITE_STATE__SILENT || contact->reach == REACH_FAILED)
        return;
    if (contact->reach == REACH_CHECKING || site->heard_us > contact->failing_us + GRACE_US) {
        contact->reach = REACH_FAILED;
        site_set_state(sites, site, site->reported, cause);
        g_cond_broadcast(&sites->heard);
    } else if (beats_rarely(site) && site->heard_us < contact->probed_us) {
        fall_silent(sites, site, cause);
    }
}

/* The channel for a probe, or NULL if the probe no longer counts. */
static RpcChannel *channel_for(const Probe *probe, bool anew)
{
    LOCK(probe->sites);
    if (probe->number != probe->site->contact.probe)
        return NULL;
    if (anew)
        g_clear_pointer(&probe->site->contact.channel, rpc_channel_unref);
    return channel_of(probe->sites, probe->site);
}

static void run_probe(void *item)
{
    g_autofree Probe *probe = item;
    Sites *sites = probe->sites;
    Site *site = probe->site;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    const Atlas__MeasureRequest *request = measure_request(sites, site->id, arena);
    Atlas__SiteReport *report = NULL;
    /* A connection that has broken while it was idle says nothing about the site. */
    for (int attempt = 0; attempt == 0 || (attempt == 1 && error_is(error, ENOTCONN)); attempt++) {
        g_autoptr(RpcChannel) channel = channel_for(probe, attempt > 0);
        if (!channel)
            return;
        g_clear_error(&error);
        report = rpc_call(channel, "Measure", request, PROBE_TIMEOUT_US, arena, &error);
    }
    LOCK(sites);
    Contact *contact = &site->contact;
    if (probe->number != contact->probe)
        return;
    if (!report) {
        hang_up(site);
        note_failure(sites, site, error->message);
        return;
    }
    contact->reach = REACH_GOOD;
    contact->confirmed = true;
    contact->probing = false;
    contact->failing_us = 0;
    take_measurement(sites, site, report, arena);
    g_cond_broadcast(&sites->heard);
}

static bool may_probe(const Site *site)
{
    return !site->contact.probing && has_address(site) && !site->shut_out && site->mode != SITE_REMOVED;
}

static void start_probe(Sites *sites, Site *site)
{
    assert_locked(&sites->lock);
    g_assert(may_probe(site));
    Contact *contact = &site->contact;
    contact->probing = true;
    contact->doubted = false;
    contact->probed_us = clock_now_us();
    parallel_start(run_probe, g_memdup2(&(Probe){sites, site, ++contact->probe}, sizeof(Probe)));
}

static bool probe_is_due(Sites *sites, const Site *site, int64_t now_us)
{
    const Contact *contact = &site->contact;
    int64_t pause_us = PROBE_PAUSE_US;
    if (contact->failing_us && now_us - contact->failing_us > EAGER_US)
        pause_us = beats_rarely(site) ? METERED_HEARTBEAT_US : SLOW_PAUSE_US;
    if (!may_probe(site) || (contact->probed_us && now_us - contact->probed_us < pause_us))
        return false;
    if (site->reported == ATLAS__SITE_STATE__SILENT)
        return beats_rarely(site) && site->mode != SITE_FRESH;
    if (contact->reach != REACH_GOOD || contact->failing_us || contact->doubted)
        return true;
    if (!beats_rarely(site))
        return false;
    /* The orders name another relay. They get through if the present one has only been revoked or removed. */
    if (site->report->dials_out && !relay_is_fit(sites, site_by_name(sites, site->report->relay)))
        return now_us - contact->probed_us > SLOW_PAUSE_US;
    return now_us - site->heard_us > METERED_DOUBT_US ||
           (contact->calls && now_us - MAX(site->heard_us, contact->busy_us) > STALL_US);
}

static void watch(Sites *sites, Site *site)
{
    assert_locked(&sites->lock);
    const Contact *contact = &site->contact;
    int64_t now_us = clock_now_us();
    if (now_us - site->heard_us > (beats_rarely(site) ? METERED_SILENCE_US : SILENCE_US))
        fall_silent(sites, site, "");
    bool checking = contact->reach == REACH_CHECKING && site->reported != ATLAS__SITE_STATE__SILENT;
    if ((contact->probing && now_us - contact->probed_us > SILENCE_US) ||
        (checking && !has_address(site) && now_us - contact->checking_us > SILENCE_US)) {
        g_autofree char *cause = g_strdup_printf("%s does not answer", site->report->rpc_address);
        note_failure(sites, site, cause);
    } else if (checking) {
        site_set_state(sites, site, site->reported, "");
    }
    if (probe_is_due(sites, site, now_us))
        start_probe(sites, site);
}

static void run_saving(void *context)
{
    Sites *sites = context;
    g_autoptr(GError) error = NULL;
    if (!sites_save(sites, &error))
        g_warning("record when the sites were last heard: %s", error->message);
    LOCK(sites);
    sites->saving = false;
}

void sites_watch(Sites *sites)
{
    LOCK(sites);
    for (unsigned i = 0; i < sites->all->len; i++)
        watch(sites, sites->all->pdata[i]);
    if (sites->saving || clock_now_us() < sites->save_us)
        return;
    sites->saving = true;
    sites->save_us = INT64_MAX;
    parallel_start(run_saving, sites);
}

bool handle_probe_sites(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    Sites *sites = ((Manager *)call->context)->sites;
    LOCK(sites);
    int64_t now_us = clock_now_us();
    for (unsigned i = 0; i < sites->all->len; i++) {
        Site *site = sites->all->pdata[i];
        bool stale = beats_rarely(site) ? now_us - site->heard_us > PROBE_PAUSE_US
                                        : now_us - site->contact.probed_us > RECHECK_US;
        site->contact.doubted |= stale && !site->contact.probing;
        watch(sites, site);
    }
    return true;
}

void sites_note_homes(Sites *sites, uint32_t id, bool any)
{
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    if (!site || site->has_homes == any)
        return;
    site->has_homes = any;
    site_note_change(sites, site);
    /* The probe brings the agent its new orders. */
    site->contact.doubted = true;
    leases_announce(sites->manager->leases);
}

/* Heartbeats. */

/* NULL for a heartbeat that was under way when its site was revoked, which must not undo sites_shut_out(). */
static Site *sender_of(Sites *sites, const SiteRow *row, uint32_t epoch)
{
    if (epoch < revocations_epoch(row->name))
        return NULL;
    Site *site = site_by_name(sites, row->name);
    if (!site) {
        site = site_add(sites, row->id, row->name);
        site->recovering = row->recovering;
    }
    return site;
}

static bool has_moved(const Site *site, const Atlas__SiteReport *report)
{
    return !g_str_equal(site->report->rpc_address, report->rpc_address) ||
           site->report->dials_out != report->dials_out || site->report->attached != report->attached;
}

static bool needs_new_channel(const Site *site, const Atlas__SiteReport *report)
{
    return has_moved(site, report) || site->boot != report->boot ||
           site->reported == ATLAS__SITE_STATE__SILENT;
}

void sites_take_report(Sites *sites, const SiteRow *row, uint32_t epoch, const Atlas__SiteReport *report,
                       Arena *arena)
{
    LOCK(sites);
    Site *site = sender_of(sites, row, epoch);
    if (site && needs_new_channel(site, report))
        hang_up(site);
    if (site)
        take_report(sites, site, report, arena);
}

void sites_take_heartbeat(Sites *sites, const SiteRow *row, uint32_t epoch, const Atlas__SiteReport *report,
                          Arena *arena)
{
    LOCK(sites);
    Site *site = sender_of(sites, row, epoch);
    if (!site)
        return;
    sites->save_us = MIN(sites->save_us, clock_now_us() + SAVE_INTERVAL_US);
    Contact *contact = &site->contact;
    bool moved = has_moved(site, report);
    bool returns = site->reported == ATLAS__SITE_STATE__SILENT;
    bool anew = needs_new_channel(site, report);
    if (moved)
        leases_announce(sites->manager->leases);
    /* A manager that starts has only the saved report to find a metered site by. */
    if ((moved && report->metered) || site->report->metered != report->metered)
        sites->save_us = 0;
    if (anew) {
        hang_up(site);
        contact->failing_us = 0;
    }
    bool unproven =
        moved || (returns && (!contact->confirmed || site->boot != report->boot || beats_rarely(site)));
    if (unproven && (returns || contact->reach != REACH_FAILED)) {
        contact->reach = REACH_CHECKING;
        contact->checking_us = clock_now_us();
    } else if (returns && contact->reach == REACH_CHECKING) {
        contact->checking_us = clock_now_us();
    }
    if (report->dials_out && !report->attached &&
        (*report->relay_problem || !relay_choose(sites, row->name, report)))
        contact->reach = REACH_FAILED;
    take_report(sites, site, report, arena);
    if (may_probe(site) && (contact->reach == REACH_GOOD ? anew : anew || beats_rarely(site)))
        start_probe(sites, site);
}

/* Calls. */

static RpcChannel *begin_call(Sites *sites, uint32_t id, Arena *arena, GError **error)
{
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    if (!site) {
        error_set(error, EIO, "its bytes have not reached a site yet");
        return NULL;
    }
    if (!site_state_answers(site->state)) {
        sites_check_up(site_describe(site, arena), error);
        return NULL;
    }
    if (site->contact.calls++ == 0)
        site->contact.busy_us = clock_now_us();
    return channel_of(sites, site);
}

/* Returns whether the call succeeded, and otherwise moves `cause` into `*error`. */
static bool end_call(Sites *sites, uint32_t id, GError **cause, GError **error)
{
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    g_assert(site->contact.calls > 0);
    site->contact.calls--;
    site->contact.doubted |= rpc_unanswered(*cause);
    if (!*cause && beats_rarely(site))
        note_heard(site);
    return !*cause || error_move(error, cause);
}

void *sites_call(Sites *sites, uint32_t id, const char *method, const void *request, int64_t timeout_us,
                 Arena *arena, GError **error)
{
    g_autoptr(RpcChannel) channel = begin_call(sites, id, arena, error);
    if (!channel)
        return NULL;
    g_autoptr(GError) cause = NULL;
    void *reply = rpc_call(channel, method, request, timeout_us, arena, &cause);
    return end_call(sites, id, &cause, error) ? reply : NULL;
}

bool sites_stream(Sites *sites, uint32_t id, const char *method, const void *request, MessageSink take,
                  void *context, GError **error)
{
    g_autoptr(Arena) scratch = arena_new();
    g_autoptr(RpcChannel) channel = begin_call(sites, id, scratch, error);
    if (!channel)
        return false;
    g_autoptr(GError) cause = NULL;
    bool ended = rpc_call_streaming(channel, method, request, take, context, &cause);
    return end_call(sites, id, &cause, error) && ended;
}

bool sites_measure(Sites *sites, uint32_t id, bool thorough, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__MeasureRequest *request = measure_request(sites, id, arena);
    request->thorough = thorough;
    Atlas__SiteReport *report = sites_call(sites, id, "Measure", request,
                                           thorough ? MEASURE_TIMEOUT_US : ORDERS_TIMEOUT_US, arena, error);
    if (!report)
        return false;
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    if (!site->shut_out)
        take_measurement(sites, site, report, arena);
    return true;
}
