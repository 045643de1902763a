/* atlasctl doctor: whether this machine can mount, and how fast, and then the health of the federation. */
#include "base/authority.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/mounts.h"
#include "base/parallel.h"
#include "cli/command.h"
#include "cli/output.h"
#include "dcm/routes.h"
#include "proto/resources.h"
#include "proto/site.pb-c.h"

#include <fcntl.h>
#include <inttypes.h>
#include <math.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <unistd.h>

#define KERNEL(major, minor) ((major)*1000 + (minor))
#define OLDEST_KERNEL KERNEL(5, 6)
#define PASSTHROUGH_KERNEL KERNEL(6, 9)
#define MAX_SKEW_S 2.0
#define DAY_S 86400
#define RENEW_WITHIN_DAYS 60
#define PROBE_TIMEOUT_US (3 * SECOND_US)
#define LOW_SPACE_SHARE 0.05

enum {
    PROBES_AT_ONCE = 64
};

typedef enum {
    FINDING_OK,
    FINDING_WARNING, /* it works, but worse than it could, or not for long */
    FINDING_PROBLEM
} Severity;

static const char *const SEVERITY_NAMES[] = {"ok", "warning", "problem"};

/* The findings so far, in both the forms that they can be printed in. */
static json_t *findings;
static Grid *grid;
static size_t problems;

/* The text of a finding that is not ok ends with what to do. */
static G_GNUC_PRINTF(3, 4) void note(Severity severity, const char *check, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    json_array_append_new(findings, json_pack("{s:s, s:s, s:o}", "result", SEVERITY_NAMES[severity], "check",
                                              check, "text", output_text(text)));
    grid_add(grid, SEVERITY_NAMES[severity], check, text, NULL);
    problems += severity == FINDING_PROBLEM;
}

static void check_device(void)
{
    g_auto(Fd) device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device >= 0)
        note(FINDING_OK, "fuse", "/dev/fuse can be opened");
    else if (errno == EACCES)
        note(FINDING_PROBLEM, "fuse", "this user may not open /dev/fuse: run 'chmod 666 /dev/fuse' as root");
    else
        note(FINDING_PROBLEM, "fuse",
             "/dev/fuse: %s: run 'modprobe fuse', or give a container '--device /dev/fuse --cap-add "
             "SYS_ADMIN'",
             g_strerror(errno));
}

static void check_programs(void)
{
    g_autofree char *helper = g_find_program_in_path("fusermount3");
    g_autofree char *own = g_find_program_in_path("atlasfs");
    if (!helper)
        note(FINDING_PROBLEM, "programs", "fusermount3 is not on PATH: install the package fuse3");
    else if (!own)
        note(FINDING_WARNING, "programs",
             "atlasfs is not on PATH, so 'mount -t fuse.atlasfs' fails: install the package "
             "atlasfs-client, or run 'make install'");
    else
        note(FINDING_OK, "programs", "%s and %s", own, helper);
}

/* Where the kernel's symbols can be read and FUSE is among them, they show whether it was left out. */
static bool lacks_passthrough(void)
{
    g_autofree char *symbols = NULL;
    return g_file_get_contents("/proc/kallsyms", &symbols, NULL, NULL) && strstr(symbols, " fuse_dev_open") &&
           !strstr(symbols, " fuse_passthrough_");
}

static void check_kernel(void)
{
    struct utsname system = {0};
    uname(&system);
    char *rest = NULL;
    guint64 major = g_ascii_strtoull(system.release, &rest, 10);
    guint64 version = KERNEL(major, g_ascii_strtoull(rest + (*rest == '.'), NULL, 10));
    if (version < OLDEST_KERNEL)
        note(FINDING_PROBLEM, "kernel", "Linux %s is too old: boot 5.6 or later", system.release);
    else
        note(FINDING_OK, "kernel", "Linux %s", system.release);
    const char *remedy = version < PASSTHROUGH_KERNEL ? "boot Linux 6.9 or later"
                         : lacks_passthrough()        ? "boot a kernel with CONFIG_FUSE_PASSTHROUGH"
                         : geteuid() != 0             ? "mount as root"
                                                      : NULL;
    if (remedy)
        note(FINDING_WARNING, "passthrough", "without it, large files on local sites are slower: %s", remedy);
    else
        note(FINDING_OK, "passthrough", "the kernel can read and write local sites by itself");
}

typedef struct {
    HttpClient *http;
    const Atlas__SiteStatus *site;
    GError *error;
} Probe;

/* Returns whether it found fault. */
static bool check_certificate(const char *owner, int64_t expiry_s, const char *renewal)
{
    int64_t left_s = expiry_s - clock_wall_ns() / SECOND_NS;
    if (left_s <= 0)
        note(FINDING_PROBLEM, "certificate",
             "that of %s ended on %s: on the manager's machine, run 'atlasctl renew' or invite it again",
             owner, output_time(expiry_s * SECOND_NS));
    else if (left_s < (int64_t)RENEW_WITHIN_DAYS * DAY_S)
        note(FINDING_WARNING, "certificate", "that of %s ends in %" PRId64 " days: run 'atlasctl renew' %s",
             owner, left_s / DAY_S, renewal);
    return left_s < (int64_t)RENEW_WITHIN_DAYS * DAY_S;
}

static bool check_clock(const char *owner, double ahead_s)
{
    if (fabs(ahead_s) > MAX_SKEW_S)
        note(FINDING_WARNING, "clock", "%s is %s %s the manager, which misdates files: run NTP on both",
             owner, output_seconds(fabs(ahead_s)), ahead_s > 0 ? "ahead of" : "behind");
    return fabs(ahead_s) > MAX_SKEW_S;
}

static void check_version(const char *owner, const char *version, const char *managers)
{
    if (*version && !g_str_equal(version, managers))
        note(FINDING_WARNING, "version", "%s has %s and the manager %s: upgrade the older", owner, version,
             managers);
}

static void probe(void *item)
{
    Probe *probe = item;
    g_autoptr(Arena) arena = arena_new();
    HttpCall call = {probe->site->name, probe->site->report->http_address, ROUTE_FETCH,
                     MESSAGE_NEW(arena, bundle), .stall_us = PROBE_TIMEOUT_US};
    if (site_state_answers(probe->site->state))
        http_post_message(probe->http, &call, &atlas__bundle__descriptor, arena, &probe->error);
}

static const char *remedy_for(Atlas__SiteState state, const Atlas__SiteReport *report)
{
    switch (state) {
    case ATLAS__SITE_STATE__UNREACHABLE:
        return report->dials_out ? "it needs a reachable site to relay for it: keep one up that has no homes "
                                   "and runs this release, "
                                   "and open its data port to this site and to the manager"
                                 : "open its ports to the manager; behind NAT, start its agent with "
                                   "--dial-out, or forward a "
                                   "port and name it with --advertise HOST:PORT";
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

static void check_site(const Probe *probe)
{
    const Atlas__SiteStatus *site = probe->site;
    const Atlas__SiteReport *report = site->report;
    bool passing = site->state == ATLAS__SITE_STATE__DRAINING || site->state == ATLAS__SITE_STATE__RECOVERING;
    if (site->state != ATLAS__SITE_STATE__UP)
        note(passing ? FINDING_WARNING : FINDING_PROBLEM, "site", "%s is %s (%s): %s", site->name,
             site_state_name(site->state), report->problem, remedy_for(site->state, report));
    else if (probe->error)
        note(FINDING_PROBLEM, "site", "%s cannot be reached from here (%s): open %s to this machine",
             site->name, probe->error->message, report->http_address);
    else if (report->resources->free_bytes < (double)report->total_bytes * LOW_SPACE_SHARE)
        note(FINDING_WARNING, "site", "%s has only %s free: %s", site->name,
             output_bytes(report->resources->free_bytes), remedy_for(ATLAS__SITE_STATE__FULL, report));
    else if (report->attached)
        note(FINDING_OK, "site", "%s is up, and can be reached from here through %s", site->name,
             report->relay);
    else
        note(FINDING_OK, "site", "%s is up, and can be reached from here", site->name);
    if (*report->apps_problem)
        note(FINDING_WARNING, "apps", "site %s registers no programs (%s): mend that file", site->name,
             report->apps_problem);
}

static void check_sites(const Credentials *credentials, const Atlas__FederationStatus *status)
{
    static HttpClient *http;
    http = http_client_new(credentials);
    g_autofree Probe *probes = g_new(Probe, status->n_sites + 1);
    for (size_t i = 0; i < status->n_sites; i++)
        probes[i] = (Probe){http, status->sites[i], NULL};
    parallel_each(probe, probes, status->n_sites, sizeof(Probe), PROBES_AT_ONCE);
    for (size_t i = 0; i < status->n_sites; i++) {
        check_site(&probes[i]);
        g_clear_error(&probes[i].error);
    }
    if (!status->n_sites)
        note(FINDING_PROBLEM, "site", "there is none: add one with 'atlasctl up DIR --site NAME=DIR'");
}

/* `asked_ns` and now lie on either side of the manager's reading of its clock. */
static void check_members(const Atlas__FederationStatus *status, int64_t asked_ns, bool expiring)
{
    int64_t nearest_ns = CLAMP(status->clock_ns, asked_ns, clock_wall_ns());
    bool skewed = check_clock("this machine", (double)(nearest_ns - status->clock_ns) / SECOND_NS);
    expiring |= check_certificate("the manager", status->certificate_expiry_s, "on its directory");
    check_version("this machine", ATLAS_VERSION, status->version);
    for (size_t i = 0; i < status->n_sites; i++) {
        const Atlas__SiteReport *report = status->sites[i]->report;
        g_autofree char *owner = g_strconcat("site ", status->sites[i]->name, NULL);
        skewed |= check_clock(owner, (double)report->clock_ahead_ms / 1000);
        expiring |=
            report->certificate_expiry_s && check_certificate(owner, report->certificate_expiry_s,
                                                              "on its credentials, and restart its agent");
        check_version(owner, report->version, status->version);
    }
    if (!skewed)
        note(FINDING_OK, "clock", "this machine and the sites are within %g s of the manager", MAX_SKEW_S);
    if (!expiring)
        note(FINDING_OK, "certificate", "none ends within %d days", RENEW_WITHIN_DAYS);
}

static void check_catalog(const Atlas__FederationStatus *status)
{
    if (*status->catalog_problem)
        note(FINDING_PROBLEM, "catalog",
             "%s; make room on its disk or mend it, and the manager goes on by itself",
             status->catalog_problem);
    else if (status->catalog_space_low)
        note(FINDING_WARNING, "catalog",
             "its disk has only %s free, and when that is gone files can only be read and removed: "
             "make room there",
             output_bytes((double)status->catalog_free_bytes));
    else if (status->catalog_total_bytes)
        note(FINDING_OK, "catalog", "its disk has %s free", output_bytes((double)status->catalog_free_bytes));
}

static void check_data(const Atlas__FederationStatus *status)
{
    if (*status->backup_problem)
        note(FINDING_PROBLEM, "backup",
             "the catalog cannot be copied to a site (%s): keep a copy with 'atlasctl backup FILE'",
             status->backup_problem);
    if (status->damaged_replicas)
        note(FINDING_PROBLEM, "replicas",
             "%" PRIu64 " are damaged: 'atlasctl scrub' repairs them or names their files",
             status->damaged_replicas);
    uint64_t failed = lacking_of(status).failed;
    if (failed)
        note(FINDING_WARNING, "replicas", "%" PRIu64 " objects have too few: 'atlasctl sync' says why",
             failed);
    if (!status->damaged_replicas && !failed)
        note(FINDING_OK, "replicas", "none is known to be damaged or lacking");
}

static void check_federation(Invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    const Credentials *credentials = command_credentials(invocation, &error);
    if (!credentials) {
        note(FINDING_PROBLEM, "credentials", "%s: name a directory made by 'up', or a file from 'invite'",
             error->message);
        return;
    }
    struct stat info;
    if (invocation->federation && stat(invocation->federation, &info) == 0 && S_ISREG(info.st_mode) &&
        info.st_mode & S_IROTH)
        note(FINDING_WARNING, "credentials", "every user can read the key in %s: run 'chmod 600' on it",
             invocation->federation);
    bool expiring =
        check_certificate(credentials->name, authority_expiry_s(credentials), "on these credentials");
    if (!(credentials->role & ROLES_MOUNTING)) {
        note(FINDING_WARNING, "manager", "a site's credentials may not ask it: for the rest, use a client's");
        return;
    }
    int64_t asked_ns = clock_wall_ns();
    const Atlas__FederationStatus *status = command_probe_status(invocation, &error);
    if (!status) {
        note(FINDING_PROBLEM, "manager", "%s: start it with 'atlasctl up', and open %s to this machine",
             error->message, credentials->manager);
        return;
    }
    g_autofree char *address = rpc_channel_address(invocation->manager);
    note(FINDING_OK, "manager", "%s answers", address);
    check_members(status, asked_ns, expiring);
    check_sites(credentials, status);
    check_catalog(status);
    check_data(status);
}

static bool run_doctor(Invocation *invocation, GError **error)
{
    findings = json_array();
    grid = grid_new();
    g_autofree char *here = mounts_resolve(".", true);
    g_autoptr(Mount) mount = mounts_find(here, NULL);
    check_device();
    check_programs();
    check_kernel();
    if (invocation->federation || mount)
        check_federation(invocation);
    else
        note(FINDING_WARNING, "federation", "none was looked at: name one with -f");
    if (invocation->json)
        output_json(json_pack("{s:O}", "findings", findings));
    else
        grid_print(grid);
    return !problems || fail(error, EIO, "%zu problem%s", problems, problems == 1 ? "" : "s");
}

const Command command_doctor = {
    "doctor",
    "",
    "Look for the usual mistakes, on this machine and in the federation",
    "It changes nothing, and fails if it finds a problem. Run it as the user who mounts.\n\n"
    "  atlasctl doctor             # this machine alone\n"
    "  atlasctl -f fed doctor",
    .run = run_doctor,
};
