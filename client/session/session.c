#include "client/session/session.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/keyfile.h"
#include "base/random.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/failures.h"
#include "client/session/home.h"
#include "client/session/small_file_upload.h"

#include <unistd.h>

#define STOP_TIMEOUT_US (5 * SECOND_US)
#define SILENCE_US (4 * SECOND_US)
#define RETRY_US (50 * MILLISECOND_US)
#define SESSION_KIND "client session"
#define SESSION_FORMAT 1

enum {
    IDS_FOR_A_MOUNT = 65536,
    IDS_FOR_A_COMMAND = 1024
};

RpcChannel *session_channel(const Credentials *credentials)
{
    return rpc_channel_new(credentials, &atlas__manager__descriptor, ROLE_MANAGER, NULL,
                           credentials->manager);
}

bool session_should_retry(Session *session, int64_t started_us, GError **cause, GError **error)
{
    if (!rpc_unanswered(*cause) || clock_now_us() - started_us >= session->options.manager_timeout_us)
        return error_move(error, cause);
    g_clear_error(cause);
    g_usleep(RETRY_US);
    return true;
}

void *session_call(Session *session, const char *method, const void *request, Arena *arena, GError **error)
{
    g_autoptr(GError) cause = NULL;
    int64_t started_us = clock_now_us();
    for (;;) {
        int64_t left_us = MAX(started_us + session->options.manager_timeout_us - clock_now_us(), SECOND_US);
        void *reply = rpc_call(session->manager, method, request, left_us, arena, &cause);
        if (reply || !session_should_retry(session, started_us, &cause, error))
            return reply;
    }
}

void *session_read(Session *session, const char *method, const void *request, Arena *arena, GError **error)
{
    return batcher_drain(session->batcher, error) ? session_call(session, method, request, arena, error)
                                                  : NULL;
}

void *session_read_briefly(Session *session, const char *method, const void *request, Arena *arena,
                           GError **error)
{
    if (session->uplink)
        return session_call(session, method, request, arena, error);
    uint64_t seq = batcher_last_seq(session->batcher);
    g_autoptr(GError) cause = NULL;
    for (int64_t started_us = clock_now_us(); !g_atomic_int_get(&session->cut_off);) {
        void *reply = NULL;
        if (!batcher_await(session->batcher, seq, SILENCE_US))
            error_set(&cause, ETIMEDOUT, "the manager has not taken this client's changes");
        else
            reply = rpc_call(session->manager, method, request, SILENCE_US, arena, &cause);
        if (reply || !session_should_retry(session, started_us, &cause, error))
            return reply;
        if (clock_now_us() - __atomic_load_n(&session->heard_us, __ATOMIC_RELAXED) > SILENCE_US)
            g_atomic_int_set(&session->cut_off, true);
    }
    error_set(error, ENOTCONN, "the manager cannot be reached");
    return NULL;
}

static bool reserve_ids(Session *session, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__ReserveRequest request = MESSAGE(reserve_request, .session = session->id);
    /* A command that has used its first numbers is copying a tree. */
    bool few = !session->caches && !g_atomic_int_exchange(&session->has_reserved, true);
    request.count = few ? IDS_FOR_A_COMMAND : IDS_FOR_A_MOUNT;
    const Atlas__Reservation *reservation = session_call(session, "Reserve", &request, arena, error);
    if (!reservation)
        return false;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&session->id_lock);
    if (!session->ids_left) {
        session->next_id = reservation->first;
        session->ids_left = reservation->count;
    }
    return true;
}

bool session_reclaim(Session *session, bool at_home, GError **cause)
{
    if (!error_is(*cause, ENOSPC))
        return false;
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Reclaimed *reply =
        at_home ? NULL : session_call(session, "Reclaim", MESSAGE_NEW(arena, empty), arena, NULL);
    if (at_home ? session->station->reclaim(session->station->station) : reply && reply->room)
        g_clear_error(cause);
    return !*cause;
}

uint64_t session_new_id(Session *session, GError **error)
{
    do {
        g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&session->id_lock);
        if (session->ids_left) {
            session->ids_left--;
            return session->next_id++;
        }
    } while (reserve_ids(session, error));
    return 0;
}

static char *session_path(const Session *session)
{
    return g_build_filename(session->options.cache_directory, "session", NULL);
}

/* The file exists from a start until a stop that left nothing unsent. While it does, the journal's sequence
 * numbers are that session's. */
static bool resume_session(Session *session, bool *resumed, GError **error)
{
    g_autofree char *path = session_path(session);
    const char *federation = session->credentials->federation;
    *resumed = g_file_test(path, G_FILE_TEST_EXISTS);
    g_autoptr(GKeyFile) file = *resumed ? keyfile_load(path, SESSION_KIND, SESSION_FORMAT, error)
                                        : keyfile_new(SESSION_KIND, SESSION_FORMAT);
    if (!file)
        return false;
    g_autofree char *owner = g_key_file_get_string(file, KEYFILE_GROUP, "federation", NULL);
    if (g_strcmp0(owner, federation) == 0) {
        session->id = g_key_file_get_uint64(file, KEYFILE_GROUP, "session", NULL);
        return session->id || fail(error, EINVAL, "%s names no session", path);
    }
    if (journal_has_records(session->options.cache_directory) || small_file_upload_is_waiting(session))
        return fail(
            error, EEXIST,
            "%s holds unsent changes to another federation: mount that one, or choose another cache=DIR",
            session->options.cache_directory);
    *resumed = false;
    g_key_file_set_string(file, KEYFILE_GROUP, "federation", federation);
    g_key_file_set_uint64(file, KEYFILE_GROUP, "session", session->id);
    return keyfile_save(file, path, error);
}

static bool detach(Session *session, bool forget, int64_t timeout_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__DetachRequest request = MESSAGE(detach_request, .session = session->id, .forget = forget);
    return rpc_call(session->manager, "Detach", &request, timeout_us, arena, error);
}

bool session_refresh_sites(Session *session, int64_t timeout_us, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__FederationStatus *status =
        rpc_call(session->manager, "Status", MESSAGE_NEW(arena, empty), timeout_us, arena, error);
    if (status)
        site_table_update(session->site_table, status->sites, status->n_sites);
    return status;
}

static bool recover(Session *session, GError **error)
{
    bool resumed = false;
    if (!resume_session(session, &resumed, error) || !batcher_recover(session->batcher, error))
        return false;
    return !resumed || (fault_pass("replay.done", error) &&
                        detach(session, false, session->options.manager_timeout_us, error));
}

Session *session_new(const Credentials *credentials, const ClientOptions *options)
{
    Session *session = g_new(Session, 1);
    *session = (Session){.credentials = credentials,
                         .options = *options,
                         .id = random_id(),
                         .caches = options->cache_directory && !options->home,
                         .manager = session_channel(credentials),
                         .site_table = site_table_new(credentials, &session->options),
                         .cache = cache_new(options->cache_items),
                         .failures = failures_new()};
    session->uplink = options->home ? uplink_start(session->manager) : NULL;
    session->batcher = batcher_start(session);
    return session;
}

bool session_start(Session *session, GError **error)
{
    const char *cache = session->options.cache_directory;
    if (session->options.home)
        return (!journal_has_records(cache) && !small_file_upload_is_waiting(session)) ||
               fail(error, EEXIST, "%s holds unsent changes of a mount without home=: mount that one first",
                    cache);
    return session_refresh_sites(session, SESSION_CONNECT_TIMEOUT_US, error) &&
           site_table_check_paths(session->site_table, error) &&
           (!session->caches || (recover(session, error) && reserve_ids(session, error)));
}

bool session_stop(Session *session, GError **error)
{
    if (!batcher_finish(session->batcher, STOP_TIMEOUT_US, error))
        return false;
    g_atomic_int_set(&session->stopping, true);
    /* Were the manager to forget the session first, a crash here would have the journal applied twice. */
    bool unsent = session->caches && small_file_upload_is_waiting(session);
    if (session->caches && !unsent) {
        g_autofree char *path = session_path(session);
        unlink(path);
    }
    /* Every change has been sent, and a manager that does not hear this lets the session lapse. */
    detach(session, !unsent, STOP_TIMEOUT_US, NULL);
    return !unsent ||
           fail(error, EIO, "some files have not reached a site: they wait in %s for the next mount",
                session->options.cache_directory);
}
