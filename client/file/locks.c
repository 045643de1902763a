/* File locks are kept by the manager, or in a home by its station. The hard part is releasing them in time.
 *
 * A lock that belongs to an open file (flock, or F_OFD_SETLK) ends at that file's last close(2). The
 * kernel waits for the mount at every close, but says which close was the last only after close(2) has
 * returned. So every close marks the file's locks as `closing` at the manager. A client that is refused
 * because of such a lock first has the holder catch up with its kernel, and then asks again. */
#include "client/file/file.h"

#include "base/error.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"

#define FIRST_POLL_US MILLISECOND_US
#define LAST_POLL_US (20 * MILLISECOND_US)
/* How long the manager is given to mark a lock, and a holder to catch up. */
#define CLOSING_US (5 * SECOND_US)

static bool is_at_home(File *file)
{
    LOCK_STATE(file->content);
    return file->content->state.at_home;
}

static const Atlas__Result *send_lock(File *file, Atlas__Lock *lock, Arena *arena, GError **error)
{
    lock->ino = file->content->ino;
    lock->file = file->id;
    const Atlas__Result *result = home_or_call(file->content->client->session, &OP(LOCK, lock, lock),
                                               &(bool){is_at_home(file)}, arena, error);
    LOCK_STATE(file->content);
    file->closing &= (bool)lock->test;
    return result;
}

static bool may_hold_remote_locks(Content *content)
{
    LOCK_STATE(content);
    return !content->state.at_home && content->state.lock_owners && content->state.lock_owners->len;
}

bool file_check_locks(File *file, GError **error)
{
    /* Once the lease has lapsed, only the manager knows whether the locks still stand. */
    Client *client = file->content->client;
    int64_t deadline_us = clock_now_us() + client->session->options.manager_timeout_us;
    for (; may_hold_remote_locks(file->content) && !cache_lease_runs(client->session->cache);
         g_usleep(LAST_POLL_US))
        if (!uplink_check(client->session->uplink, error) ||
            (clock_now_us() > deadline_us &&
             !fail(error, ETIMEDOUT, "the manager has not confirmed a lock in time")))
            return false;
    LOCK_STATE(file->content);
    return !file->content->state.locks_lost ||
           fail(error, EIO,
                "a lock on inode %" G_GUINT64_FORMAT " was lost while the manager could not be reached",
                file->content->ino);
}

static void remember_owner(File *file, const Atlas__Lock *lock)
{
    Content *content = file->content;
    LOCK_STATE(content);
    file->has_locked = true;
    if (!content->state.lock_owners)
        content->state.lock_owners = g_array_new(FALSE, FALSE, sizeof(LockOwner));
    for (unsigned i = 0; i < content->state.lock_owners->len; i++) {
        const LockOwner *known = &g_array_index(content->state.lock_owners, LockOwner, i);
        if (known->owner == lock->owner && known->flock == (bool)lock->flock && known->file == file->id)
            return;
    }
    g_array_append_vals(content->state.lock_owners, &(LockOwner){lock->owner, file->id, lock->flock}, 1);
}

/* Forgets the owners that an unlocking of the whole file ends. Returns whether there were any. */
static bool forget_owners(File *file, const Atlas__Lock *unlock)
{
    Content *content = file->content;
    LOCK_STATE(content);
    GArray *owners = content->state.lock_owners;
    unsigned before = owners ? owners->len : 0;
    for (unsigned i = before; i > 0; i--) {
        const LockOwner *known = &g_array_index(owners, LockOwner, i - 1);
        if (unlock->owner ? known->owner == unlock->owner && known->flock == (bool)unlock->flock
                          : known->file == file->id)
            g_array_remove_index_fast(owners, i - 1);
    }
    return owners && owners->len < before;
}

static bool release(File *file, Atlas__Lock *lock, GError **error)
{
    if (lock->start == 0 && lock->end == INT64_MAX && !forget_owners(file, lock))
        return true;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) unreported = NULL;
    g_mutex_lock(&file->content->open.lock);
    content_commit(file->content, true, &unreported);
    g_mutex_unlock(&file->content->open.lock);
    if (!send_lock(file, lock, arena, error)) {
        /* It must not stay locked for good. */
        home_or_post(file->content->client->session, &OP(LOCK, lock, lock), is_at_home(file));
        return false;
    }
    return !unreported || error_move(error, &unreported);
}

static Atlas__Lock whole_unlock(uint64_t owner)
{
    Atlas__Lock lock = MESSAGE(lock, .owner = owner, .end = INT64_MAX);
    return lock;
}

/* Says whether the file may have locks that are not marked, and takes it that they will be. */
static bool start_closing(File *file)
{
    LOCK_STATE(file->content);
    const GArray *owners = file->content->state.lock_owners;
    bool locks = false;
    for (unsigned i = 0; owners && i < owners->len; i++)
        locks |= g_array_index(owners, LockOwner, i).file == file->id;
    if (!locks || file->closing)
        return false;
    if (!file->was_closing)
        g_atomic_int_inc(&file->content->contents->closing_files);
    return file->closing = file->was_closing = true;
}

static void mark_closing(File *file)
{
    Session *session = file->content->client->session;
    Atlas__Lock mark = whole_unlock(file->id);
    mark.ino = file->content->ino;
    mark.file = file->id;
    /* A manager that does not know of marks takes it for a test. */
    mark.closing = mark.test = true;
    /* If the manager is slower than this, the lock only seems to be held a moment longer. */
    uint64_t seq = home_or_post(session, &OP(LOCK, lock, &mark), is_at_home(file));
    if (seq && uplink_check(session->uplink, NULL))
        batcher_await(session->batcher, seq, CLOSING_US);
}

bool file_unlock_owner(File *file, uint64_t owner, GError **error)
{
    Atlas__Lock lock = whole_unlock(owner);
    bool released = !owner || release(file, &lock, error);
    if (start_closing(file))
        mark_closing(file);
    return released;
}

void file_drop_locks(File *file)
{
    Atlas__Lock lock = whole_unlock(0);
    if (file->has_locked)
        release(file, &lock, NULL);
    if (file->was_closing)
        g_atomic_int_add(&file->content->contents->closing_files, -1);
}

/* Returns the result of a test that no finished close(2) can have outdated, or NULL. */
static const Atlas__Result *test_lock(File *file, Atlas__Lock lock, Arena *arena, GError **error)
{
    lock.test = true;
    const Atlas__Result *result = send_lock(file, &lock, arena, error);
    if (!result || !result->blocker || !result->blocker->closing)
        return result;
    Atlas__InodeRequest request = MESSAGE(inode_request, .ino = file->content->ino);
    /* A holder that does not answer keeps its lock. */
    if (is_at_home(file))
        contents_await_closes(file->content->contents);
    else
        rpc_call(file->content->client->session->manager, "AwaitCloses", &request, CLOSING_US, arena, NULL);
    return send_lock(file, &lock, arena, error);
}

static bool try_lock(File *file, Atlas__Lock *lock, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) cause = NULL;
    if (send_lock(file, lock, arena, &cause))
        return true;
    if (!error_is(cause, EWOULDBLOCK))
        return error_move(error, &cause);
    const Atlas__Result *result = test_lock(file, *lock, arena, error);
    if (result && result->blocker)
        return error_move(error, &cause);
    return result && send_lock(file, lock, arena, error);
}

static bool wait_for_lock(File *file, Atlas__Lock *lock, bool (*keep_waiting)(void *context), void *context,
                          GError **error)
{
    lock->wait = true;
    for (int64_t pause_us = FIRST_POLL_US;; pause_us = MIN(pause_us * 2, LAST_POLL_US)) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        if (send_lock(file, lock, arena, &cause))
            return true;
        if (!error_is(cause, EWOULDBLOCK))
            return error_move(error, &cause);
        if (!keep_waiting(context)) {
            lock->wait = false;
            lock->test = true;
            send_lock(file, lock, arena, NULL);
            return fail_code(error, EINTR);
        }
        g_usleep((gulong)pause_us);
    }
}

bool file_lock(File *file, Atlas__Lock lock, bool (*keep_waiting)(void *context), void *context,
               GError **error)
{
    Content *content = file->content;
    if (lock.type == ATLAS__LOCK__TYPE__UNLOCK)
        return release(file, &lock, error);
    /* Going from writing to reading lets others in, as unlocking does. */
    if (!file_check_locks(file, error) || (lock.type == ATLAS__LOCK__TYPE__READ && !file_flush(file, error)))
        return false;
    /* A request that times out may be granted all the same. */
    remember_owner(file, &lock);
    if (keep_waiting ? !wait_for_lock(file, &lock, keep_waiting, context, error)
                     : !try_lock(file, &lock, error))
        return false;
    remember_owner(file, &lock);
    LOCK_OPEN(content);
    return content_open(content, false, false, error);
}

bool file_test_lock(File *file, Atlas__Lock *lock, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__Result *result = test_lock(file, *lock, arena, error);
    if (result)
        *lock = result->blocker ? *result->blocker : whole_unlock(0);
    return result;
}
