#include "cli/status_json.h"

#include "cli/backlog.h"
#include "cli/output.h"
#include "proto/resources.h"

json_t *status_json_of_graph(const Atlas__GraphReport *graph)
{
    if (!graph)
        return json_null();
    return json_pack("{s:I, s:s, s:i, s:s, s:I}", "bytes", (json_int_t)graph->bytes, "digest",
                     output_format("%016" G_GINT64_MODIFIER "x", graph->digest), "current_sites",
                     (int)graph->current_sites, "leader", graph->leader, "dropped",
                     (json_int_t)graph->dropped);
}

json_t *status_json_of_site(const Atlas__SiteStatus *site)
{
    const Atlas__SiteReport *report = site->report;
    json_t *json =
        json_pack("{s:s, s:s, s:o, s:o, s:s, s:s, s:I, s:I, s:I}", "name", site->name, "state",
                  site_state_name(site->state), "problem", output_text(report->problem), "root",
                  output_text(bytes_text(report->root)), "address", report->rpc_address, "data_address",
                  report->http_address, "total_bytes", (json_int_t)report->total_bytes, "used_bytes",
                  (json_int_t)report->used_bytes, "backlog_bytes", (json_int_t)site->backlog_bytes);
    for (const Resource *resource = resource_table; resource < resource_table + RESOURCE_COUNT; resource++)
        json_object_set_new(json, resource->field, json_real(*resource_value(resource, site->resources)));
    json_object_set_new(json, "overridden", output_texts(site->overridden, site->n_overridden));
    json_object_set_new(json, "group", json_string(site->group));
    json_object_set_new(json, "last_heard",
                        report->heard_ns ? json_string(output_time(report->heard_ns)) : json_null());
    json_object_set_new(json, "metered", json_boolean(site->metered));
    json_object_set_new(json, "rate",
                        site->background_rate > 0 ? json_real(site->background_rate) : json_null());
    json_object_set_new(json, "window", *site->window ? output_text(site->window) : json_null());
    json_object_set_new(json, "dials_out", json_boolean(report->dials_out));
    json_object_set_new(json, "relay", report->attached ? output_text(report->relay) : json_null());
    json_object_set_new(json, "graph", status_json_of_graph(report->graph));
    return json;
}

json_t *status_json_of_sites(const Atlas__FederationStatus *status)
{
    json_t *sites = json_array();
    for (size_t i = 0; i < status->n_sites; i++)
        json_array_append_new(sites, status_json_of_site(status->sites[i]));
    return sites;
}

static json_t *others_json(RpcChannel *manager)
{
    g_autofree char *active = rpc_channel_address(manager);
    g_autofree char *list = rpc_channel_managers(manager);
    g_auto(GStrv) addresses = g_strsplit(list, ",", -1);
    json_t *others = json_array();
    for (char **address = addresses; *address; address++)
        if (!g_str_equal(*address, active))
            json_array_append_new(others, output_text(*address));
    return others;
}

static json_t *catalog_json(const Atlas__FederationStatus *status)
{
    return json_pack("{s:o?, s:b, s:o?}", "free_bytes",
                     status->catalog_total_bytes ? json_integer((json_int_t)status->catalog_free_bytes)
                                                 : NULL,
                     "space_low", status->catalog_space_low, "problem",
                     *status->catalog_problem ? output_text(status->catalog_problem) : NULL);
}

static json_t *mounts_json(const Atlas__FederationStatus *status)
{
    json_t *mounts = json_array();
    for (size_t i = 0; i < status->n_mounts; i++) {
        const Atlas__MountStatus *mount = status->mounts[i];
        json_array_append_new(mounts,
                              json_pack("{s:o, s:o, s:o, s:s, s:b, s:s?, s:o}", "client",
                                        output_text(mount->client), "host", output_text(mount->host),
                                        "mount_point", output_text(bytes_text(mount->mount_point)),
                                        "last_heard", output_time(mount->heard_ns), "silent", mount->silent,
                                        "station_of", *mount->site ? mount->site : NULL, "homes",
                                        output_paths(mount->homes, mount->n_homes)));
    }
    return mounts;
}

json_t *status_json_of_federation(const Atlas__FederationStatus *status, RpcChannel *manager)
{
    g_autofree char *address = rpc_channel_address(manager);
    json_t *incidents = json_array();
    for (size_t i = 0; i < status->n_incidents; i++) {
        const Atlas__Incident *incident = status->incidents[i];
        json_array_append_new(incidents,
                              json_pack("{s:s, s:s, s:o}", "time", output_time(incident->time_ns), "client",
                                        incident->client, "text", output_text(incident->text)));
    }
    return json_pack("{s:s, s:s, s:o, s:s, s:i, s:s?, s:o, s:I, s:I, s:o, s:o, s:o, s:o}", "federation",
                     status->federation, "manager", address, "other_managers", others_json(manager),
                     "version", status->version, "mounts", (int)status->clients, "backed_up",
                     status->backed_up_ns ? output_time(status->backed_up_ns) : NULL, "catalog",
                     catalog_json(status), "damaged_replicas", (json_int_t)status->damaged_replicas,
                     "lacking_replicas", (json_int_t)status->lacking_replicas, "backlog",
                     backlog_json(status), "sites", status_json_of_sites(status), "mounted",
                     mounts_json(status), "incidents", incidents);
}
