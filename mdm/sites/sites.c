#include "mdm/sites/site_record.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/revocations.h"
#include "base/text.h"
#include "mdm/catalog/home_rows.h"

#include <math.h>
#include <xxhash.h>

/* An agent that restarts at another address is checked there within this time, and clients see no gap. */
#define UNNOTICED_CHECK_US (500 * MILLISECOND_US)

Site *site_by_id(Sites *sites, uint32_t id)
{
    for (unsigned i = 0; i < sites->all->len; i++)
        if (((Site *)sites->all->pdata[i])->id == id)
            return sites->all->pdata[i];
    return NULL;
}

Site *site_by_name(Sites *sites, const char *name)
{
    for (unsigned i = 0; i < sites->all->len; i++)
        if (g_str_equal(((Site *)sites->all->pdata[i])->name, name))
            return sites->all->pdata[i];
    return NULL;
}

static Atlas__SiteReport *unpack_report(const Site *site, Arena *arena)
{
    size_t size = 0;
    const void *packed = g_bytes_get_data(site->packed, &size);
    Atlas__SiteReport *report = message_unpack(arena, &atlas__site_report__descriptor, packed, size, NULL);
    if (!report)
        report = MESSAGE_NEW(arena, site_report);
    if (!report->resources)
        report->resources = MESSAGE_NEW(arena, resources);
    report->heard_ns = site->heard_ns ? site->heard_ns : report->heard_ns;
    return report;
}

void site_set_report(Site *site, GBytes *packed)
{
    g_clear_pointer(&site->packed, g_bytes_unref);
    g_clear_pointer(&site->arena, arena_free);
    site->packed = packed;
    site->arena = arena_new();
    site->report = unpack_report(site, site->arena);
}

Site *site_add(Sites *sites, uint32_t id, const char *name)
{
    Site *site = g_new(Site, 1);
    *site = (Site){.id = id, .name = g_strdup(name), .group = DEFAULT_GROUP, .served_us = clock_now_us()};
    site_set_report(site, g_bytes_new(NULL, 0));
    for (size_t i = 0; i < RESOURCE_COUNT; i++)
        site->overrides[i] = NAN;
    unsigned at = 0;
    while (at < sites->all->len && strcmp(((Site *)sites->all->pdata[at])->name, name) < 0)
        at++;
    g_ptr_array_insert(sites->all, (int)at, site);
    return site;
}

static Sites *new_sites(Manager *manager)
{
    Sites *sites = g_new(Sites, 1);
    *sites = (Sites){.manager = manager,
                     .started_us = clock_now_us(),
                     .started_ns = clock_wall_ns(),
                     .all = g_ptr_array_new(),
                     .client_links = g_hash_table_new(g_str_hash, g_str_equal),
                     .save_us = INT64_MAX};
    return sites;
}

Sites *sites_new_own(Manager *manager, const char *name)
{
    Sites *sites = new_sites(manager);
    site_add(sites, manager->own_site, name)->state = ATLAS__SITE_STATE__UP;
    return sites;
}

Sites *sites_load(Manager *manager, Store *store)
{
    Sites *sites = new_sites(manager);
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const SiteRow *rows = site_rows_list(store, &count, arena);
    for (size_t i = 0; i < count; i++) {
        Site *site = site_add(sites, rows[i].id, rows[i].name);
        site->has_homes = homes_first_on(store, site->id);
        site->mode = rows[i].mode;
        site->recovering = rows[i].recovering;
        site_set_report(site, g_bytes_new(rows[i].report.data, rows[i].report.len));
        site->heard_ns = site->report->heard_ns;
    }
    const SiteOverride *overrides = site_rows_list_overrides(store, &count, arena);
    for (size_t i = 0; i < count; i++) {
        Site *site = site_by_id(sites, overrides[i].site);
        if (site)
            site_override(site, overrides[i].resource, overrides[i].value);
    }
    return sites;
}

typedef struct {
    SiteRow *rows;
    size_t count;
} Reports;

static bool save_reports(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Reports *reports = context;
    store_use_reserve(store);
    for (size_t i = 0; i < reports->count; i++)
        site_rows_set_report(store, &reports->rows[i]);
    return true;
}

bool sites_save(Sites *sites, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Reports reports = {0};
    g_mutex_lock(&sites->lock);
    for (unsigned i = 0; i < sites->all->len; i++) {
        const Site *site = sites->all->pdata[i];
        if (site->heard_us)
            ARENA_APPEND(
                arena, reports.rows, reports.count,
                ((SiteRow){.id = site->id, .report = message_bytes(arena, unpack_report(site, arena))}));
    }
    g_mutex_unlock(&sites->lock);
    return !reports.count || catalog_write(sites->manager->catalog, save_reports, &reports, LAZILY, error);
}

static bool is_awaited(const Site *site)
{
    return site->mode != SITE_REMOVED && (!site->heard_us || site->contact.reach == REACH_CHECKING);
}

void sites_await_start(Sites *sites)
{
    int64_t deadline_us = sites->started_us + SITES_START_US;
    if (clock_now_us() >= deadline_us)
        return;
    LOCK(sites);
    for (unsigned i = 0; i < sites->all->len; i++)
        for (const Site *site = sites->all->pdata[i]; is_awaited(site);)
            if (!g_cond_wait_until(&sites->heard, &sites->lock, deadline_us))
                return;
}

static Atlas__SiteState judge(const Site *site)
{
    const Contact *contact = &site->contact;
    if (site->mode == SITE_REMOVED || site->reported == ATLAS__SITE_STATE__SILENT)
        return ATLAS__SITE_STATE__SILENT;
    if (contact->reach == REACH_FAILED)
        return ATLAS__SITE_STATE__UNREACHABLE;
    if (contact->reach == REACH_CHECKING &&
        (!site_state_answers(site->state) || clock_now_us() - contact->checking_us > UNNOTICED_CHECK_US))
        return ATLAS__SITE_STATE__SILENT;
    if (!site_state_serves(site->reported))
        return site->reported;
    if (site->recovering)
        return ATLAS__SITE_STATE__RECOVERING;
    return site->mode == SITE_DRAINING ? ATLAS__SITE_STATE__DRAINING : site->reported;
}

void site_set_state(Sites *sites, Site *site, Atlas__SiteState reported, const char *problem)
{
    assert_locked(&sites->lock);
    site->reported = reported;
    Atlas__SiteState state = judge(site);
    if (site_state_serves(state))
        site->served_us = clock_now_us();
    bool same = site->state == state;
    site->state = state;
    site_note_change(sites, site);
    if (same)
        return;
    g_message("site %s is %s%s%s", site->name, site_state_name(state), *problem ? ": " : "", problem);
    leases_announce(sites->manager->leases);
}

static const char *why_silent(const Site *site)
{
    if (site->mode == SITE_REMOVED)
        return "it has been removed";
    if (site->shut_out)
        return "its credentials have been revoked: 'atlasctl invite' makes new ones";
    if (site->reported != ATLAS__SITE_STATE__SILENT)
        return "its agent has been heard, and the manager is trying to reach it";
    return site_is_metered(site) ? "its agent does not answer" : "its agent sends no heartbeat";
}

/* The caller frees the result. */
static char *why_unreachable(const Site *site)
{
    const Atlas__SiteReport *report = site->report;
    const char *obstacle = site->contact.obstacle ? site->contact.obstacle : "no answer yet";
    if (!report->dials_out)
        return g_strdup_printf("it sends heartbeats, but the manager's calls fail: %s", obstacle);
    if (report->attached)
        return g_strdup_printf("the manager's calls through its relay %s fail: %s", report->relay, obstacle);
    if (*report->relay_problem)
        return g_strdup_printf("it dials out, and cannot attach to its relay: %s", report->relay_problem);
    return g_strdup("it dials out, and no site relays for it");
}

Atlas__SiteStatus *site_describe(Site *site, Arena *arena)
{
    Atlas__SiteStatus *status = MESSAGE_NEW(arena, site_status);
    status->id = site->id;
    status->name = site->name;
    status->group = (char *)site->group;
    status->background_rate = site->limits.rate;
    status->window = site->window ? (char *)site->window : status->window;
    status->state = site->state;
    status->epoch = revocations_epoch(site->name);
    status->metered = site_is_metered(site);
    status->report = unpack_report(site, arena);
    if (site->state == ATLAS__SITE_STATE__SILENT)
        status->report->problem = (char *)why_silent(site);
    if (site->state == ATLAS__SITE_STATE__UNREACHABLE)
        status->report->problem = arena_take(arena, why_unreachable(site));
    if (site->state == ATLAS__SITE_STATE__DRAINING)
        status->report->problem = (char *)"it takes no new data until 'atlasctl site resume'";
    if (site->state == ATLAS__SITE_STATE__RECOVERING)
        status->report->problem = (char *)"it is being compared with the restored catalog";
    status->resources = arena_copy(arena, status->report->resources, sizeof(Atlas__Resources));
    status->resources->free_bytes = fmax(status->resources->free_bytes - site->unreported_bytes, 0);
    for (size_t i = 0; i < RESOURCE_COUNT; i++) {
        if (isnan(site->overrides[i]))
            continue;
        *resource_value(&resource_table[i], status->resources) = site->overrides[i];
        MESSAGE_APPEND(arena, status, overridden, (char *)resource_table[i].field);
    }
    site->speeds = (Candidate)CANDIDATE_OF(status);
    status->backlog_bytes = (uint64_t)backlog_add(&site->backlog, 0, &site->speeds, clock_now_us());
    return status;
}

Atlas__SiteStatus **sites_list(Sites *sites, size_t *count, Arena *arena)
{
    LOCK(sites);
    Atlas__SiteStatus **list = NULL;
    *count = 0;
    for (unsigned i = 0; i < sites->all->len; i++)
        if (((Site *)sites->all->pdata[i])->mode != SITE_REMOVED)
            ARENA_APPEND(arena, list, *count, site_describe(sites->all->pdata[i], arena));
    return list;
}

SiteCounts sites_count(Sites *sites)
{
    LOCK(sites);
    SiteCounts counts = {0};
    for (unsigned i = 0; i < sites->all->len; i++) {
        const Site *site = sites->all->pdata[i];
        counts.up += site->state == ATLAS__SITE_STATE__UP;
        counts.draining += site->mode == SITE_DRAINING;
    }
    return counts;
}

Atlas__SiteStatus *sites_get(Sites *sites, uint32_t id, Arena *arena)
{
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    return site ? site_describe(site, arena) : NULL;
}

Atlas__SiteStatus *sites_find(Sites *sites, const char *name, Arena *arena, GError **error)
{
    LOCK(sites);
    Site *site = site_by_name(sites, name);
    if (!site)
        error_set(error, ENOENT, "there is no site named '%s'", name);
    return site ? site_describe(site, arena) : NULL;
}

Atlas__Part *sites_part(Sites *sites, const ObjectInfo *object, uint64_t end, const ReplicaInfo *replica,
                        Arena *arena)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, replica->site);
    Atlas__Part *part = MESSAGE_NEW(arena, part);
    part->start = object->start;
    part->end = end;
    part->site = site ? site->name : part->site;
    part->path = replica->path;
    part->object_start = object->pack_start;
    return part;
}

bool sites_is_up(Sites *sites, uint32_t id)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, id);
    return site && site->state == ATLAS__SITE_STATE__UP;
}

bool sites_is_metered(Sites *sites, uint32_t id)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, id);
    return site && site_is_metered(site);
}

bool sites_check_up(const Atlas__SiteStatus *site, GError **error)
{
    return site->state == ATLAS__SITE_STATE__UP ||
           fail(error, site->state == ATLAS__SITE_STATE__FULL ? ENOSPC : EIO, "site %s is %s: %s", site->name,
                site_state_name(site->state), site->report->problem);
}

bool sites_serves(Sites *sites, uint32_t id)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, id);
    return site && site_state_serves(site->state);
}

bool sites_check_serving(Sites *sites, uint32_t id, GError **error)
{
    if (sites_serves(sites, id))
        return true;
    g_autoptr(Arena) arena = arena_new();
    const Atlas__SiteStatus *site = sites_get(sites, id, arena);
    return site ? site_state_serves(site->state) || sites_check_up(site, error)
                : fail(error, EIO, "its site is unknown");
}

static Standing standing_of(const Sites *sites, const Site *site)
{
    if (!site || site->mode == SITE_REMOVED)
        return STANDING_LOST;
    if (site->mode == SITE_DRAINING)
        return STANDING_LEAVING;
    if (site_state_serves(site->state))
        return STANDING_GOOD;
    /* A station is expected to be away for weeks. */
    if (site->has_homes && !site_state_answers(site->state))
        return STANDING_AWAY;
    return clock_now_us() - site->served_us < settings_us(sites->manager->settings, SETTING_REPAIR_AFTER)
               ? STANDING_AWAY
               : STANDING_LOST;
}

Standing sites_standing(Sites *sites, uint32_t id)
{
    LOCK(sites);
    return standing_of(sites, site_by_id(sites, id));
}

uint64_t sites_digest(Sites *sites)
{
    LOCK(sites);
    uint64_t digest = 0;
    for (unsigned i = 0; i < sites->all->len; i++) {
        const Site *site = sites->all->pdata[i];
        const uint64_t facts[] = {site->id, site->state, standing_of(sites, site)};
        digest = XXH3_64bits_withSeed(facts, sizeof(facts), digest);
    }
    return digest;
}

bool sites_restarted_since(Sites *sites, uint32_t id, int64_t time_ns)
{
    LOCK(sites);
    const Site *site = site_by_id(sites, id);
    return time_ns < MAX(sites->started_ns, site ? site->started_ns : 0);
}

int64_t sites_last_restart(Sites *sites)
{
    LOCK(sites);
    int64_t latest_ns = sites->started_ns;
    for (unsigned i = 0; i < sites->all->len; i++)
        latest_ns = MAX(latest_ns, ((const Site *)sites->all->pdata[i])->started_ns);
    return latest_ns;
}

static bool save_mode(Store *store, void *context, GError **error)
{
    const SiteRow *site = context;
    return site_rows_set_mode(store, site->id, site->mode, error);
}

bool sites_set_mode(Sites *sites, uint32_t id, SiteMode mode, GError **error)
{
    if (!catalog_write(sites->manager->catalog, save_mode, &(SiteRow){.id = id, .mode = mode}, DURABLY,
                       error))
        return false;
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    site->mode = mode;
    site_set_state(sites, site, site->reported, "");
    return true;
}

bool sites_end_recovering(Sites *sites, uint32_t id, GError **error)
{
    if (!site_rows_end_recovering(sites->manager->catalog, id, error))
        return false;
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    site->recovering = false;
    site_set_state(sites, site, site->reported, "");
    return true;
}

/* A backlog is worked off at the speed of the site's link to the manager. Bytes that come by a faster link
 * count for as many as take the same time. */
static void add_backlog(Sites *sites, uint32_t id, uint64_t bytes, double link_rate, int64_t elapsed_us)
{
    LOCK(sites);
    Site *site = site_by_id(sites, id);
    if (!site)
        return;
    int64_t now_us = clock_now_us();
    double usual = fmin(site->speeds.link_bandwidth, site->speeds.storage_bandwidth);
    double rate = fmin(link_rate, site->speeds.storage_bandwidth);
    double work = (double)bytes * (rate > usual ? usual / rate : 1);
    double left = backlog_add(&(Backlog){work, now_us - elapsed_us}, 0, &site->speeds, now_us);
    backlog_add(&site->backlog, left, &site->speeds, now_us);
    site->unreported_bytes += (double)bytes;
    site_note_change(sites, site);
}

void sites_add_written(Sites *sites, uint32_t id, Position writer, uint64_t bytes, int64_t elapsed_us)
{
    add_backlog(sites, id, bytes, link_table_get(sites, writer, LINK_SEND, id).rate, elapsed_us);
}

void sites_add_backlog(Sites *sites, uint32_t id, uint64_t bytes)
{
    add_backlog(sites, id, bytes, 0, 0);
}

SiteMode sites_mode(Sites *sites, uint32_t id)
{
    LOCK(sites);
    return site_by_id(sites, id)->mode;
}
