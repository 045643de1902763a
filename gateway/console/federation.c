/* The routes about the federation as a whole: its sites, jobs and transfers. */
#include "gateway/console/routes.h"

#include "client/session/session.h"
#include "proto/resources.h"

enum {
    /* Of jobs, and of transfers. Those under way come first. */
    MAX_LISTED = 30
};

static json_t *health_json(const Atlas__SiteStatus *site)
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
        json_array_append_new(sites, health_json(status->sites[i]));
    return json_pack("{so sI sI sI sb}", "sites", sites, "mounts", (json_int_t)status->clients,
                     "damaged_replicas", (json_int_t)status->damaged_replicas, "lacking_replicas",
                     (json_int_t)status->lacking_replicas, "backup_failing", *status->backup_problem != '\0');
}

/* How much of a path the visitor may know. */
typedef enum {
    SIGHT_NONE,
    SIGHT_NAME, /* nothing has that name, in a directory that it may list: a view, or what has been removed */
    SIGHT_DIRECTORY,
    SIGHT_FILE
} Sight;

static Sight sight_of(const Visitor *visitor, const char *path)
{
    g_auto(Item) item = {0};
    if (console_find(visitor, path, &item, NULL))
        return S_ISDIR(item.attr.mode) ? SIGHT_DIRECTORY : SIGHT_FILE;
    bool is_free = item.name && !item.attr.ino;
    return is_free && tree_check(visitor, &item.dir, S_IROTH | S_IXOTH, path, NULL) ? SIGHT_NAME : SIGHT_NONE;
}

static void add_path(json_t *json, const char *path, Sight sight)
{
    g_autofree char *href = sight > SIGHT_NAME ? url_escape(path) : NULL;
    json_object_update_new(json, json_pack("{so? ss? sb}", "path", sight ? json_text(path) : NULL, "href",
                                           href, "hidden", *path && !sight));
}

static json_t *site_json(const Visitor *visitor, uint32_t site)
{
    return json_pack("{sI ss}", "id", (json_int_t)site, "name", views_site_name(visitor->client, site));
}

static json_t *job_json(const Visitor *visitor, const Atlas__Job *job)
{
    static const char *const states[] = {"storing", "running", "done", "failed", "cancelled"};
    Sight sight = sight_of(visitor, bytes_text(job->spec->path));
    json_t *args = json_array();
    json_t *shares = json_array();
    for (size_t i = 0; sight > SIGHT_NAME && i < job->spec->n_args; i++)
        json_array_append_new(args, json_text(bytes_text(job->spec->args[i])));
    for (size_t i = 0; i < job->n_shares; i++)
        json_array_append_new(shares, json_pack("{so sI}", "site", site_json(visitor, job->shares[i]->site),
                                                "bytes", (json_int_t)job->shares[i]->done_bytes));
    /* That of a job on a directory may name any file below it. */
    const char *problem = sight == SIGHT_FILE && !job->of_tree ? job->problem : "";
    json_t *json = json_pack(
        "{sI so so ss so sI sf sI sI so so}", "id", (json_int_t)job->id, "app", json_text(job->spec->app),
        "args", args, "state", (size_t)job->state < G_N_ELEMENTS(states) ? states[job->state] : "unknown",
        "owner", json_text(job->owner), "started_ms", (json_int_t)(job->started_ns / MILLISECOND_NS),
        "seconds", job->seconds, "bytes", (json_int_t)job->bytes, "done_bytes", (json_int_t)job->done_bytes,
        "shares", shares, "problem", json_text(problem));
    add_path(json, bytes_text(job->spec->path), sight);
    return json;
}

static const char *state_of(const Atlas__Transfer *transfer)
{
    if (!transfer->ended)
        return "running";
    return transfer->failed_objects                     ? "failed"
           : transfer->done_objects < transfer->objects ? "stopped"
                                                        : "done";
}

static json_t *transfer_json(const Visitor *visitor, const Atlas__Transfer *transfer)
{
    const char *path = bytes_text(transfer->path);
    json_t *legs = json_array();
    for (size_t i = 0; i < transfer->n_legs; i++)
        json_array_append_new(legs,
                              json_pack("{so so sI}", "from", site_json(visitor, transfer->legs[i]->source),
                                        "to", site_json(visitor, transfer->legs[i]->target), "bytes",
                                        (json_int_t)transfer->legs[i]->bytes));
    json_t *json = json_pack(
        "{sI ss ss sI sf sI sI sI sI sI so}", "id", (json_int_t)transfer->id, "purpose", transfer->purpose,
        "state", state_of(transfer), "started_ms", (json_int_t)(transfer->started_ns / MILLISECOND_NS),
        "seconds", transfer->seconds, "objects", (json_int_t)transfer->objects, "done_objects",
        (json_int_t)transfer->done_objects, "failed_objects", (json_int_t)transfer->failed_objects, "bytes",
        (json_int_t)transfer->bytes, "done_bytes", (json_int_t)transfer->done_bytes, "legs", legs);
    add_path(json, path, *path ? sight_of(visitor, path) : SIGHT_NONE);
    return json;
}

static void add_jobs(const Visitor *visitor, const Atlas__JobList *list, bool under_way, json_t *jobs)
{
    for (size_t i = 0; i < list->n_jobs && json_array_size(jobs) < MAX_LISTED; i++)
        if ((list->jobs[i]->state <= ATLAS__JOB__STATE__RUNNING) == under_way)
            json_array_append_new(jobs, job_json(visitor, list->jobs[i]));
}

json_t *console_activity(const Visitor *visitor, Arena *arena, GError **error)
{
    const Atlas__Empty *empty = MESSAGE_NEW(arena, empty);
    const Atlas__JobList *job_list =
        session_read_briefly(visitor->client->session, "ListJobs", empty, arena, error);
    const Atlas__TransferList *transfer_list =
        job_list ? session_read_briefly(visitor->client->session, "ListTransfers", empty, arena, error)
                 : NULL;
    if (!transfer_list)
        return NULL;
    json_t *jobs = json_array();
    json_t *transfers = json_array();
    add_jobs(visitor, job_list, true, jobs);
    add_jobs(visitor, job_list, false, jobs);
    for (size_t i = 0; i < MIN(transfer_list->n_transfers, MAX_LISTED); i++)
        json_array_append_new(transfers, transfer_json(visitor, transfer_list->transfers[i]));
    return json_pack("{so so}", "jobs", jobs, "transfers", transfers);
}
