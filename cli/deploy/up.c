#include "cli/deploy/up.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "cli/deploy/daemons.h"
#include "cli/output.h"
#include "client/session/session.h"
#include "proto/resources.h"

#define START_US (60 * SECOND_US)
#define POLL_US (5 * MILLISECOND_US)
#define STATUS_TIMEOUT_US (8 * SECOND_US)
#define FLUSH_TIMEOUT_US (15 * SECOND_US)
#define MANAGER "mdm"

static char *daemon_name(const LocalSite *site)
{
    return g_strconcat("site-", site->name, NULL);
}

/* The option for a daemon, or NULL. The caller frees it. */
static char *metrics_argument(const Federation *federation, uint16_t port)
{
    g_autofree char *address =
        federation->metrics_host && port ? address_join(federation->metrics_host, port) : NULL;
    return address ? g_strconcat("--metrics=", address, NULL) : NULL;
}

static bool check_time(int64_t started_us, const char *what, GError **error)
{
    g_usleep(POLL_US);
    return clock_now_us() - started_us < START_US ||
           fail(error, ETIMEDOUT, "%s is not ready after %d seconds", what, (int)(START_US / SECOND_US));
}

bool up_run_manager(const Federation *federation, const char *option, const char *value, GError **error)
{
    g_autofree char *program = process_find_program("atlas-mdm", error);
    g_autofree char *complaint = NULL;
    int status = 0;
    const char *argv[] = {program, federation->directory, option, value, NULL};
    if (!program || !g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_DEFAULT, NULL, NULL, NULL, &complaint,
                                  &status, error))
        return false;
    const char *cause = g_str_has_prefix(complaint, "atlas-mdm: ") ? strchr(complaint, ' ') + 1 : complaint;
    return status == 0 || fail(error, EIO, "%s", *g_strchomp(complaint) ? cause : "atlas-mdm was killed");
}

/* The manager takes the lock on its process id once it is listening. */
static bool start_manager(const Federation *federation, GError **error)
{
    g_auto(Daemon) daemon = {0};
    g_autofree char *address = address_join(federation->listen, federation->port);
    g_autofree char *metrics = metrics_argument(federation, federation->metrics_port);
    if (!daemon_start(
            federation, MANAGER,
            (const char *[]){"atlas-mdm", "--listen", address, federation->directory, metrics, NULL}, &daemon,
            error))
        return false;
    for (int64_t started_us = clock_now_us(); daemon_find(federation, MANAGER) != daemon.pid;)
        if (!check_time(started_us, "the manager", error) || !daemon_check(&daemon, error))
            return false;
    return true;
}

static bool start_site(const Federation *federation, const LocalSite *site, Daemon *daemon, GError **error)
{
    g_autofree char *name = daemon_name(site);
    if (daemon_find(federation, name))
        return true;
    g_autofree char *credentials = credentials_path(federation->directory, ROLE_SITE, site->name);
    g_autofree char *address = address_join(federation->listen, site->rpc_port);
    g_autofree char *apps = federation_file(federation, "apps-%s.conf", site->name);
    g_autofree char *metrics = metrics_argument(federation, site->metrics_port);
    const char *argv[] = {"atlas-site",
                          "--apps",
                          apps,
                          "--join",
                          credentials,
                          "--root",
                          site->root,
                          "--listen",
                          address,
                          "--data-port",
                          output_format("%u", site->data_port),
                          metrics,
                          NULL};
    return daemon_start(federation, name, argv, daemon, error);
}

static const Atlas__SiteStatus *find_site(const Atlas__FederationStatus *status, const char *name)
{
    for (size_t i = 0; status && i < status->n_sites; i++)
        if (g_str_equal(status->sites[i]->name, name))
            return status->sites[i];
    return NULL;
}

static const Atlas__FederationStatus *get_status(Invocation *invocation, GError **error)
{
    return rpc_call(invocation->manager, "Status", MESSAGE_NEW(invocation->arena, empty), STATUS_TIMEOUT_US,
                    invocation->arena, error);
}

/* One that has just been started is ready when it is that process which reports, and has timed its site. */
static bool is_ready(const Atlas__SiteStatus *site, const Daemon *daemon)
{
    return site && site_state_answers(site->state) &&
           (!daemon->pid ||
            (site->report->pid == (uint32_t)daemon->pid && site->report->resources->compute_power > 0));
}

static const Atlas__FederationStatus *await_sites(Invocation *invocation, const Federation *federation,
                                                  GArray *daemons, GError **error)
{
    int64_t started_us = clock_now_us();
    /* A manager that found the catalog taken may be about to get it. */
    while (federation->catalog && !get_status(invocation, NULL) && clock_now_us() - started_us < TAKEOVER_US)
        g_usleep(POLL_US);
    const Atlas__FederationStatus *status = get_status(invocation, error);
    for (unsigned i = 0; status && i < federation->sites->len; i++) {
        const char *name = g_array_index(federation->sites, LocalSite, i).name;
        Daemon *daemon = &g_array_index(daemons, Daemon, i);
        /* One that was running already and stays silent is reported, not waited for. */
        while (status && !is_ready(find_site(status, name), daemon) &&
               (daemon->pid || clock_now_us() - started_us < 2 * SECOND_US)) {
            if (!check_time(started_us, output_format("site %s", name), error) ||
                (daemon->pid && !daemon_check(daemon, error)))
                return NULL;
            status = get_status(invocation, error);
        }
    }
    return status;
}

static const Atlas__FederationStatus *start_sites(Invocation *invocation, const Federation *federation,
                                                  GError **error)
{
    g_autoptr(GArray) daemons = g_array_new(FALSE, TRUE, sizeof(Daemon));
    g_array_set_clear_func(daemons, (GDestroyNotify)daemon_clear);
    g_array_set_size(daemons, federation->sites->len);
    for (unsigned i = 0; i < federation->sites->len; i++) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i);
        /* A site that has been removed and is named again is to join again. */
        Atlas__NameRequest request = MESSAGE(name_request, .name = site->name);
        if (site->added)
            rpc_call(invocation->manager, "ResumeSite", &request, STATUS_TIMEOUT_US, invocation->arena, NULL);
        if (!start_site(federation, site, &g_array_index(daemons, Daemon, i), error))
            return NULL;
    }
    return await_sites(invocation, federation, daemons, error);
}

/* If the manager refuses a site's certificate, replaces it, stops the agent and sets `*replaced`. */
static bool replace_if_revoked(Invocation *invocation, const Federation *federation, const LocalSite *site,
                               bool *replaced, GError **error)
{
    g_autofree char *path = credentials_path(federation->directory, ROLE_SITE, site->name);
    g_autoptr(Credentials) own = credentials_load(path, ROLE_SITE, error);
    if (!own)
        return false;
    g_autoptr(RpcChannel) manager = session_channel(own);
    g_autoptr(GError) cause = NULL;
    rpc_call(manager, "Probe", MESSAGE_NEW(invocation->arena, probe_request), STATUS_TIMEOUT_US,
             invocation->arena, &cause);
    if (!error_is(cause, EKEYREVOKED))
        return true;
    Atlas__InviteRequest request =
        MESSAGE(invite_request, .role = (char *)role_name(ROLE_SITE), .name = site->name);
    const Atlas__Invitation *invitation =
        rpc_call(invocation->manager, "Invite", &request, STATUS_TIMEOUT_US, invocation->arena, error);
    if (!invitation)
        return fail_prefix(error, "site %s", site->name);
    Credentials renewed = *own;
    renewed.certificate_pem = invitation->certificate_pem;
    renewed.key_pem = invitation->key_pem;
    g_autofree char *daemon = daemon_name(site);
    *replaced = true;
    output_note("site %s gets new credentials, since its own have been revoked", site->name);
    return daemon_stop(federation, daemon, error) && credentials_save(&renewed, path, error);
}

const Atlas__FederationStatus *up_start(Invocation *invocation, const Federation *federation, GError **error)
{
    if (!daemon_find(federation, MANAGER) && !start_manager(federation, error))
        return NULL;
    if (!(invocation->credentials = credentials_load(federation->directory, ROLE_ADMIN, error)))
        return NULL;
    invocation->manager = session_channel(invocation->credentials);
    g_autoptr(GError) cause = NULL;
    const Atlas__FederationStatus *status = start_sites(invocation, federation, &cause);
    bool replaced = false;
    for (unsigned i = 0; !(cause && rpc_unanswered(cause)) && i < federation->sites->len; i++) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i);
        const Atlas__SiteStatus *known = find_site(status, site->name);
        if ((!known || (known->epoch && known->state == ATLAS__SITE_STATE__SILENT)) &&
            !replace_if_revoked(invocation, federation, site, &replaced, error))
            return NULL;
    }
    if (replaced)
        return start_sites(invocation, federation, error);
    if (!status)
        error_move(error, &cause);
    return status;
}

bool up_lock(const Federation *federation, GError **error)
{
    g_autofree char *run = federation_file(federation, "run");
    g_autofree char *lock = federation_file(federation, "run/atlasctl.lock");
    if (!io_make_directories(run, 0755, error))
        return false;
    return process_lock(lock, error) || fail_prefix(error, "another 'up' or 'down' may be running");
}

/* A mount that has just been unmounted may still be sending its last batch. */
static void flush_clients(Invocation *invocation, const Federation *federation)
{
    g_autoptr(Credentials) credentials = credentials_load(federation->directory, ROLE_ADMIN, NULL);
    if (!credentials || !daemon_find(federation, MANAGER))
        return;
    g_autoptr(RpcChannel) manager = session_channel(credentials);
    g_autoptr(GError) error = NULL;
    if (!rpc_call(manager, "Flush", MESSAGE_NEW(invocation->arena, empty), FLUSH_TIMEOUT_US,
                  invocation->arena, &error))
        output_note("clients may have changes left in their journals: %s", error->message);
}

bool up_has_manager(const Federation *federation)
{
    return daemon_find(federation, MANAGER);
}

bool up_stop_manager(Invocation *invocation, const Federation *federation, GError **error)
{
    flush_clients(invocation, federation);
    return daemon_stop(federation, MANAGER, error);
}

bool up_stop_sites(const Federation *federation, GError **error)
{
    bool stopped = true;
    for (unsigned i = 0; i < federation->sites->len; i++) {
        g_autofree char *name = daemon_name(&g_array_index(federation->sites, LocalSite, i));
        stopped &= daemon_stop(federation, name, stopped ? error : NULL);
    }
    return stopped;
}

bool up_forget_site(Invocation *invocation, const char *name, GError **error)
{
    g_autoptr(Federation) trial =
        invocation->federation ? federation_open(invocation->federation, false, NULL) : NULL;
    if (!trial || !federation_find_site(trial, name))
        return true;
    g_autoptr(Federation) federation =
        up_lock(trial, error) ? federation_open(trial->directory, false, error) : NULL;
    g_autofree char *daemon = daemon_name(federation_find_site(trial, name));
    if (!federation)
        return false;
    federation_drop_site(federation, name);
    return federation_save(federation, error) && daemon_stop(federation, daemon, error);
}
