#include "client/file.h"

#include "base/error.h"
#include "client/batcher.h"
#include "client/cache.h"

#define FIRST_POLL_US MILLISECOND_US
#define LAST_POLL_US (20 * MILLISECOND_US)
/* The kernel reports the last close of a file after close(2) has returned, so a flock that it ends can seem
 * to be held a moment longer. */
#define CLOSING_US (5 * MILLISECOND_US)

static const Atlas__Result *send_lock(File *file, Atlas__Lock *lock, Arena *arena, GError **error)
{
    lock->ino = file->content->ino;
    lock->file = file->id;
    return batcher_call(file->content->client->batcher, &OP(LOCK, lock, lock), false, arena, error);
}

static bool may_hold_locks(Content *content)
{
    CONTENT_STATE(content);
    return content->lock_owners && content->lock_owners->len;
}

bool file_check_locks(File *file, GError **error)
{
    /* Once the lease has lapsed, only the manager knows whether the locks still stand. */
    Client *client = file->content->client;
    int64_t deadline_us = clock_now_us() + client->options.manager_timeout_us;
    for (; may_hold_locks(file->content) && !cache_lease_runs(client->cache); g_usleep(LAST_POLL_US))
        if (clock_now_us() > deadline_us)
            return fail(error, ETIMEDOUT, "the manager has not confirmed a lock in time");
    CONTENT_STATE(file->content);
    return !file->content->locks_lost ||
           fail(error, EIO,
                "a lock on inode %" G_GUINT64_FORMAT " was lost while the manager could not be reached",
                file->content->ino);
}

static void remember_owner(File *file, const Atlas__Lock *lock)
{
    Content *content = file->content;
    CONTENT_STATE(content);
    file->has_locked = true;
    if (!content->lock_owners)
        content->lock_owners = g_array_new(FALSE, FALSE, sizeof(LockOwner));
    for (unsigned i = 0; i < content->lock_owners->len; i++) {
        const LockOwner *known = &g_array_index(content->lock_owners, LockOwner, i);
        if (known->owner == lock->owner && known->flock == (bool)lock->flock && known->file == file->id)
            return;
    }
    g_array_append_vals(content->lock_owners, &(LockOwner){lock->owner, file->id, lock->flock}, 1);
}

/* Forgets the owners that an unlocking of the whole file ends. Returns whether there were any. */
static bool forget_owners(File *file, const Atlas__Lock *unlock)
{
    Content *content = file->content;
    CONTENT_STATE(content);
    GArray *owners = content->lock_owners;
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
    g_mutex_lock(&file->content->control);
    content_commit(file->content, true, &unreported);
    g_mutex_unlock(&file->content->control);
    if (!send_lock(file, lock, arena, error)) {
        /* It must not stay locked for good. */
        batcher_post(file->content->client->batcher, &OP(LOCK, lock, lock));
        return false;
    }
    return !unreported || error_move(error, &unreported);
}

static Atlas__Lock whole_unlock(uint64_t owner)
{
    Atlas__Lock lock = ATLAS__LOCK__INIT;
    lock.owner = owner;
    lock.end = INT64_MAX;
    return lock;
}

bool file_unlock_owner(File *file, uint64_t owner, GError **error)
{
    Atlas__Lock lock = whole_unlock(owner);
    return !owner || release(file, &lock, error);
}

void file_drop_locks(File *file)
{
    Atlas__Lock lock = whole_unlock(0);
    if (file->has_locked)
        release(file, &lock, NULL);
}

static bool acquire(File *file, Atlas__Lock *lock, bool (*keep_waiting)(void *context), void *context,
                    GError **error)
{
    lock->wait = keep_waiting != NULL;
    bool patient = lock->flock;
    for (int64_t pause_us = FIRST_POLL_US;; pause_us = MIN(pause_us * 2, LAST_POLL_US), patient = false) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        if (send_lock(file, lock, arena, &cause))
            return true;
        if (!error_is(cause, EWOULDBLOCK) || (!keep_waiting && !patient))
            return error_move(error, &cause);
        if (keep_waiting && !keep_waiting(context)) {
            lock->wait = false;
            lock->test = true;
            send_lock(file, lock, arena, NULL);
            return fail_code(error, EINTR);
        }
        g_usleep((gulong)(keep_waiting ? pause_us : CLOSING_US));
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
    if (!acquire(file, &lock, keep_waiting, context, error))
        return false;
    remember_owner(file, &lock);
    CONTENT_CONTROL(content);
    return content_open(content, false, false, error);
}

bool file_test_lock(File *file, Atlas__Lock *lock, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    lock->test = true;
    const Atlas__Result *result = send_lock(file, lock, arena, error);
    if (result)
        *lock = result->blocker ? *result->blocker : whole_unlock(0);
    return result;
}
