/* atlasctl status and site. */
#include "base/error.h"
#include "base/text.h"
#include "cli/backlog.h"
#include "cli/deploy/up.h"
#include "cli/output.h"
#include "cli/stations.h"
#include "cli/status_json.h"
#include "cli/watch.h"
#include "placement/hours.h"
#include "proto/resources.h"

static gboolean measure_option, force_option;

static const char *marked(const Atlas__SiteStatus *site, const char *field, const char *text)
{
    for (size_t i = 0; i < site->n_overridden; i++)
        if (g_str_equal(site->overridden[i], field))
            return output_format("%s*", text);
    return text;
}

/* By the manager's clock, since this machine's and the site's may both be wrong. */
static const char *heard_ago(const Atlas__FederationStatus *status, const Atlas__SiteStatus *site)
{
    int64_t heard_ns = site->report->heard_ns;
    return heard_ns ? output_format("%s ago", output_age(status->clock_ns - heard_ns)) : "-";
}

static void print_remark(const Atlas__SiteStatus *site)
{
    const Atlas__SiteReport *report = site->report;
    if (site->state == ATLAS__SITE_STATE__SILENT && report->heard_ns)
        output_line("site %s: %s; silent since %s", site->name, report->problem,
                    output_time(report->heard_ns));
    else if (site->state != ATLAS__SITE_STATE__UP)
        output_line("site %s: %s", site->name, report->problem);
    else if (report->attached)
        output_line("site %s dials out, and is reached through %s", site->name, report->relay);
    if (site->background_rate > 0)
        output_line("site %s: background copies use at most %s", site->name,
                    output_rate(site->background_rate));
    if (*site->window)
        output_line("site %s: background copies run only during %s UTC", site->name, site->window);
}

static void print_sites(const Atlas__FederationStatus *status)
{
    Grid *grid = grid_new();
    bool any_overridden = false;
    grid_add(grid, "SITE", "STATE", "HEARD", "FREE", "STORAGE", "LINK", "COMPUTE", "LOAD", "GROUP", "ROOT",
             NULL);
    for (size_t i = 0; i < status->n_sites; i++) {
        const Atlas__SiteStatus *site = status->sites[i];
        const Atlas__Resources *resources = site->resources;
        any_overridden |= site->n_overridden > 0;
        grid_add(grid, site->name, site_state_name(site->state), heard_ago(status, site),
                 marked(site, "free_bytes", output_bytes(resources->free_bytes)),
                 marked(site, "storage_bandwidth", output_rate(resources->storage_bandwidth)),
                 marked(site, "link_bandwidth", output_rate(resources->link_bandwidth)),
                 marked(site, "compute_power", output_rate(resources->compute_power)),
                 marked(site, "load", output_format("%.2f", resources->load)), site->group,
                 bytes_text(site->report->root), NULL);
    }
    grid_print(grid);
    if (any_overridden)
        output_line("* set by an admin");
    for (size_t i = 0; i < status->n_sites; i++)
        print_remark(status->sites[i]);
    for (size_t i = 0; i < status->n_sites; i++)
        if (status->sites[i]->report->graph && status->sites[i]->report->graph->dropped)
            output_line("site %s has dropped %" G_GUINT64_FORMAT " malformed gossip messages",
                        status->sites[i]->name, status->sites[i]->report->graph->dropped);
}

static void print_mounts(const Atlas__FederationStatus *status)
{
    Grid *grid = grid_new();
    if (status->n_mounts)
        grid_add(grid, "MOUNT", "CLIENT", "HEARD", "STATION OF", NULL);
    for (size_t i = 0; i < status->n_mounts; i++) {
        const Atlas__MountStatus *mount = status->mounts[i];
        g_autofree char *place = g_strconcat(mount->host, ":", bytes_text(mount->mount_point), NULL);
        g_autoptr(GString) homes = g_string_new(*mount->site ? mount->site : "-");
        for (size_t at = 0; at < mount->n_homes; at++)
            g_string_append_printf(homes, "%s%s", at ? ", " : ": ", bytes_text(mount->homes[at]));
        grid_add(grid, place, mount->client,
                 output_format("%s ago", output_age(status->clock_ns - mount->heard_ns)), homes->str, NULL);
    }
    grid_print(grid);
    for (size_t i = 0; i < status->n_mounts; i++)
        if (*status->mounts[i]->site && status->mounts[i]->silent)
            output_line(
                "the station of site %s has been silent since %s: its homes show what had arrived by then",
                status->mounts[i]->site, output_time(status->mounts[i]->heard_ns));
}

static bool call_for_site(Invocation *invocation, const char *method, char *name, GError **error)
{
    Atlas__NameRequest request = MESSAGE(name_request, .name = name);
    return text_check_name(name, error) && command_call(invocation, method, &request, error);
}

/* One at a time, since sites may share a disk or a link. */
static bool measure_all(Invocation *invocation, GError **error)
{
    const Atlas__FederationStatus *status = command_fetch_status(invocation, error);
    for (size_t i = 0; status && i < status->n_sites; i++)
        if (site_state_answers(status->sites[i]->state) &&
            !call_for_site(invocation, "MeasureSite", status->sites[i]->name, error))
            return false;
    return status;
}

static void print_federation(const Invocation *invocation, const Atlas__FederationStatus *status)
{
    g_autofree char *address = rpc_channel_address(invocation->manager);
    g_autofree char *managers = rpc_channel_managers(invocation->manager);
    output_line("federation %s, manager %s (atlasfs %s), %u mounted", status->federation, address,
                status->version, status->clients);
    if (*managers)
        output_line("managers have stood by or served at %s", managers);
    print_sites(status);
    print_mounts(status);
    if (*status->catalog_problem)
        output_line("%s", status->catalog_problem);
    else if (status->catalog_space_low)
        output_line(
            "the manager's disk has only %s free: when that is gone, files can only be read and removed",
            output_bytes((double)status->catalog_free_bytes));
    if (status->backed_up_ns)
        output_line("the catalog was copied to the sites at %s", output_time(status->backed_up_ns));
    if (status->damaged_replicas || status->lacking_replicas)
        output_line("replicas damaged: %" G_GUINT64_FORMAT "; objects that lack some: %" G_GUINT64_FORMAT
                    "%s (see 'atlasctl fsck', 'backlog' and 'sync')",
                    status->damaged_replicas, status->lacking_replicas, backlog_summary(status));
    for (size_t i = 0; i < status->n_incidents; i++) {
        const Atlas__Incident *incident = status->incidents[i];
        output_line("%s %s%s: %s", output_time(incident->time_ns), *incident->client ? "client " : "manager",
                    incident->client, incident->text);
    }
}

/* On a station's machine it works without the manager, and then shows only the station. */
static bool run_status(Invocation *invocation, GError **error)
{
    size_t count = 0;
    const LocalStation *stations = stations_find_local(invocation, &count);
    bool asks = !count || measure_option;
    for (size_t i = 0; i < count; i++)
        asks |= stations[i].status->connected;
    asks = asks || command_manager_answers(invocation);
    g_autoptr(GError) cause = NULL;
    const Atlas__FederationStatus *status = asks && (!measure_option || measure_all(invocation, &cause))
                                                ? command_probe_status(invocation, &cause)
                                                : NULL;
    if (cause && (!count || measure_option))
        return error_move(error, &cause);
    if (cause)
        output_note("%s", cause->message);
    if (invocation->json) {
        json_t *json = status ? status_json_of_federation(status, invocation->manager)
                              : json_pack("{s:s}", "federation", invocation->credentials->federation);
        json_object_set_new(json, "stations", stations_json(stations, count));
        output_json(json);
        return true;
    }
    if (status)
        print_federation(invocation, status);
    stations_print(stations, count);
    return true;
}

static bool parse_override(Invocation *invocation, const char *pair, Atlas__Override *override,
                           GError **error)
{
    char *value = NULL;
    if (!command_split_pair(invocation, pair, &override->resource, &value, error))
        return false;
    bool window = g_str_equal(override->resource, RESOURCE_WINDOW);
    bool limit = window || g_str_equal(override->resource, RESOURCE_RATE);
    if (!limit && !resource_find(override->resource))
        return fail_misuse(
            error,
            "unknown resource '%s': use free, storage, link, compute, load, capacity, group, rate or window",
            override->resource);
    g_autoptr(GError) cause = NULL;
    override->clear = g_str_equal(value, "auto") || (limit && g_str_equal(value, "none"));
    override->text = window ? value : NULL;
    return override->clear ||
           (window ? hours_parse(value, &(Hours){0}, &cause)
                   : text_parse_quantity(value, &override->value, &cause)) ||
           fail_misuse(error, "%s: %s, or %s", override->resource, cause->message, limit ? "none" : "auto");
}

static bool set_site(Invocation *invocation, GError **error)
{
    Atlas__SetSiteRequest *request = MESSAGE_NEW(invocation->arena, set_site_request);
    request->name = invocation->args[1];
    for (char **pair = invocation->args + 2; *pair; pair++) {
        if (g_str_has_prefix(*pair, RESOURCE_GROUP "=")) {
            request->group = strchr(*pair, '=') + 1;
            if (!text_check_name(request->group, error))
                return false;
            continue;
        }
        Atlas__Override *override = MESSAGE_NEW(invocation->arena, override);
        if (!parse_override(invocation, *pair, override, error))
            return false;
        MESSAGE_APPEND(invocation->arena, request, overrides, override);
    }
    return text_check_name(request->name, error) && command_call(invocation, "SetSite", request, error);
}

static bool act_on_sites(Invocation *invocation, GError **error)
{
    const char *action = invocation->args[0];
    if (g_str_equal(action, "list") && invocation->count == 1)
        return true;
    if (g_str_equal(action, "set") && invocation->count >= 3)
        return set_site(invocation, error);
    if (g_str_equal(action, "measure") && invocation->count <= 2)
        return invocation->count == 2 ? call_for_site(invocation, "MeasureSite", invocation->args[1], error)
                                      : measure_all(invocation, error);
    if (g_str_equal(action, "resume") && invocation->count == 2)
        return call_for_site(invocation, "ResumeSite", invocation->args[1], error);
    return fail_misuse(error, "use 'site list', 'site set NAME RESOURCE=VALUE...', 'site measure [NAME]', or "
                              "'site drain', 'remove' or 'resume' with a NAME");
}

static bool drain_site(Invocation *invocation, GError **error)
{
    Atlas__DrainRequest request = MESSAGE(drain_request, .name = invocation->args[1]);
    return text_check_name(request.name, error) && watch_wait_ms(&request.wait_ms, error) &&
           watch_rate(&request.rate, error) &&
           watch_and_sum_up(invocation, "Drain", &request, "the site is empty: moved", "object", error);
}

static bool remove_site(Invocation *invocation, GError **error)
{
    Atlas__RemoveSiteRequest request =
        MESSAGE(remove_site_request, .name = invocation->args[1], .force = force_option);
    return text_check_name(request.name, error) &&
           watch_and_sum_up(invocation, "RemoveSite", &request, "the site is removed", NULL, error) &&
           up_forget_site(invocation, request.name, error);
}

static bool run_site(Invocation *invocation, GError **error)
{
    if (invocation->count == 2 && g_str_equal(invocation->args[0], "drain"))
        return drain_site(invocation, error);
    if (invocation->count == 2 && g_str_equal(invocation->args[0], "remove"))
        return remove_site(invocation, error);
    const Atlas__FederationStatus *status =
        act_on_sites(invocation, error) ? command_probe_status(invocation, error) : NULL;
    if (status && invocation->json)
        output_json(json_pack("{s:o}", "sites", status_json_of_sites(status)));
    else if (status)
        print_sites(status);
    return status;
}

const Command command_status = {
    "status",
    "",
    "Show the manager, the sites, the mounts, and what clients have reported",
    "  atlasctl -f fed status\n  atlasctl -f fed --json status --measure",
    .options = OPTIONS(FLAG("measure", &measure_option, "Have every site time itself first")),
    .run = run_status,
};

const Command command_site = {
    "site",
    "list | set NAME RESOURCE=VALUE... | measure [NAME] | drain NAME | remove NAME | resume NAME",
    "List the sites, override or measure their resources, empty one or remove it",
    "The resources are free (bytes), storage, link and compute (bytes a second), and load. K, M, G and T "
    "are\n"
    "powers of 1000, and Ki, Mi, Gi and Ti of 1024. The value auto goes back to measuring.\n"
    "Under placement=geo, group=NAME says which sites share a region, and capacity (bytes) weighs them.\n"
    "rate (bytes a second) and window (hours in UTC) limit the background copies on its link, until none.\n"
    "'drain' moves everything off a site, and goes on by itself if it is interrupted. 'remove' refuses to "
    "drop a\n"
    "last copy. 'resume' undoes either.\n\n"
    "  atlasctl -f fed site set b link=25M storage=auto\n"
    "  atlasctl -f fed site set a free=0             # no new data goes to a\n"
    "  atlasctl -f fed site set hut rate=100K window=22:00-06:00\n"
    "  atlasctl -f fed site drain b && atlasctl -f fed site remove b",
    .arguments = {1, ANY_NUMBER},
    .options = OPTIONS(WATCH_WAIT_OPTION, WATCH_RATE_OPTION,
                       FLAG("force", &force_option, "Remove a site that is lost, whatever is lost with it")),
    .run = run_site,
};
