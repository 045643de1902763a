/* Taking, testing and giving up fcntl and flock locks. */
#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "mdm/catalog/file_locks.h"

static void show_blocker(Change *change, const FileLock *blocker)
{
    Atlas__Lock *lock = MESSAGE_NEW(change->arena, lock);
    lock->type = blocker->exclusive ? ATLAS__LOCK__TYPE__WRITE : ATLAS__LOCK__TYPE__READ;
    lock->start = blocker->first;
    lock->end = blocker->last;
    /* A process id means nothing on another client. */
    lock->pid = blocker->session == change->claim.session ? blocker->pid : 0;
    lock->closing = blocker->closing;
    change->result->blocker = lock;
}

bool op_lock(Change *change, const Atlas__Lock *lock, GError **error)
{
    Store *store = change->store;
    FileLock wanted = {lock->ino,
                       change->claim.session,
                       lock->owner,
                       lock->flock,
                       lock->type == ATLAS__LOCK__TYPE__WRITE,
                       lock->start,
                       lock->end,
                       lock->pid,
                       lock->file,
                       false};
    if (!wanted.session || wanted.first > wanted.last || wanted.last > INT64_MAX)
        return fail(error, EINVAL, "a lock needs a session and a range");
    if (lock->closing) {
        file_locks_mark_closing(store, &wanted);
        return true;
    }
    bool unlock = lock->type == ATLAS__LOCK__TYPE__UNLOCK;
    if (unlock && !lock->owner) {
        file_locks_release_file(store, &wanted);
        return true;
    }
    file_locks_stop_waiting(store, &wanted);
    FileLock blocker;
    if (unlock || !file_locks_find_blocker(store, &wanted, &blocker)) {
        if (!lock->test)
            file_locks_set(store, wanted, unlock);
        return true;
    }
    /* The refusal goes in the result, since a failure would undo what is written here. */
    show_blocker(change, &blocker);
    change->result->code = lock->test ? 0 : EWOULDBLOCK;
    if (lock->flock && !lock->test)
        /* As in Linux, changing a flock gives up the old one first, so that two readers can both upgrade. */
        file_locks_set(store, wanted, true);
    else if (lock->wait && file_locks_would_deadlock(store, &wanted, blocker))
        change->result->code = EDEADLK;
    else if (lock->wait)
        file_locks_wait(store, &wanted);
    return true;
}
