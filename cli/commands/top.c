/* atlasctl top. */
#include "base/clock.h"
#include "cli/backlog.h"
#include "cli/commands/job_report.h"
#include "cli/output.h"
#include "cli/status_json.h"
#include "proto/resources.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define CLEAR_SCREEN "\033[H\033[2J"
#define MIN_INTERVAL_S 0.1
#define MAX_INTERVAL_S 3600

static double interval_option = 2;
static int count_option;

typedef struct {
    Arena *arena;
    const Atlas__FederationStatus *status;
    const Atlas__JobList *jobs;
} Look;

typedef struct {
    double in, out; /* bytes a second */
} Traffic;

static void look_clear(Look *look)
{
    g_clear_pointer(&look->arena, arena_free);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Look, look_clear)

static bool take_look(Invocation *invocation, Look *look, GError **error)
{
    Arena *arena = look->arena = arena_new();
    if (!command_call_patiently(invocation, "ProbeSites", MESSAGE_NEW(arena, empty), arena, error))
        return false;
    look->status = command_call_patiently(invocation, "Status", MESSAGE_NEW(arena, empty), arena, error);
    look->jobs = look->status
                     ? command_call_patiently(invocation, "ListJobs", MESSAGE_NEW(arena, empty), arena, error)
                     : NULL;
    return look->jobs;
}

/* A counter starts again with its process. */
static double rate_of(uint64_t now, uint64_t before, double seconds)
{
    return seconds > 0 && now >= before ? (double)(now - before) / seconds : 0;
}

static Traffic traffic_of(const Atlas__SiteStatus *site, const Look *before)
{
    for (size_t i = 0; i < before->status->n_sites; i++) {
        const Atlas__SiteReport *now = site->report, *then = before->status->sites[i]->report;
        double seconds = ((double)now->uptime_ms - (double)then->uptime_ms) / 1000;
        if (before->status->sites[i]->id == site->id && now->boot == then->boot)
            return (Traffic){rate_of(now->received_bytes, then->received_bytes, seconds),
                             rate_of(now->sent_bytes, then->sent_bytes, seconds)};
    }
    return (Traffic){0};
}

static double calls_of(const Look *look, const Look *before)
{
    return rate_of(look->status->calls, before->status->calls,
                   (double)(look->status->clock_ns - before->status->clock_ns) / SECOND_NS);
}

static bool is_under_way(const Atlas__Job *job)
{
    return job->state == ATLAS__JOB__STATE__STORING || job->state == ATLAS__JOB__STATE__RUNNING;
}

static const char *percentage(uint64_t part, uint64_t whole)
{
    return whole ? output_format("%.0f%%", 100 * (double)part / (double)whole) : "-";
}

static void print_look(const Look *look, const Look *before)
{
    const Atlas__FederationStatus *status = look->status;
    (void)fputs(isatty(STDOUT_FILENO) ? CLEAR_SCREEN : "", stdout);
    output_line("%s  %u mounted, %.0f calls a second, %" PRIu64 " damaged replicas, %" PRIu64
                " objects lack some%s",
                output_time(status->clock_ns), status->clients, calls_of(look, before),
                status->damaged_replicas, status->lacking_replicas, backlog_summary(status));
    Grid *grid = grid_new();
    grid_add(grid, "SITE", "STATE", "USED", "FREE", "LOAD", "IN", "OUT", "BACKLOG", NULL);
    for (size_t i = 0; i < status->n_sites; i++) {
        const Atlas__SiteStatus *site = status->sites[i];
        Traffic traffic = traffic_of(site, before);
        grid_add(grid, site->name, site_state_name(site->state),
                 percentage(site->report->used_bytes, site->report->total_bytes),
                 output_bytes(site->resources->free_bytes), output_format("%.2f", site->resources->load),
                 output_rate(traffic.in), output_rate(traffic.out), output_bytes((double)site->backlog_bytes),
                 NULL);
    }
    grid_print(grid);
    for (size_t i = 0; i < look->jobs->n_jobs; i++) {
        const Atlas__Job *job = look->jobs->jobs[i];
        if (is_under_way(job))
            output_line("job %" PRIu64 ", %s of %s: %s of %s in %s", job->id,
                        *job->spec->app ? job->spec->app : "put", bytes_text(job->spec->path),
                        percentage(job->done_bytes, job->bytes), output_bytes((double)job->bytes),
                        output_seconds(job->seconds));
    }
    output_line("%s", "");
}

static json_t *look_json(const Look *look, const Look *before)
{
    json_t *sites = json_array(), *jobs = json_array();
    for (size_t i = 0; i < look->status->n_sites; i++) {
        json_t *site = status_json_of_site(look->status->sites[i]);
        Traffic traffic = traffic_of(look->status->sites[i], before);
        json_object_update_new(site, json_pack("{s:f, s:f}", "received_bytes_per_second", traffic.in,
                                               "sent_bytes_per_second", traffic.out));
        json_array_append_new(sites, site);
    }
    for (size_t i = 0; i < look->jobs->n_jobs; i++)
        json_array_append_new(jobs, is_under_way(look->jobs->jobs[i]) ? job_json(look->jobs->jobs[i]) : NULL);
    return json_pack("{s:s, s:i, s:f, s:o, s:o}", "time", output_time(look->status->clock_ns), "mounts",
                     (int)look->status->clients, "calls_per_second", calls_of(look, before), "sites", sites,
                     "jobs", jobs);
}

static bool run_top(Invocation *invocation, GError **error)
{
    if (!(interval_option >= MIN_INTERVAL_S && interval_option <= MAX_INTERVAL_S) || count_option < 0)
        return fail_misuse(error, "--interval is from %g to %d seconds, and --count is 1 or more",
                           MIN_INTERVAL_S, MAX_INTERVAL_S);
    int count = count_option ? count_option : isatty(STDOUT_FILENO) ? -1 : 1;
    g_auto(Look) before = {0};
    if (!take_look(invocation, &before, error))
        return false;
    for (; count && !ferror(stdout); count -= count > 0) {
        g_usleep((gulong)(interval_option * SECOND_US));
        g_auto(Look) look = {0};
        if (!take_look(invocation, &look, error))
            return false;
        if (invocation->json)
            output_json(look_json(&look, &before));
        else
            print_look(&look, &before);
        (void)fflush(stdout);
        Look earlier = before;
        before = look;
        look = earlier;
    }
    return true;
}

const Command command_top = {
    "top",
    "[--interval SECONDS] [--count N]",
    "Show the sites' traffic and load, and the jobs under way, again and again",
    "On a terminal it goes on until it is interrupted, and otherwise prints once. IN and OUT are what passes "
    "a site's\n"
    "agent, and so leave out mounts that use its directory themselves. Agents report once a second, and "
    "those of metered\n"
    "sites when they are asked.\n\n"
    "  atlasctl -f fed top",
    .options = OPTIONS(OPTION("interval", DOUBLE, &interval_option, "Between looks (2)", "SECONDS"),
                       OPTION("count", INT, &count_option, "Stop after so many", "N")),
    .run = run_top,
};
