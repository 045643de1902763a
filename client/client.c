#include "client/client.h"

#include "base/budget.h"
#include "base/process.h"
#include "client/file/contents.h"
#include "client/raster/stack.h"
#include "client/readcache/open_pack_cache.h"
#include "client/readcache/read_path.h"
#include "client/readcache/small_file_fetch.h"
#include "client/readcache/tile_prefetch.h"
#include "client/session/cache.h"
#include "client/session/lease_stream.h"
#include "client/session/small_file_upload.h"
#include "client/views/view_cache.h"

#include <malloc.h>

/* The memory budget, apart from what the name cache adds to it. It has room for the most that can be unsent,
 * 384 MiB, and for what each cache is guaranteed. */
#define BUDGET_BYTES (576 * MIB)
#define STATFS_TIMEOUT_US (2 * SECOND_US)
#define UPKEEP_US SECOND_US

ClientOptions client_default_options(void)
{
    return (ClientOptions){.passthrough_floor_bytes = 64 * GIB,
                           .cache_items = CACHE_MAX_ITEMS,
                           .batch_size = 4096,
                           .batch_us = 50 * MILLISECOND_US,
                           .manager_timeout_us = 60 * SECOND_US,
                           .site_timeout_us = 20 * SECOND_US};
}

RpcChannel *client_connect(const Credentials *credentials, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(RpcChannel) manager = session_channel(credentials);
    int64_t timeout_us =
        SESSION_CONNECT_TIMEOUT_US + (credentials->managers && *credentials->managers ? TAKEOVER_US : 0);
    bool reached = rpc_call(manager, "Status", MESSAGE_NEW(arena, empty), timeout_us, arena, error);
    return reached ? g_steal_pointer(&manager) : NULL;
}

uint64_t client_session(const Client *client)
{
    return client->session->id;
}

static void *run_upkeep(void *context)
{
    Client *client = context;
    for (uint64_t activity = 0, trimmed = 0;; g_usleep(UPKEEP_US)) {
        view_cache_expire(client->view_cache);
        stacks_expire(client->stacks);
        tiles_expire(client->tiles);
        open_pack_cache_expire(client->open_packs);
        uint64_t now = cache_activity(client->session->cache) + byte_cache_expire(client->byte_cache);
        /* Memory goes back to the system once a spell of work has ended. */
        if (now == activity && now != trimmed) {
            malloc_trim(0);
            trimmed = now;
        }
        activity = now;
    }
    return NULL;
}

Client *client_start(const Credentials *credentials, const ClientOptions *options, GError **error)
{
    budget_set_limit(BUDGET_BYTES + options->cache_items * CACHE_ITEM_BYTES);
    Client *client = g_new0(Client, 1);
    Session *session = client->session = session_new(credentials, options);
    client->byte_cache = byte_cache_new(options->cache_directory, read_path_fetch_pack, session->site_table);
    client->small_files = small_file_fetcher_new();
    client->open_packs = open_pack_cache_new();
    client->tiles = tiles_new(client);
    client->contents = contents_new(client);
    client->stacks = stacks_new();
    client->view_cache = view_cache_new();
    OpenFileHooks hooks = {contents_reclaim, contents_await_closes, contents_any_held, client->contents};
    if (!session_start(session, error) || !lease_stream_start(session, hooks, error))
        return NULL;
    if (session->caches)
        small_file_upload_start_retrying(session);
    if (options->cache_directory)
        process_start_thread("upkeep", run_upkeep, client);
    return client;
}

bool client_stop(Client *client, GError **error)
{
    contents_stop(client->contents);
    return session_stop(client->session, error);
}

void client_probe_links(Client *client)
{
    site_table_probe(client->session->site_table);
}

Atlas__SiteLink **client_links(Client *client, size_t *count, Arena *arena)
{
    return site_table_links(client->session->site_table, count, arena);
}

void client_statfs(Client *client, struct statvfs *space)
{
    /* If the manager is away, the last figures are the best there are. */
    if (!client->session->station)
        session_refresh_sites(client->session, STATFS_TIMEOUT_US, NULL);
    site_table_statfs(client->session->site_table, space);
}
