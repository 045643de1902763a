/* atlasctl explain. */
#include "base/text.h"
#include "cli/commands/job_report.h"
#include "cli/commands/put.h"
#include "cli/output.h"
#include "cli/status_json.h"
#include "placement/jrap.h"

#include <math.h>

static char *size_option, *app_option;

static const char *origin_of(const Atlas__SiteStatus *site, const char *field)
{
    for (size_t i = 0; i < site->n_overridden; i++)
        if (g_str_equal(site->overridden[i], field))
            return "set";
    return "measured";
}

static const char *link_cell(const Atlas__Estimate *estimate)
{
    return isfinite(estimate->link_rate)
               ? output_format("%s (%s)", output_rate(estimate->link_rate), estimate->link_origin)
               : estimate->link_origin;
}

static json_t *explanation_json(const char *path, const Atlas__Explanation *explanation)
{
    json_t *sites = json_array();
    for (size_t i = 0; i < explanation->n_estimates; i++) {
        const Atlas__Estimate *estimate = explanation->estimates[i];
        json_t *site = status_json_of_site(estimate->site);
        json_object_update_new(site,
                               json_pack("{s:f, s:f, s:f, s:s?}", "transfer_seconds",
                                         estimate->transfer_seconds, "store_seconds", estimate->store_seconds,
                                         "completion_seconds", estimate->completion_seconds, "excluded",
                                         *estimate->excluded ? estimate->excluded : NULL));
        json_object_update_new(
            site, json_pack("{s:o, s:f, s:s, s:s}", "link_rate",
                            isfinite(estimate->link_rate) ? json_real(estimate->link_rate) : json_null(),
                            "round_trip_seconds", estimate->round_trip_seconds, "link_origin",
                            estimate->link_origin, "storage_origin",
                            origin_of(estimate->site, "storage_bandwidth")));
        json_object_set_new(site, "free_origin", json_string(origin_of(estimate->site, "free_bytes")));
        json_array_append_new(sites, site);
    }
    return json_pack("{s:o, s:I, s:s?, s:o}", "path", output_text(path), "bytes",
                     (json_int_t)explanation->size, "chosen",
                     *explanation->chosen ? explanation->chosen : NULL, "sites", sites);
}

static void print_explanation(const char *path, const Atlas__Explanation *explanation)
{
    output_line(
        "Placing %s at %s now, from this machine. Completion is max(transfer, store), after the backlog.",
        output_bytes((double)explanation->size), path);
    Grid *grid = grid_new();
    grid_add(grid, "SITE", "FREE", "BACKLOG", "LINK", "ROUND TRIP", "STORAGE", "TRANSFER", "STORE",
             "COMPLETION", "", NULL);
    for (size_t i = 0; i < explanation->n_estimates; i++) {
        const Atlas__Estimate *estimate = explanation->estimates[i];
        const Atlas__SiteStatus *site = estimate->site;
        grid_add(grid, site->name,
                 output_format("%s (%s)", output_bytes(site->resources->free_bytes),
                               origin_of(site, "free_bytes")),
                 output_bytes((double)site->backlog_bytes), link_cell(estimate),
                 estimate->round_trip_seconds > 0 ? output_seconds(estimate->round_trip_seconds) : "-",
                 output_format("%s (%s)", output_rate(site->resources->storage_bandwidth),
                               origin_of(site, "storage_bandwidth")),
                 output_seconds(estimate->transfer_seconds), output_seconds(estimate->store_seconds),
                 output_seconds(estimate->completion_seconds),
                 g_str_equal(site->name, explanation->chosen) ? "chosen" : estimate->excluded, NULL);
    }
    grid_print(grid);
    if (!*explanation->chosen)
        output_line("No site can take it.");
}

static bool explain_job(Invocation *invocation, Atlas__JobSpec *spec, const char *path, uint64_t size,
                        GError **error)
{
    Atlas__StartJobRequest request = MESSAGE(start_job_request, .spec = spec, .dry = true);
    spec->app = app_option ? app_option : spec->app;
    spec->path = bytes_of(path);
    spec->stores = size_option || !app_option;
    spec->bytes = size_option ? size : JRAP_ASSUMED_BYTES * spec->beta;
    if (spec->stores)
        client_probe_links(invocation->client);
    request.links = client_links(invocation->client, &request.n_links, invocation->arena);
    const Atlas__Job *plan = !app_option || text_check_name(app_option, error)
                                 ? command_call(invocation, "StartJob", &request, error)
                                 : NULL;
    if (plan)
        job_print(invocation, plan);
    return plan;
}

static bool run_explain(Invocation *invocation, GError **error)
{
    double size = 0;
    g_autoptr(GError) cause = NULL;
    if (size_option && !text_parse_quantity(size_option, &size, &cause))
        return fail_misuse(error, "--size: %s", cause->message);
    const char *path = command_path(invocation, invocation->count ? invocation->args[0] : "/", error);
    Atlas__JobSpec *spec = path ? put_spec(invocation, error) : NULL;
    if (!spec || !command_client(invocation, error))
        return false;
    if (app_option || spec->beta)
        return explain_job(invocation, spec, path, (uint64_t)size, error);
    Atlas__ExplainRequest request = MESSAGE(explain_request, .path = bytes_of(path), .size = (uint64_t)size);
    client_probe_links(invocation->client);
    request.links = client_links(invocation->client, &request.n_links, invocation->arena);
    const Atlas__Explanation *explanation = command_call(invocation, "Explain", &request, error);
    if (explanation && invocation->json)
        output_json(explanation_json(path, explanation));
    else if (explanation)
        print_explanation(path, explanation);
    return explanation;
}

const Command command_explain = {
    "explain",
    "[PATH] [--size BYTES] [--beta N] [--app APP]",
    "Show where a file written here to PATH would be placed, or how a job would be shared out",
    "With --app alone, the job analyses what is at PATH. With --size too, it stores that much first.\n\n"
    "  atlasctl -f fed explain /quakes/new.csv --size 2G\n"
    "  atlasctl -f fed explain /quakes/new.csv --size 2G --beta 3 --app groupby",
    .arguments = {0, 1},
    .options = OPTIONS(
        OPTION("size", FILENAME, &size_option, "The size to place (default: the file's, or 1 MiB)", "BYTES"),
        PUT_BETA_OPTION("The number of sites"), OPTION("app", FILENAME, &app_option, "The job's app", "APP")),
    .run = run_explain,
};
