#include "fuse/ops.h"

#include <fcntl.h>
#include <sys/file.h>

static Atlas__Lock lock_of(const struct fuse_file_info *info, const struct flock *range)
{
    Atlas__Lock lock = MESSAGE(lock, .owner = info->lock_owner);
    if (range->l_type != F_UNLCK)
        lock.type = range->l_type == F_WRLCK ? ATLAS__LOCK__TYPE__WRITE : ATLAS__LOCK__TYPE__READ;
    lock.start = (uint64_t)range->l_start;
    lock.end = range->l_len ? lock.start + (uint64_t)range->l_len - 1 : INT64_MAX;
    lock.pid = (uint32_t)range->l_pid;
    return lock;
}

static bool is_not_interrupted(void *request)
{
    return !fuse_req_interrupted(request);
}

/* Nothing can write a view, so every lock on one is granted. */
static void set_lock(fuse_req_t request, const struct fuse_file_info *info, Atlas__Lock lock, bool wait)
{
    const Handle *handle = handle_of(info);
    g_autoptr(GError) error = NULL;
    /* Whoever held the lock may have written the file, and the kernel must not serve what it had cached. */
    if (handle->file && file_lock(handle->file, lock, wait ? is_not_interrupted : NULL, request, &error) &&
        lock.type != ATLAS__LOCK__TYPE__UNLOCK) {
        node_catch_up(handle->node, handle->file);
        /* With passthrough too: an older answer that is still on its way to the kernel would bring back the
         * old size. */
        fuse_lowlevel_notify_inval_inode(session_of(request), handle->node->id, -1, 0);
    }
    reply_status(request, error);
}

static void op_setlk(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *info,
                     struct flock *range, int wait)
{
    set_lock(request, info, lock_of(info, range), wait);
}

static void op_flock(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *info,
                     int operation)
{
    struct flock whole = {.l_type = F_UNLCK};
    if (!(operation & LOCK_UN))
        whole.l_type = operation & LOCK_EX ? F_WRLCK : F_RDLCK;
    Atlas__Lock lock = lock_of(info, &whole);
    lock.flock = true;
    set_lock(request, info, lock, !(operation & LOCK_NB));
}

static void op_getlk(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, struct fuse_file_info *info,
                     struct flock *range)
{
    File *file = ((Handle *)handle_of(info))->file;
    g_autoptr(GError) error = NULL;
    Atlas__Lock lock = lock_of(info, range);
    if (file && !file_test_lock(file, &lock, &error)) {
        reply_status(request, error);
        return;
    }
    struct flock blocker = {.l_type = F_UNLCK};
    if (file && lock.type != ATLAS__LOCK__TYPE__UNLOCK)
        blocker = (struct flock){.l_type = lock.type == ATLAS__LOCK__TYPE__WRITE ? F_WRLCK : F_RDLCK,
                                 .l_start = (off_t)lock.start,
                                 .l_len = lock.end == INT64_MAX ? 0 : (off_t)(lock.end - lock.start + 1),
                                 .l_pid = (pid_t)lock.pid};
    fuse_reply_lock(request, &blocker);
}

void ops_locks(struct fuse_lowlevel_ops *ops)
{
    ops->setlk = op_setlk;
    ops->flock = op_flock;
    ops->getlk = op_getlk;
}
