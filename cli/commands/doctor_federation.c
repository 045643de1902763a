#include "cli/commands/doctor.h"

#include "base/authority.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/parallel.h"
#include "cli/output.h"
#include "dcm/routes.h"
#include "proto/resources.h"
#include "proto/site.pb-c.h"

#include <inttypes.h>
#include <math.h>
#include <sys/stat.h>

#define MAX_SKEW_S 2.0
#define DAY_S 86400
#define RENEW_WITHIN_DAYS 60
#define PROBE_TIMEOUT_US (3 * SECOND_US)
#define LOW_SPACE_SHARE 0.05

enum {
    PROBES_AT_ONCE = 64
};

typedef struct {
    HttpClient *http;
    const Atlas__SiteStatus *site;
    GError *error;
} Probe;

/* Returns whether it found fault. */
static bool check_certificate(json_t *findings, const char *owner, int64_t expiry_s, const char *renewal)
{
    int64_t left_s = expiry_s - clock_wall_ns() / SECOND_NS;
    if (left_s <= 0)
        doctor_note(
            findings, FINDING_PROBLEM, "certificate",
            "that of %s ended on %s: on the manager's machine, run 'atlasctl renew' or invite it again",
            owner, output_time(expiry_s * SECOND_NS));
    else if (left_s < (int64_t)RENEW_WITHIN_DAYS * DAY_S)
        doctor_note(findings, FINDING_WARNING, "certificate",
                    "that of %s ends in %" PRId64 " days: run 'atlasctl renew' %s", owner, left_s / DAY_S,
                    renewal);
    return left_s < (int64_t)RENEW_WITHIN_DAYS * DAY_S;
}

static bool check_clock(json_t *findings, const char *owner, double ahead_s)
{
    if (fabs(ahead_s) > MAX_SKEW_S)
        doctor_note(findings, FINDING_WARNING, "clock",
                    "%s is %s %s the manager, which misdates files: run NTP on both", owner,
                    output_seconds(fabs(ahead_s)), ahead_s > 0 ? "ahead of" : "behind");
    return fabs(ahead_s) > MAX_SKEW_S;
}

static void check_version(json_t *findings, const char *owner, const char *version, const char *managers)
{
    if (*version && !g_str_equal(version, managers))
        doctor_note(findings, FINDING_WARNING, "version", "%s has %s and the manager %s: upgrade the older",
                    owner, version, managers);
}

static void probe(void *item)
{
    Probe *probe = item;
    g_autoptr(Arena) arena = arena_new();
    HttpCall call = {probe->site->name, probe->site->report->http_address, ROUTE_FETCH,
                     MESSAGE_NEW(arena, bundle), .stall_us = PROBE_TIMEOUT_US};
    if (probe->site->state != ATLAS__SITE_STATE__SILENT)
        http_post_message(probe->http, &call, &atlas__bundle__descriptor, arena, &probe->error);
}

static const char *remedy_for(Atlas__SiteState state)
{
    switch (state) {
    case ATLAS__SITE_STATE__SILENT:
        return "start its agent, with 'atlasctl up' or atlas-site, and see that it can reach the manager";
    case ATLAS__SITE_STATE__NO_MARKER:
        return "mount its disk there; it then joins by itself";
    case ATLAS__SITE_STATE__READ_ONLY:
        return "mount its disk for writing, and let the agent's user write there";
    case ATLAS__SITE_STATE__FULL:
        return "free some space, add a site, or run 'atlasctl rebalance'";
    default:
        return "'atlasctl status' shows when that is over";
    }
}

static void check_site(json_t *findings, const Probe *probe)
{
    const Atlas__SiteStatus *site = probe->site;
    const Atlas__SiteReport *report = site->report;
    bool passing = site->state == ATLAS__SITE_STATE__DRAINING || site->state == ATLAS__SITE_STATE__RECOVERING;
    if (site->state != ATLAS__SITE_STATE__UP)
        doctor_note(findings, passing ? FINDING_WARNING : FINDING_PROBLEM, "site", "%s is %s (%s): %s",
                    site->name, site_state_name(site->state), report->problem, remedy_for(site->state));
    else if (probe->error)
        doctor_note(findings, FINDING_PROBLEM, "site",
                    "%s cannot be reached from here (%s): open %s to this machine", site->name,
                    probe->error->message, report->http_address);
    else if (report->resources->free_bytes < (double)report->total_bytes * LOW_SPACE_SHARE)
        doctor_note(findings, FINDING_WARNING, "site", "%s has only %s free: %s", site->name,
                    output_bytes(report->resources->free_bytes), remedy_for(ATLAS__SITE_STATE__FULL));
    else
        doctor_note(findings, FINDING_OK, "site", "%s is up, and can be reached from here", site->name);
    if (*report->apps_problem)
        doctor_note(findings, FINDING_WARNING, "apps", "site %s registers no programs (%s): mend that file",
                    site->name, report->apps_problem);
}

static void check_sites(json_t *findings, const Credentials *credentials,
                        const Atlas__FederationStatus *status)
{
    static HttpClient *http;
    http = http_client_new(credentials);
    g_autofree Probe *probes = g_new(Probe, status->n_sites + 1);
    for (size_t i = 0; i < status->n_sites; i++)
        probes[i] = (Probe){http, status->sites[i], NULL};
    parallel_each(probe, probes, status->n_sites, sizeof(Probe), PROBES_AT_ONCE);
    for (size_t i = 0; i < status->n_sites; i++) {
        check_site(findings, &probes[i]);
        g_clear_error(&probes[i].error);
    }
    if (!status->n_sites)
        doctor_note(findings, FINDING_PROBLEM, "site",
                    "there is none: add one with 'atlasctl up DIR --site NAME=DIR'");
}

/* `asked_ns` and now lie on either side of the manager's reading of its clock. */
static void check_members(json_t *findings, const Atlas__FederationStatus *status, int64_t asked_ns,
                          bool expiring)
{
    int64_t nearest_ns = CLAMP(status->clock_ns, asked_ns, clock_wall_ns());
    bool skewed = check_clock(findings, "this machine", (double)(nearest_ns - status->clock_ns) / SECOND_NS);
    expiring |= check_certificate(findings, "the manager", status->certificate_expiry_s, "on its directory");
    check_version(findings, "this machine", ATLAS_VERSION, status->version);
    for (size_t i = 0; i < status->n_sites; i++) {
        const Atlas__SiteReport *report = status->sites[i]->report;
        g_autofree char *owner = g_strconcat("site ", status->sites[i]->name, NULL);
        skewed |= check_clock(findings, owner, (double)report->clock_ahead_ms / 1000);
        expiring |=
            report->certificate_expiry_s && check_certificate(findings, owner, report->certificate_expiry_s,
                                                              "on its credentials, and restart its agent");
        check_version(findings, owner, report->version, status->version);
    }
    if (!skewed)
        doctor_note(findings, FINDING_OK, "clock",
                    "this machine and the sites are within %g s of the manager", MAX_SKEW_S);
    if (!expiring)
        doctor_note(findings, FINDING_OK, "certificate", "none ends within %d days", RENEW_WITHIN_DAYS);
}

static void check_catalog(json_t *findings, const Atlas__FederationStatus *status)
{
    if (*status->catalog_problem)
        doctor_note(findings, FINDING_PROBLEM, "catalog",
                    "%s; make room on its disk or mend it, and the manager goes on by itself",
                    status->catalog_problem);
    else if (status->catalog_space_low)
        doctor_note(findings, FINDING_WARNING, "catalog",
                    "its disk has only %s free, and when that is gone files can only be read and removed: "
                    "make room there",
                    output_bytes((double)status->catalog_free_bytes));
    else if (status->catalog_total_bytes)
        doctor_note(findings, FINDING_OK, "catalog", "its disk has %s free",
                    output_bytes((double)status->catalog_free_bytes));
}

static void check_data(json_t *findings, const Atlas__FederationStatus *status)
{
    if (*status->backup_problem)
        doctor_note(findings, FINDING_PROBLEM, "backup",
                    "the catalog cannot be copied to a site (%s): keep a copy with 'atlasctl backup FILE'",
                    status->backup_problem);
    if (status->damaged_replicas)
        doctor_note(findings, FINDING_PROBLEM, "replicas",
                    "%" PRIu64 " are damaged: 'atlasctl scrub' repairs them or names their files",
                    status->damaged_replicas);
    if (status->lacking_replicas)
        doctor_note(findings, FINDING_WARNING, "replicas",
                    "%" PRIu64 " objects have too few: 'atlasctl sync' says why", status->lacking_replicas);
    if (!status->damaged_replicas && !status->lacking_replicas)
        doctor_note(findings, FINDING_OK, "replicas", "none is known to be damaged or lacking");
}

void doctor_check_federation(json_t *findings, Invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    const Credentials *credentials = command_credentials(invocation, &error);
    if (!credentials) {
        doctor_note(findings, FINDING_PROBLEM, "credentials",
                    "%s: name a directory made by 'up', or a file from 'invite'", error->message);
        return;
    }
    struct stat info;
    if (invocation->federation && stat(invocation->federation, &info) == 0 && S_ISREG(info.st_mode) &&
        info.st_mode & S_IROTH)
        doctor_note(findings, FINDING_WARNING, "credentials",
                    "every user can read the key in %s: run 'chmod 600' on it", invocation->federation);
    bool expiring = check_certificate(findings, credentials->name, authority_expiry_s(credentials),
                                      "on these credentials");
    if (!(credentials->role & ROLES_MOUNTING)) {
        doctor_note(findings, FINDING_WARNING, "manager",
                    "a site's credentials may not ask it: for the rest, use a client's");
        return;
    }
    int64_t asked_ns = clock_wall_ns();
    const Atlas__FederationStatus *status = command_fetch_status(invocation, &error);
    if (!status) {
        doctor_note(findings, FINDING_PROBLEM, "manager",
                    "%s: start it with 'atlasctl up', and open %s to this machine", error->message,
                    credentials->manager);
        return;
    }
    g_autofree char *address = rpc_channel_address(invocation->manager);
    doctor_note(findings, FINDING_OK, "manager", "%s answers", address);
    check_members(findings, status, asked_ns, expiring);
    check_sites(findings, credentials, status);
    check_catalog(findings, status);
    check_data(findings, status);
}
