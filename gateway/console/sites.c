#include "gateway/console/routes.h"

#include "client/session/session.h"
#include "proto/resources.h"

static json_t *site_json(const Atlas__SiteStatus *site)
{
    const Atlas__SiteReport *report = site->report;
    json_t *json =
        json_pack("{sI ss ss ss so sI sI sI sI sI sI}", "id", (json_int_t)site->id, "name", site->name,
                  "group", site->group, "state", site_state_name(site->state), "problem",
                  json_text(report->problem), "total_bytes", (json_int_t)report->total_bytes, "used_bytes",
                  (json_int_t)report->used_bytes, "backlog_bytes", (json_int_t)site->backlog_bytes,
                  "received_bytes", (json_int_t)report->received_bytes, "sent_bytes",
                  (json_int_t)report->sent_bytes, "uptime_ms", (json_int_t)report->uptime_ms);
    for (const Resource *resource = resource_table; resource < resource_table + RESOURCE_COUNT; resource++)
        json_object_set_new(json, resource->field, json_real(*resource_value(resource, site->resources)));
    return json;
}

json_t *console_sites(const Visitor *visitor, Arena *arena, GError **error)
{
    const Atlas__FederationStatus *status =
        session_read_briefly(visitor->client->session, "Status", MESSAGE_NEW(arena, empty), arena, error);
    if (!status)
        return NULL;
    json_t *sites = json_array();
    for (size_t i = 0; i < status->n_sites; i++)
        json_array_append_new(sites, site_json(status->sites[i]));
    return json_pack("{so sI sI sI sb}", "sites", sites, "mounts", (json_int_t)status->clients,
                     "damaged_replicas", (json_int_t)status->damaged_replicas, "lacking_replicas",
                     (json_int_t)status->lacking_replicas, "backup_failing", *status->backup_problem != '\0');
}
