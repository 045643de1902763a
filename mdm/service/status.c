#include "mdm/service/status.h"

#include "base/error.h"
#include "base/exporter.h"
#include "mdm/catalog/incidents.h"
#include "mdm/catalog/replicas.h"
#include "mdm/core/mounts.h"
#include "mdm/recovery/backups.h"
#include "mdm/replication/replicator.h"
#include "mdm/service/standby.h"
#include "mdm/service/station_calls.h"
#include "mdm/sites/sites.h"
#include "proto/resources.h"

static bool fill(Manager *manager, Atlas__FederationStatus *status, Arena *arena, GError **error)
{
    status->federation = manager->credentials->federation;
    status->version = (char *)ATLAS_VERSION;
    status->sites = sites_list(manager->sites, &status->n_sites, arena);
    status->clients = leases_count_mounts(manager->leases);
    status->backed_up_ns = __atomic_load_n(&manager->backed_up_ns, __ATOMIC_RELAXED);
    status->backup_problem = backups_problem(arena);
    replicator_describe(manager->replicator, status, arena);
    status->clock_ns = clock_wall_ns();
    status->certificate_expiry_s = manager->certificate_expiry_s;
    status->calls = metrics_get(COUNTER_CALLS);
    StoreSpace space = catalog_space(manager->catalog);
    status->catalog_free_bytes = space.free_bytes;
    status->catalog_total_bytes = space.total_bytes;
    status->catalog_space_low = space.low;
    g_autoptr(GError) problem = NULL;
    if (!catalog_check(manager->catalog, &problem))
        status->catalog_problem = message_error_text(arena, problem);
    Store *store = catalog_begin_read(manager->catalog);
    status->incidents = incidents_list(store, &status->n_incidents, arena);
    station_calls_describe(manager, store, status, arena);
    mounts_list(status, arena);
    status->damaged_replicas = replicas_count_damaged(store);
    return catalog_end_read(manager->catalog, store, error);
}

bool handle_status(RpcCall *call, GError **error)
{
    return fill(call->context, call->reply, call->arena, error);
}

static void write_sites(GString *out, const Atlas__FederationStatus *status)
{
    static const char *const gauges[][2] = {
        {"site_up", "Whether the site takes new data."},
        {"site_size_bytes", "The size of the site's filesystem."},
        {"site_free_bytes", "What placement takes to be free there."},
        {"site_backlog_bytes", "Sent there and, at its speed, not yet stored."},
        {"site_load_ratio", "Runnable tasks for each of its processors."},
        {"site_clock_ahead_seconds", "How far its clock is ahead of the manager's."},
        {"site_certificate_expiry_timestamp_seconds", "When its certificate ends."}};
    for (size_t gauge = 0; gauge < G_N_ELEMENTS(gauges); gauge++) {
        metrics_family(out, gauges[gauge][0], "gauge", gauges[gauge][1]);
        for (size_t i = 0; i < status->n_sites; i++) {
            const Atlas__SiteStatus *site = status->sites[i];
            const double values[G_N_ELEMENTS(gauges)] = {site->state == ATLAS__SITE_STATE__UP,
                                                         (double)site->report->total_bytes,
                                                         site->resources->free_bytes,
                                                         (double)site->backlog_bytes,
                                                         site->resources->load,
                                                         (double)site->report->clock_ahead_ms / 1000,
                                                         (double)site->report->certificate_expiry_s};
            metrics_sample(out, gauges[gauge][0], LABELS("site", site->name), values[gauge]);
        }
    }
    metrics_family(out, "site_state", "gauge", "The state that the site is in.");
    for (size_t i = 0; i < status->n_sites; i++)
        metrics_sample(
            out, "site_state",
            LABELS("site", status->sites[i]->name, "state", site_state_name(status->sites[i]->state)), 1);
}

static void write_metrics(void *context, GString *out)
{
    Manager *manager = context;
    bool serving = __atomic_load_n(&manager->serving, __ATOMIC_ACQUIRE);
    metrics_gauge(out, "standby", "Whether it waits to become the manager.", !serving);
    if (!serving)
        return;
    g_autoptr(Arena) arena = arena_new();
    Atlas__FederationStatus status = ATLAS__FEDERATION_STATUS__INIT;
    if (fill(manager, &status, arena, NULL))
        metrics_gauge(out, "damaged_replicas", "Replicas that are missing or have the wrong bytes.",
                      (double)status.damaged_replicas);
    metrics_gauge(out, "lacking_objects", "Objects with fewer replicas than their policy asks for.",
                  (double)status.lacking_replicas);
    Lacking lacking = lacking_of(&status);
    metrics_gauge(out, "lacking_bytes", "Their bytes that have yet to be copied.", (double)lacking.bytes);
    metrics_gauge(out, "lacking_age_seconds", "The longest time since one of them was last written.",
                  (double)lacking.age_ns / SECOND_NS);
    metrics_gauge(out, "mounts", "Clients that hold leases.", status.clients);
    metrics_gauge(out, "backup_timestamp_seconds",
                  "When the catalog was last copied to a site; 0 if not since the start.",
                  (double)status.backed_up_ns / SECOND_NS);
    metrics_gauge(out, "backup_failing", "Whether the last attempt at that failed.",
                  *status.backup_problem != '\0');
    if (status.catalog_total_bytes)
        metrics_gauge(out, "catalog_free_bytes", "What is free on the catalog's disk.",
                      (double)status.catalog_free_bytes);
    metrics_gauge(out, "catalog_space_low", "Whether that is so little that room should be made.",
                  status.catalog_space_low);
    write_sites(out, &status);
}

static bool check_health(void *context, GError **error)
{
    Manager *manager = context;
    if (__atomic_load_n(&manager->serving, __ATOMIC_ACQUIRE))
        return catalog_check(manager->catalog, error);
    return standby_is_ready() || fail(error, EIO, "it is starting, or cannot reach the catalog");
}

bool status_export(Manager *manager, const char *address, GError **error)
{
    return exporter_start(address, (Exporter){manager->credentials, write_metrics, check_health, manager},
                          error);
}
