/* Write sessions. The header says what one guarantees to its client.
 *
 * A session is clean, with no descriptor, or dirty, with a descriptor and an entry in the table `open`.
 * Its first write makes it dirty. A sync takes the descriptor and leaves it clean, so a write that arrives
 * during the sync opens a new one. A background thread syncs the sessions that have been idle for IDLE_US.
 * After a sync has failed, the session keeps that error and returns it from every later sync.
 *
 * The outcomes of the last writes are kept, so that a write which is sent again gets the same answer.
 *
 * Locks are taken in this order: a session's `syncing`, its `lock`, the table's `lock`. */
#include "dcm/write_sessions.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/process.h"
#include "base/random.h"

#include <fcntl.h>

/* An object that has not been written for this long is synced and closed. */
#define IDLE_US (2 * SECOND_US)
#define TICK_US (250 * MILLISECOND_US)

enum {
    /* Past this, the session that was used longest ago is forgotten, and its client starts another. */
    MAX_SESSIONS = 16384,
    /* Past this, each write is synced at once. */
    MAX_OPEN_OBJECTS = 2048,
    SYNCS_AT_ONCE = 16
};

typedef struct {
    uint64_t sequence;
    int code;
    uint64_t offset, size, blocks;
} Outcome;

typedef struct {
    WriteSessions *table;
    uint64_t id;
    char *path;

    /* Under the table's lock. */
    GList link;
    int64_t used_us;

    /* Held while writing. */
    GMutex lock;
    GCond written;
    uint64_t last_sequence;
    Outcome outcomes[SESSION_WINDOW + 1];
    int fd; /* -1 while everything is synced; closed only with `syncing` too */

    /* Held while syncing, since the kernel reports a failure to only one of two callers. */
    GMutex syncing;
    bool name_synced;
    GError *failure;
} Session;

struct WriteSessions {
    const Root *root;
    GMutex lock;
    GHashTable *by_id;
    GQueue by_use;    /* the latest last */
    GHashTable *open; /* those with a descriptor */
};

static void clear_session(void *data)
{
    Session *session = data;
    g_assert(session->fd < 0);
    g_free(session->path);
    g_clear_error(&session->failure);
    g_cond_clear(&session->written);
}

static void session_unref(void *session)
{
    g_atomic_rc_box_release_full(session, clear_session);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Session, session_unref)

uint64_t write_sessions_start(WriteSessions *sessions, const char *path)
{
    Session *session = g_atomic_rc_box_new(Session);
    *session = (Session){
        .table = sessions, .id = random_id(), .path = g_strdup(path), .link.data = session, .fd = -1};
    LOCK(sessions);
    g_hash_table_insert(sessions->by_id, &session->id, session);
    g_queue_push_tail_link(&sessions->by_use, &session->link);
    if (sessions->by_use.length > MAX_SESSIONS)
        g_hash_table_remove(sessions->by_id,
                            &((Session *)g_queue_pop_head_link(&sessions->by_use)->data)->id);
    return session->id;
}

static Session *find(WriteSessions *sessions, const Atlas__ObjectCall *call, GError **error)
{
    LOCK(sessions);
    Session *session = g_hash_table_lookup(sessions->by_id, &call->session);
    if (!session || !g_str_equal(session->path, bytes_text(call->path))) {
        error_set(error, EREMCHG, "the agent has restarted since %s was opened", bytes_text(call->path));
        return NULL;
    }
    g_queue_unlink(&sessions->by_use, &session->link);
    g_queue_push_tail_link(&sessions->by_use, &session->link);
    session->used_us = clock_now_us();
    return g_atomic_rc_box_acquire(session);
}

bool write_sessions_check(WriteSessions *sessions, const Atlas__ObjectCall *call, GError **error)
{
    g_autoptr(Session) session = call->session ? find(sessions, call, error) : NULL;
    return session || !call->session;
}

static bool keep_open(Session *session, GError **error)
{
    assert_locked(&session->lock);
    if (session->fd >= 0)
        return true;
    session->fd = root_open(session->table->root, session->path, O_RDONLY, error);
    if (session->fd < 0)
        return false;
    LOCK(session->table);
    g_hash_table_add(session->table->open, g_atomic_rc_box_acquire(session));
    return true;
}

/* Takes the descriptor, so that the next write opens another. */
static int take_descriptor(Session *session)
{
    assert_locked(&session->syncing);
    LOCK(session);
    g_mutex_lock(&session->table->lock);
    g_hash_table_remove(session->table->open, session);
    g_mutex_unlock(&session->table->lock);
    return g_steal_fd(&session->fd);
}

/* With no `state`, it is enough that what the session has written is synced. */
static bool sync_session(Session *session, Atlas__ObjectState *state, GError **error)
{
    const Root *root = session->table->root;
    g_autoptr(GMutexLocker) syncing = g_mutex_locker_new(&session->syncing);
    g_auto(Fd) fd = take_descriptor(session);
    if (fd < 0 && state && (fd = root_open(root, session->path, O_RDONLY, error)) < 0)
        return false;
    if (fd >= 0 && !session->failure) {
        Atlas__ObjectCall call = OBJECT_CALL(SYNC, .path = bytes_of(session->path));
        call.create = !session->name_synced;
        session->name_synced =
            object_apply(root, fd, &call, state ? state : &(Atlas__ObjectState){0}, &session->failure);
    }
    return !session->failure || fail(error, EIO, "%s", session->failure->message);
}

static const Outcome *outcome_of(const Session *session, uint64_t sequence)
{
    assert_locked(&session->lock);
    const Outcome *outcome = &session->outcomes[sequence % G_N_ELEMENTS(session->outcomes)];
    return outcome->sequence == sequence ? outcome : NULL;
}

static bool repeat_outcome(const Outcome *outcome, Atlas__ObjectState *state, GError **error)
{
    if (!outcome)
        return fail(error, EIO, "a write came after its client had given it up");
    state->offset = outcome->offset;
    state->size = outcome->size;
    state->blocks = outcome->blocks;
    return !outcome->code || fail_code(error, outcome->code);
}

static bool write_in_turn(Session *session, const HttpExchange *exchange, Atlas__ObjectState *state,
                          GError **error)
{
    const Atlas__ObjectCall *call = exchange->request;
    LOCK(session);
    while (session->last_sequence < call->after && !http_caller_has_gone(exchange))
        g_cond_wait_until(&session->written, &session->lock, clock_now_us() + TICK_US);
    if (http_caller_has_gone(exchange))
        return fail(error, EIO, "its client has given the write up");
    if (call->sequence <= session->last_sequence)
        return repeat_outcome(outcome_of(session, call->sequence), state, error);

    g_autoptr(GError) cause = NULL;
    if ((!call->after || repeat_outcome(outcome_of(session, call->after), state, &cause)) &&
        keep_open(session, &cause) && object_serve(session->table->root, call, state, &cause))
        fault_pass("session.written", &cause);
    session->last_sequence = call->sequence;
    session->outcomes[call->sequence % G_N_ELEMENTS(session->outcomes)] =
        (Outcome){call->sequence, cause ? error_code(cause) : 0, state->offset, state->size, state->blocks};
    g_cond_broadcast(&session->written);
    return !cause || error_move(error, &cause);
}

static bool has_too_many_open(WriteSessions *sessions)
{
    LOCK(sessions);
    return g_hash_table_size(sessions->open) > MAX_OPEN_OBJECTS;
}

static bool alter(Session *session, const Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error)
{
    LOCK(session);
    return keep_open(session, error) && object_serve(session->table->root, call, state, error);
}

bool write_sessions_apply(WriteSessions *sessions, const HttpExchange *exchange, Atlas__ObjectState *state,
                          GError **error)
{
    const Atlas__ObjectCall *call = exchange->request;
    g_autoptr(Session) session = find(sessions, call, error);
    if (!session)
        return false;
    switch (call->action) {
    case ATLAS__OBJECT_CALL__ACTION__WRITE:
    case ATLAS__OBJECT_CALL__ACTION__APPEND:
        return write_in_turn(session, exchange, state, error) &&
               (!has_too_many_open(sessions) || sync_session(session, NULL, error));
    case ATLAS__OBJECT_CALL__ACTION__TRUNCATE:
    case ATLAS__OBJECT_CALL__ACTION__ALLOCATE:
        /* A client could not repeat these after a crash without undoing what others have written since. */
        return alter(session, call, state, error) && sync_session(session, state, error);
    case ATLAS__OBJECT_CALL__ACTION__SYNC:
        return sync_session(session, state, error);
    default:
        return object_serve(sessions->root, call, state, error);
    }
}

/* The open sessions on `path`, or if that is NULL the idle ones. */
static GPtrArray *collect_open(WriteSessions *sessions, const char *path)
{
    GPtrArray *found = g_ptr_array_new_with_free_func(session_unref);
    int64_t idle_since_us = clock_now_us() - IDLE_US;
    LOCK(sessions);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, sessions->open);
    for (void *key = NULL; g_hash_table_iter_next(&iterator, &key, NULL);) {
        Session *session = key;
        if (path ? g_str_equal(session->path, path) : session->used_us < idle_since_us)
            g_ptr_array_add(found, g_atomic_rc_box_acquire(session));
    }
    return found;
}

void write_sessions_release(WriteSessions *sessions, const char *path)
{
    g_autoptr(GPtrArray) found = collect_open(sessions, path);
    for (unsigned i = 0; i < found->len; i++) {
        Session *session = found->pdata[i];
        g_autoptr(GMutexLocker) syncing = g_mutex_locker_new(&session->syncing);
        fd_clear(&(Fd){take_descriptor(session)});
    }
}

/* A failure stays with the session and the object, for whoever syncs it next. */
static void sync_idle(void *item)
{
    g_autoptr(GError) error = NULL;
    if (!sync_session(*(Session **)item, NULL, &error))
        g_warning("%s", error->message);
}

static void *run_syncs(void *sessions)
{
    for (;; g_usleep(TICK_US)) {
        g_autoptr(GPtrArray) idle = fault_omits("session.idle_sync") ? NULL : collect_open(sessions, NULL);
        if (idle)
            parallel_each(sync_idle, (void *)idle->pdata, idle->len, sizeof(Session *), SYNCS_AT_ONCE);
    }
    return NULL;
}

WriteSessions *write_sessions_new(const Root *root)
{
    WriteSessions *sessions = g_new(WriteSessions, 1);
    *sessions =
        (WriteSessions){.root = root,
                        .by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, session_unref),
                        .open = g_hash_table_new_full(NULL, NULL, session_unref, NULL)};
    process_start_thread("syncs", run_syncs, sessions);
    return sessions;
}
