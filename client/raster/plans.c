#include "client/raster/plans.h"

#include "base/error.h"
#include "client/file/contents.h"
#include "client/file/files.h"
#include "client/objects/site_table.h"
#include "client/session/batcher.h"
#include "client/session/home.h"
#include "client/session/lease_stream.h"

#include <fcntl.h>

static const void *post(void *client, uint32_t site, HttpCall call,
                        const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error)
{
    SiteTable *site_table = ((Client *)client)->session->site_table;
    if (reply_type)
        return site_table_post_message(site_table, site, call, true, reply_type, arena, error);
    return site_table_post(site_table, site, call, true, error) ? client : NULL;
}

static bool is_on_loopback(void *client, uint32_t site)
{
    return site_table_is_on_loopback(((Client *)client)->session->site_table, site);
}

static bool read_shape(void *client, uint64_t ino, size_t most, GString *bytes, GError **error)
{
    g_autoptr(File) file = file_open(client, ino, O_RDONLY, error);
    ssize_t size = file ? file_read(file, g_string_set_size(bytes, most)->str, most, 0, error) : -1;
    g_string_truncate(bytes, (size_t)MAX(size, 0));
    return size >= 0;
}

ViewHost plans_host(Client *client)
{
    const char *cache = client->session->options.cache_directory;
    return (ViewHost){post, is_on_loopback, read_shape, client, cache ? cache : g_get_tmp_dir()};
}

static bool is_sound(const Atlas__ViewPlan *plan)
{
    for (size_t i = 0; i < plan->n_files; i++)
        if (!plan->files[i]->source || plan->files[i]->table > plan->n_tables)
            return false;
    return plan->attr;
}

static Atlas__ViewPlan *receive_plan(Client *client, const Atlas__ViewRequest *request, Arena *arena,
                                     GError **error)
{
    g_autoptr(RpcStream) stream = rpc_stream_open(client->session->manager, "PlanView", RPC_NO_TIMEOUT);
    rpc_stream_send(stream, request, true);
    Atlas__ViewPlan *plan = MESSAGE_NEW(arena, view_plan);
    g_autoptr(GError) cause = NULL;
    for (const Atlas__ViewPlan *part = NULL; (part = rpc_stream_receive(stream, arena, &cause));) {
        if (!plan->attr) {
            *plan = *part;
            plan->n_files = plan->n_units = plan->n_tables = 0;
        }
        for (size_t i = 0; i < part->n_files; i++)
            MESSAGE_APPEND(arena, plan, files, part->files[i]);
        for (size_t i = 0; i < part->n_units; i++)
            MESSAGE_APPEND(arena, plan, units, part->units[i]);
        for (size_t i = 0; i < part->n_tables; i++)
            MESSAGE_APPEND(arena, plan, tables, part->tables[i]);
    }
    if (!cause && is_sound(plan))
        return plan;
    if (!cause)
        error_set(&cause, EIO, "the manager's answer is malformed");
    error_move(error, &cause);
    return NULL;
}

SiteCost *plans_cost_of(GArray *costs, uint32_t site)
{
    for (unsigned i = 0; i < costs->len; i++)
        if (g_array_index(costs, SiteCost, i).site == site)
            return &g_array_index(costs, SiteCost, i);
    g_array_append_vals(costs, &(SiteCost){.site = site}, 1);
    return &g_array_index(costs, SiteCost, costs->len - 1);
}

Atlas__ViewRequest plans_request(const Client *client, uint64_t dir, const char *name, const Caller *caller)
{
    Atlas__ViewRequest request =
        MESSAGE(view_request, .session = client->session->id, .dir = dir, .name = bytes_of(name),
                .uid = caller->uid, .gids = (uint32_t *)caller->gids, .n_gids = caller->gid_count);
    return request;
}

Atlas__ViewPlan *plans_ask(Client *client, const Atlas__ViewRequest *request, Arena *arena, GError **error)
{
    void *local = NULL;
    if (client->session->station)
        contents_commit_homes(client->contents);
    if (home_read(client->session, "PlanView", request, &local, arena, error))
        return local;
    if (!lease_stream_wake(client->session, error) || !batcher_drain(client->session->batcher, error))
        return NULL;
    g_autoptr(GError) cause = NULL;
    for (int64_t started_us = clock_now_us();;) {
        Atlas__ViewPlan *plan = receive_plan(client, request, arena, &cause);
        if (plan || !session_should_retry(client->session, started_us, &cause, error))
            return plan;
    }
}
