#include "mdm/service/service.h"

#include "base/error.h"
#include "base/revocations.h"
#include "mdm/core/transfers.h"
#include "mdm/integrity/reaper.h"
#include "mdm/jobs/jobs.h"
#include "mdm/namespace/commit.h"
#include "mdm/namespace/quotas.h"
#include "mdm/namespace/reads.h"
#include "mdm/namespace/versions.h"
#include "mdm/recovery/backups.h"
#include "mdm/recovery/recovery.h"
#include "mdm/replication/file_split.h"
#include "mdm/service/handlers.h"
#include "mdm/service/sessions.h"
#include "mdm/service/station_calls.h"
#include "mdm/service/status.h"
#include "mdm/sites/members.h"
#include "mdm/sites/offers.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"
#include "mdm/store/leadership.h"
#include "mdm/views/ledgers.h"
#include "mdm/views/views.h"

enum {
    MAX_PROBE_BYTES = 16 << 20
};

static bool handle_flush(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    leases_flush(((Manager *)call->context)->leases, true);
    return true;
}

static bool handle_measure_site(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SiteStatus *site =
        sites_find(manager->sites, ((const Atlas__NameRequest *)call->request)->name, call->arena, error);
    if (!site || !sites_measure(manager->sites, site->id, true, error))
        return false;
    leases_announce(manager->leases);
    return true;
}

static bool handle_configure(RpcCall *call, GError **error)
{
    return settings_change(((Manager *)call->context)->settings, call->request, call->reply, call->arena,
                           error);
}

static bool handle_probe(RpcCall *call, GError **error)
{
    uint32_t size = ((const Atlas__ProbeRequest *)call->request)->size;
    if (size > MAX_PROBE_BYTES)
        return fail(error, EINVAL, "a probe may ask for at most %d bytes", MAX_PROBE_BYTES);
    ((Atlas__ProbeReply *)call->reply)->padding = (ProtobufCBinaryData){size, arena_alloc(call->arena, size)};
    return true;
}

static bool handle_find_site(RpcCall *call, GError **error)
{
    const Atlas__SiteStatus *site =
        sites_find(((Manager *)call->context)->sites, ((const Atlas__NameRequest *)call->request)->name,
                   call->arena, error);
    if (site)
        ((Atlas__SiteAddress *)call->reply)->http_address = site->report->http_address;
    return site;
}

static const RpcMethod methods[] = {
    {"Commit", ROLES_MOUNTING, handle_commit, false},
    {"Lookup", ROLES_MOUNTING, handle_lookup, false},
    {"GetAttr", ROLES_MOUNTING, handle_get_attr, false},
    {"List", ROLES_MOUNTING, handle_list, false},
    {"GetXattrs", ROLES_MOUNTING, handle_get_xattrs, false},
    {"Reserve", ROLES_MOUNTING, handle_reserve, false},
    {"Attend", ROLES_MOUNTING, handle_attend, true},
    {"Detach", ROLES_MOUNTING, handle_detach, false},
    {"PlanView", ROLES_MOUNTING, handle_plan_view, true},
    {"Status", ROLES_MOUNTING, handle_status, false},
    {"ProbeSites", ROLES_MOUNTING, handle_probe_sites, false},
    {"GetPolicy", ROLES_MOUNTING, handle_get_policy, false},
    {"ListPolicies", ROLES_MOUNTING, handle_list_policies, false},
    {"Explain", ROLES_MOUNTING, handle_explain, false},
    {"ListLinks", ROLES_MOUNTING, handle_list_links, false},
    {"Where", ROLES_MOUNTING, handle_where, true},
    {"Sync", ROLES_MOUNTING, handle_sync, true},
    {"Flush", ROLES_MOUNTING, handle_flush, false},
    {"AwaitCloses", ROLES_MOUNTING, handle_await_closes, false},
    {"Prepare", ROLES_MOUNTING, handle_prepare, false},
    {"Reclaim", ROLES_MOUNTING, handle_reclaim, false},
    {"ListTrash", ROLES_MOUNTING, handle_list_trash, true},
    {"ListQuotas", ROLES_MOUNTING, handle_list_quotas, false},
    {"StartJob", ROLES_MOUNTING, handle_start_job, false},
    {"FeedJob", ROLES_MOUNTING, handle_feed_job, false},
    {"ShowJob", ROLES_MOUNTING, handle_show_job, false},
    {"ListJobs", ROLES_MOUNTING, handle_list_jobs, false},
    {"CancelJob", ROLES_MOUNTING, handle_cancel_job, false},
    {"ReadResult", ROLES_MOUNTING, handle_read_result, true},
    {"ListApps", ROLES_MOUNTING, handle_list_apps, false},
    {"Spread", ROLES_MOUNTING, handle_spread, false},
    {"MapTiles", ROLES_MOUNTING, handle_map_tiles, false},
    {"Versions", ROLES_MOUNTING, handle_versions, false},
    {"MapCells", ROLES_MOUNTING, handle_map_cells, false},
    {"ListTransfers", ROLES_MOUNTING, handle_list_transfers, false},
    {"WatchHomes", ROLES_MOUNTING, handle_watch_homes, false},
    {"UpdateHomes", ROLES_MOUNTING, handle_update_homes, false},
    {"AllowApp", ROLE_ADMIN, handle_allow_app, false},
    {"Migrate", ROLE_ADMIN, handle_migrate, true},
    {"MigrateSome", ROLE_ADMIN, handle_migrate, true},
    {"SetSite", ROLE_ADMIN, handle_set_site, false},
    {"MeasureSite", ROLE_ADMIN, handle_measure_site, false},
    {"Invite", ROLE_ADMIN, handle_invite, false},
    {"Revoke", ROLE_ADMIN, handle_revoke, false},
    {"Configure", ROLE_ADMIN, handle_configure, false},
    {"Drain", ROLE_ADMIN, handle_drain, true},
    {"RemoveSite", ROLE_ADMIN, handle_remove_site, true},
    {"ResumeSite", ROLE_ADMIN, handle_resume_site, false},
    {"Rebalance", ROLE_ADMIN, handle_rebalance, true},
    {"Scrub", ROLE_ADMIN, handle_scrub, true},
    {"Fsck", ROLE_ADMIN, handle_fsck, true},
    {"Adopt", ROLE_ADMIN, handle_adopt, true},
    {"RestoreTrash", ROLE_ADMIN, handle_restore_trash, true},
    {"EmptyTrash", ROLE_ADMIN, handle_empty_trash, true},
    {"Backup", ROLE_ADMIN, handle_backup, true},
    {"BackupToSites", ROLE_ADMIN, handle_backup_to_sites, true},
    {"AwaitRecovery", ROLE_ADMIN, handle_await_recovery, true},
    {"Renew", ROLES_MOUNTING | ROLE_SITE, handle_renew, false},
    {"Heartbeat", ROLE_SITE, handle_heartbeat, false},
    {"Probe", ROLES_MOUNTING | ROLE_SITE, handle_probe, false},
    {"FindSite", ROLE_SITE, handle_find_site, false},
    {"FetchLedger", ROLE_SITE, handle_fetch_ledger, true},
    {0},
};

static bool guard(void *context, const Peer *peer, const char *call, GError **error)
{
    Manager *manager = context;
    /* Otherwise a restart would look to clients like every site being down. */
    if (peer->role != ROLE_SITE)
        sites_await_start(manager->sites);
    if (peer->role != ROLE_SITE && !g_str_equal(call, "Status") && !g_str_equal(call, "ProbeSites"))
        recovery_await(manager->recovery);
    leadership_check();
    return revocations_admit(peer, error);
}

bool service_start(Manager *manager, const char *address, GError **error)
{
    return rpc_serve(manager->credentials, address, &atlas__manager__descriptor, methods, guard, manager,
                     error);
}
