#include "cli/commands/job_report.h"

#include "cli/output.h"

#include <inttypes.h>

static const char *state_name(const Atlas__Job *job)
{
    static const char *const names[] = {"storing", "running", "done", "failed", "cancelled"};
    if (!job->id)
        return "planned";
    return (size_t)job->state < G_N_ELEMENTS(names) ? names[job->state] : "unknown";
}

static const char *kind_name(const Atlas__JobSpec *spec)
{
    if (!spec->stores)
        return "analysis";
    return *spec->app ? "end-to-end" : "placement";
}

static json_t *share_json(const Atlas__Share *share)
{
    return json_pack(
        "{s:s, s:I, s:I, s:f, s:f, s:f, s:I, s:I, s:f, s:f}", "site", share->name, "planned_bytes",
        (json_int_t)share->planned_bytes, "planned_fetch_bytes", (json_int_t)share->planned_fetch_bytes,
        "rate", share->rate, "predicted_store_seconds", share->predicted_store_seconds, "predicted_seconds",
        share->predicted_seconds, "done_bytes", (json_int_t)share->done_bytes, "fetched_bytes",
        (json_int_t)share->fetched_bytes, "store_seconds", share->store_seconds, "seconds", share->seconds);
}

json_t *job_json(const Atlas__Job *job)
{
    json_t *args = json_array();
    json_t *shares = json_array();
    const Atlas__Outcome *task = job->failed_task;
    for (size_t i = 0; i < job->spec->n_args; i++)
        json_array_append_new(args, output_text(bytes_text(job->spec->args[i])));
    for (size_t i = 0; i < job->n_shares; i++)
        json_array_append_new(shares, share_json(job->shares[i]));
    json_t *failed =
        task ? json_pack("{s:i, s:i, s:o}", "exit_status", task->exit_status, "signal", task->signal,
                         "error_output", output_text(bytes_text(task->error_output)))
             : NULL;
    return json_pack("{s:I, s:s, s:s, s:s?, s:o, s:o, s:s, s:s, s:I, s:I, s:f, s:f, s:o, s:o, s:o?, s:o?}",
                     "id", (json_int_t)job->id, "kind", kind_name(job->spec), "state", state_name(job), "app",
                     *job->spec->app ? job->spec->app : NULL, "args", args, "path",
                     output_text(bytes_text(job->spec->path)), "owner", job->owner, "started",
                     output_time(job->started_ns), "bytes", (json_int_t)job->bytes, "done_bytes",
                     (json_int_t)job->done_bytes, "predicted_seconds", job->predicted_seconds, "seconds",
                     job->id ? job->seconds : 0.0, "sites", shares, "events",
                     output_texts(job->events, job->n_events), "problem",
                     *job->problem ? output_text(job->problem) : NULL, "failed_task", failed);
}

static const char *seconds_cell(double seconds)
{
    return seconds > 0 ? output_seconds(seconds) : "-";
}

static void print_shares(const Atlas__Job *job)
{
    Grid *grid = grid_new();
    grid_add(grid, "SITE", "RATE", "PLANNED", "DONE",
             job->spec->stores ? "STORED, PREDICTED" : "FETCHED, PLANNED", "ACTUAL", "FINISHED, PREDICTED",
             "ACTUAL", NULL);
    for (size_t i = 0; i < job->n_shares; i++) {
        const Atlas__Share *share = job->shares[i];
        grid_add(grid, share->name, share->rate > 0 ? output_rate(share->rate) : "-",
                 output_bytes((double)share->planned_bytes), output_bytes((double)share->done_bytes),
                 job->spec->stores ? seconds_cell(share->predicted_store_seconds)
                                   : output_bytes((double)share->planned_fetch_bytes),
                 job->spec->stores ? seconds_cell(share->store_seconds)
                                   : output_bytes((double)share->fetched_bytes),
                 seconds_cell(share->predicted_seconds), seconds_cell(share->seconds), NULL);
    }
    grid_print(grid);
}

void job_print_errors(const Atlas__Job *job, void (*print)(const char *format, ...))
{
    g_auto(GStrv) lines =
        g_strsplit(job->failed_task ? bytes_text(job->failed_task->error_output) : "", "\n", -1);
    for (char **line = lines; *line; line++)
        if (**line)
            print("task: %s", *line);
}

void job_print(const Invocation *invocation, const Atlas__Job *job)
{
    if (invocation->json) {
        output_json(job_json(job));
        return;
    }
    output_line("%s: %s%s%s, %s at %s",
                job->id ? output_format("job %" PRIu64 ", %s", job->id, state_name(job)) : "a plan",
                kind_name(job->spec), *job->spec->app ? " by " : "", job->spec->app,
                output_bytes((double)job->bytes), bytes_text(job->spec->path));
    output_line("predicted %s, actual %s", seconds_cell(job->predicted_seconds),
                seconds_cell(job->id ? job->seconds : 0));
    print_shares(job);
    for (size_t i = 0; i < job->n_events; i++)
        output_line("%s", job->events[i]);
    if (*job->problem)
        output_line("%s", job->problem);
    job_print_errors(job, output_line);
}

void job_print_list(const Invocation *invocation, const Atlas__JobList *list)
{
    if (invocation->json) {
        json_t *jobs = json_array();
        for (size_t i = 0; i < list->n_jobs; i++)
            json_array_append_new(jobs, job_json(list->jobs[i]));
        output_json(json_pack("{s:o}", "jobs", jobs));
        return;
    }
    Grid *grid = grid_new();
    grid_add(grid, "ID", "STATE", "KIND", "APP", "OWNER", "STARTED", "BYTES", "PREDICTED", "ACTUAL", "PATH",
             NULL);
    for (size_t i = 0; i < list->n_jobs; i++) {
        const Atlas__Job *job = list->jobs[i];
        grid_add(grid, output_format("%" PRIu64, job->id), state_name(job), kind_name(job->spec),
                 *job->spec->app ? job->spec->app : "-", job->owner, output_time(job->started_ns),
                 output_bytes((double)job->bytes), seconds_cell(job->predicted_seconds),
                 seconds_cell(job->seconds), bytes_text(job->spec->path), NULL);
    }
    grid_print(grid);
}

static json_t *app_json(const Atlas__AppInfo *app)
{
    json_t *rates = json_array();
    for (size_t i = 0; i < app->n_rates; i++) {
        const Atlas__AppRate *rate = app->rates[i];
        json_array_append_new(rates, json_pack("{s:s, s:f, s:b, s:s?}", "site", rate->site, "rate",
                                               rate->rate, "learned", rate->learned, "excluded",
                                               *rate->excluded ? rate->excluded : NULL));
    }
    return json_pack("{s:s, s:b, s:s, s:o}", "name", app->name, "built_in", app->built_in, "allowed",
                     app->sites, "sites", rates);
}

void job_print_apps(const Invocation *invocation, const Atlas__AppList *list)
{
    if (invocation->json) {
        json_t *apps = json_array();
        for (size_t i = 0; i < list->n_apps; i++)
            json_array_append_new(apps, app_json(list->apps[i]));
        output_json(json_pack("{s:o}", "apps", apps));
        return;
    }
    Grid *grid = grid_new();
    grid_add(grid, "APP", "SITE", "RATE", "", NULL);
    for (size_t i = 0; i < list->n_apps; i++) {
        for (size_t at = 0; at < list->apps[i]->n_rates; at++) {
            const Atlas__AppRate *rate = list->apps[i]->rates[at];
            const char *origin = rate->learned ? "learned" : "assumed";
            grid_add(grid, list->apps[i]->name, rate->site, *rate->excluded ? "-" : output_rate(rate->rate),
                     *rate->excluded ? rate->excluded : origin, NULL);
        }
    }
    grid_print(grid);
}
