#include "client/state.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/process.h"
#include "base/random.h"
#include "client/file/content.h"
#include "client/objects/site_table.h"
#include "client/raster/stack.h"
#include "client/readcache/open_pack_cache.h"
#include "client/readcache/small_file_cache.h"
#include "client/readcache/tile_prefetch.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/failures.h"
#include "client/session/lease_stream.h"
#include "client/session/small_file_upload.h"
#include "client/views/view_cache.h"

#include <malloc.h>
#include <sys/utsname.h>
#include <unistd.h>

#define CONNECT_TIMEOUT_US (6 * SECOND_US)
#define STOP_TIMEOUT_US (5 * SECOND_US)
#define SILENCE_US (4 * SECOND_US)
#define RETRY_US (50 * MILLISECOND_US)
#define STATFS_TIMEOUT_US (2 * SECOND_US)
#define UPKEEP_US SECOND_US
#define SESSION_KIND "client session"
#define SESSION_FORMAT 1

enum {
    IDS_FOR_A_MOUNT = 65536,
    IDS_FOR_A_COMMAND = 1024
};

ClientOptions client_default_options(void)
{
    return (ClientOptions){.passthrough_floor_bytes = 64 * GIB,
                           .cache_items = CACHE_MAX_ITEMS,
                           .batch_size = 4096,
                           .batch_us = 50 * MILLISECOND_US,
                           .manager_timeout_us = 60 * SECOND_US,
                           .site_timeout_us = 20 * SECOND_US};
}

static RpcChannel *channel_for(const Credentials *credentials)
{
    return rpc_channel_new(credentials, &atlas__manager__descriptor, ROLE_MANAGER, NULL,
                           credentials->manager);
}

RpcChannel *client_connect(const Credentials *credentials, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(RpcChannel) manager = channel_for(credentials);
    int64_t timeout_us =
        CONNECT_TIMEOUT_US + (credentials->managers && *credentials->managers ? TAKEOVER_US : 0);
    bool reached = rpc_call(manager, "Status", MESSAGE_NEW(arena, empty), timeout_us, arena, error);
    return reached ? g_steal_pointer(&manager) : NULL;
}

bool client_should_retry(Client *client, int64_t started_us, GError **cause, GError **error)
{
    if (!rpc_unanswered(*cause) || clock_now_us() - started_us >= client->options.manager_timeout_us)
        return error_move(error, cause);
    g_clear_error(cause);
    g_usleep(RETRY_US);
    return true;
}

void *client_call(Client *client, const char *method, const void *request, Arena *arena, GError **error)
{
    g_autoptr(GError) cause = NULL;
    int64_t started_us = clock_now_us();
    for (;;) {
        int64_t left_us = MAX(started_us + client->options.manager_timeout_us - clock_now_us(), SECOND_US);
        void *reply = rpc_call(client->manager, method, request, left_us, arena, &cause);
        if (reply || !client_should_retry(client, started_us, &cause, error))
            return reply;
    }
}

void *client_read(Client *client, const char *method, const void *request, Arena *arena, GError **error)
{
    return batcher_drain(client->batcher, error) ? client_call(client, method, request, arena, error) : NULL;
}

void *client_read_briefly(Client *client, const char *method, const void *request, Arena *arena,
                          GError **error)
{
    uint64_t seq = batcher_last_seq(client->batcher);
    g_autoptr(GError) cause = NULL;
    for (int64_t started_us = clock_now_us(); !g_atomic_int_get(&client->cut_off);) {
        void *reply = NULL;
        if (!batcher_await(client->batcher, seq, SILENCE_US))
            error_set(&cause, ETIMEDOUT, "the manager has not taken this client's changes");
        else
            reply = rpc_call(client->manager, method, request, SILENCE_US, arena, &cause);
        if (reply || !client_should_retry(client, started_us, &cause, error))
            return reply;
        if (clock_now_us() - __atomic_load_n(&client->heard_us, __ATOMIC_RELAXED) > SILENCE_US)
            g_atomic_int_set(&client->cut_off, true);
    }
    error_set(error, ENOTCONN, "the manager cannot be reached");
    return NULL;
}

static bool reserve_ids(Client *client, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__ReserveRequest request = ATLAS__RESERVE_REQUEST__INIT;
    request.session = client->session;
    /* A command that has used its first numbers is copying a tree. */
    bool few = !client->options.cache_directory && !g_atomic_int_exchange(&client->has_reserved, true);
    request.count = few ? IDS_FOR_A_COMMAND : IDS_FOR_A_MOUNT;
    const Atlas__Reservation *reservation = client_call(client, "Reserve", &request, arena, error);
    if (!reservation)
        return false;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&client->id_lock);
    if (!client->ids_left) {
        client->next_id = reservation->first;
        client->ids_left = reservation->count;
    }
    return true;
}

uint64_t client_session(const Client *client)
{
    return client->session;
}

bool client_reclaim(Client *client, GError **cause)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Reclaimed *reply =
        error_is(*cause, ENOSPC) ? client_call(client, "Reclaim", MESSAGE_NEW(arena, empty), arena, NULL)
                                 : NULL;
    if (reply && reply->room)
        g_clear_error(cause);
    return !*cause;
}

uint64_t client_new_id(Client *client, GError **error)
{
    do {
        g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&client->id_lock);
        if (client->ids_left) {
            client->ids_left--;
            return client->next_id++;
        }
    } while (reserve_ids(client, error));
    return 0;
}

static char *session_path(const Client *client)
{
    return g_build_filename(client->options.cache_directory, "session", NULL);
}

/* The file exists from a start until a stop that left nothing unsent. While it does, the journal's sequence
 * numbers are that session's. */
static bool resume_session(Client *client, bool *resumed, GError **error)
{
    g_autofree char *path = session_path(client);
    const char *federation = client->credentials->federation;
    *resumed = g_file_test(path, G_FILE_TEST_EXISTS);
    g_autoptr(GKeyFile) file = *resumed ? keyfile_load(path, SESSION_KIND, SESSION_FORMAT, error)
                                        : keyfile_new(SESSION_KIND, SESSION_FORMAT);
    if (!file)
        return false;
    g_autofree char *owner = g_key_file_get_string(file, KEYFILE_GROUP, "federation", NULL);
    if (g_strcmp0(owner, federation) == 0) {
        client->session = g_key_file_get_uint64(file, KEYFILE_GROUP, "session", NULL);
        return client->session || fail(error, EINVAL, "%s names no session", path);
    }
    if (journal_has_records(client->options.cache_directory) || small_file_upload_is_waiting(client))
        return fail(
            error, EEXIST,
            "%s holds unsent changes to another federation: mount that one, or choose another cache=DIR",
            client->options.cache_directory);
    *resumed = false;
    g_key_file_set_string(file, KEYFILE_GROUP, "federation", federation);
    g_key_file_set_uint64(file, KEYFILE_GROUP, "session", client->session);
    return keyfile_save(file, path, error);
}

static bool detach(Client *client, bool forget, int64_t timeout_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__DetachRequest request = ATLAS__DETACH_REQUEST__INIT;
    request.session = client->session;
    request.forget = forget;
    return rpc_call(client->manager, "Detach", &request, timeout_us, arena, error);
}

static bool refresh_site_table(Client *client, int64_t timeout_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__FederationStatus *status =
        rpc_call(client->manager, "Status", MESSAGE_NEW(arena, empty), timeout_us, arena, error);
    if (status)
        site_table_update(client->site_table, status->sites, status->n_sites);
    return status;
}

static bool recover(Client *client, GError **error)
{
    bool resumed = false;
    if (!resume_session(client, &resumed, error) || !batcher_recover(client->batcher, error))
        return false;
    return !resumed || (fault_pass("replay.done", error) &&
                        detach(client, false, client->options.manager_timeout_us, error));
}

static void *run_upkeep(void *context)
{
    Client *client = context;
    for (uint64_t activity = 0, trimmed = 0;; g_usleep(UPKEEP_US)) {
        view_cache_expire(client->view_cache);
        stacks_expire(client->stacks);
        tiles_expire(client->tiles);
        open_pack_cache_expire(client->open_packs);
        uint64_t now = cache_activity(client->cache) + small_file_cache_expire(client->small_files) +
                       pack_range_cache_expire(client->pack_ranges);
        /* Memory goes back to the system once a spell of work has ended. */
        if (now == activity && now != trimmed) {
            malloc_trim(0);
            trimmed = now;
        }
        activity = now;
    }
    return NULL;
}

/* From Linux 6.13, a file whose time has been looked at gets a new one at its next write. */
static bool has_coarse_times(void)
{
    struct utsname system;
    return uname(&system) != 0 || strverscmp(system.release, "6.13") < 0;
}

Client *client_start(const Credentials *credentials, const ClientOptions *options, GError **error)
{
    Client *client = g_new(Client, 1);
    *client = (Client){.credentials = credentials,
                       .options = *options,
                       .session = random_id(),
                       .manager = channel_for(credentials)};
    client->coarse_times = has_coarse_times();
    client->site_table = site_table_new(credentials, &client->options);
    client->cache = cache_new(options->cache_items);
    client->small_files = small_file_cache_new(client);
    client->contents = contents_new(client);
    client->failures = failures_new();
    client->pack_ranges = pack_range_cache_new(client->site_table, options->cache_directory);
    client->open_packs = open_pack_cache_new();
    client->view_cache = view_cache_new();
    client->stacks = stacks_new();
    client->tiles = tiles_new(client);
    client->batcher = batcher_start(client);
    bool caches = options->cache_directory;
    if (!refresh_site_table(client, CONNECT_TIMEOUT_US, error) ||
        !site_table_check_paths(client->site_table, error) ||
        (caches && (!recover(client, error) || !reserve_ids(client, error))) ||
        !lease_stream_start(client, error))
        return NULL;
    if (caches) {
        small_file_upload_start_retrying(client);
        process_start_thread("upkeep", run_upkeep, client);
    }
    return client;
}

bool client_stop(Client *client, GError **error)
{
    contents_stop(client->contents);
    if (!batcher_finish(client->batcher, STOP_TIMEOUT_US, error))
        return false;
    g_atomic_int_set(&client->stopping, true);
    /* Were the manager to forget the session first, a crash here would have the journal applied twice. */
    bool caches = client->options.cache_directory;
    bool unsent = caches && small_file_upload_is_waiting(client);
    if (caches && !unsent) {
        g_autofree char *path = session_path(client);
        unlink(path);
    }
    /* Every change has been sent, and a manager that does not hear this lets the session lapse. */
    detach(client, !unsent, STOP_TIMEOUT_US, NULL);
    return !unsent ||
           fail(error, EIO, "some files have not reached a site: they wait in %s for the next mount",
                client->options.cache_directory);
}

void client_statfs(Client *client, struct statvfs *space)
{
    /* If the manager is away, the last figures are the best there are. */
    refresh_site_table(client, STATFS_TIMEOUT_US, NULL);
    site_table_statfs(client->site_table, space);
}
