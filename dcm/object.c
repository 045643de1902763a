#include "dcm/object.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "base/text.h"
#include "dcm/durable.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#define MIN_STREAMED_BYTES (8 * KIB)
#define ZFS_SUPER_MAGIC 0x2fc12fc1

static int open_flags(const Atlas__ObjectCall *call)
{
    switch (call->action) {
    case ATLAS__OBJECT_CALL__ACTION__WRITE:
    case ATLAS__OBJECT_CALL__ACTION__APPEND:
    case ATLAS__OBJECT_CALL__ACTION__TRUNCATE:
    case ATLAS__OBJECT_CALL__ACTION__ALLOCATE:
    case ATLAS__OBJECT_CALL__ACTION__PREPARE:
    case ATLAS__OBJECT_CALL__ACTION__DISCARD:
        return O_RDWR | (call->create ? O_CREAT : 0);
    default:
        return O_RDONLY;
    }
}

typedef struct {
    int fd;
    uint64_t offset, size;
} Stretch;

static void write_out(void *item)
{
    g_autofree Stretch *stretch = item;
    sync_file_range(stretch->fd, (off_t)stretch->offset, (off_t)stretch->size, SYNC_FILE_RANGE_WRITE);
    fd_clear(&stretch->fd);
}

static void start_write_out(int fd, size_t size, uint64_t offset, uint64_t stretch_bytes)
{
    uint64_t first = offset / stretch_bytes;
    uint64_t end = (offset + size) / stretch_bytes;
    if (size < MIN_STREAMED_BYTES || !first || end == first)
        return;
    first = first == 1 ? 0 : first;
    Stretch stretch = {object_reopen(fd, O_RDONLY), first * stretch_bytes, (end - first) * stretch_bytes};
    parallel_start(write_out, g_memdup2(&stretch, sizeof(stretch)));
}

bool object_write(int fd, const void *data, size_t size, uint64_t offset, uint64_t stretch_bytes,
                  GError **error)
{
    if (!io_write_at(fd, data, size, offset, error))
        return false;
    start_write_out(fd, size, offset, stretch_bytes);
    return true;
}

/* O_APPEND alone is not atomic on NFS, which learns the true size when it takes a lock. Where the filesystem
 * has no locks, O_APPEND is all that there is. The lock goes with the descriptor. */
static bool lock_for_append(int fd, GError **error)
{
    while (fcntl(fd, F_OFD_SETLKW, &(struct flock){.l_type = F_WRLCK}) != 0)
        if (errno != EINTR)
            return errno == ENOLCK || errno == EOPNOTSUPP || fail_errno(error, "lock");
    return true;
}

/* Takes back the part of an append that there was room for, unless the kernel has appended after it. */
static bool undo_append(int fd, uint64_t start, uint64_t end, int code, GError **error)
{
    struct stat now;
    if (fstat(fd, &now) != 0 || ((uint64_t)now.st_size <= end && ftruncate(fd, (off_t)start) != 0))
        return fail(error, EIO, "take back a part of an append: %s", g_strerror(errno));
    return fail(error, code, "append: %s", g_strerror(code));
}

bool object_append(int fd, const Atlas__ObjectCall *call, uint64_t stretch_bytes, uint64_t *offset,
                   GError **error)
{
    struct stat before;
    size_t size = call->data.len;
    g_auto(Fd) own = object_reopen(fd, O_WRONLY | O_APPEND);
    if (own < 0)
        return fail_errno(error, "open to append");
    if (!lock_for_append(own, error) || (fstat(own, &before) != 0 && !fail_errno(error, "stat")))
        return false;
    *offset = (uint64_t)before.st_size;
    if (*offset < call->offset || (call->length && *offset + size > call->length))
        return fail(error, ERANGE, "the file does not end where it did");
    ssize_t count = write(own, call->data.data, size);
    if (count <= 0)
        return !size || fail_errno(error, "append");
    uint64_t end = (uint64_t)lseek(own, 0, SEEK_CUR);
    *offset = end - (size_t)count;
    if ((size_t)count < size)
        return undo_append(own, *offset, end, ENOSPC, error);
    if (!object_is_local(own) && close(fcntl(own, F_DUPFD_CLOEXEC, 0)) != 0)
        return undo_append(own, *offset, end, errno, error);
    start_write_out(fd, size, *offset, stretch_bytes);
    return true;
}

int object_reopen(int fd, int flags)
{
    char path[32];
    g_snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    return open(path, flags | O_CLOEXEC);
}

static bool seek(int fd, uint64_t offset, int whence, uint64_t *found, GError **error)
{
    off_t result = lseek(fd, (off_t)offset, whence);
    *found = (uint64_t)result;
    return result >= 0 || fail_errno(error, "seek");
}

static bool act(const Root *root, int fd, const Atlas__ObjectCall *call, Atlas__ObjectState *state,
                GError **error)
{
    switch (call->action) {
    case ATLAS__OBJECT_CALL__ACTION__STAT:
    case ATLAS__OBJECT_CALL__ACTION__PREPARE:
        return true;
    case ATLAS__OBJECT_CALL__ACTION__WRITE:
        return object_write(fd, call->data.data, call->data.len, call->offset, STRETCH_FROM_NETWORK, error);
    case ATLAS__OBJECT_CALL__ACTION__APPEND:
        return object_append(fd, call, STRETCH_FROM_NETWORK, &state->offset, error);
    case ATLAS__OBJECT_CALL__ACTION__TRUNCATE:
        return (ftruncate(fd, (off_t)call->offset) == 0 || fail_errno(error, "truncate")) &&
               (call->offset || durable_forget(root, fd, bytes_text(call->path), error));
    case ATLAS__OBJECT_CALL__ACTION__ALLOCATE:
        return fallocate(fd, (int)call->mode, (off_t)call->offset, (off_t)call->length) == 0 ||
               fail_errno(error, "allocate");
    case ATLAS__OBJECT_CALL__ACTION__SEEK_TO_DATA:
        return seek(fd, call->offset, SEEK_DATA, &state->offset, error);
    case ATLAS__OBJECT_CALL__ACTION__SEEK_TO_HOLE:
        return seek(fd, call->offset, SEEK_HOLE, &state->offset, error);
    case ATLAS__OBJECT_CALL__ACTION__DISCARD:
        return text_path_is_within(bytes_text(call->path), OBJECTS_DIRECTORY)
                   ? root_remove(root, bytes_text(call->path), error)
                   : fail_code(error, EPERM);
    case ATLAS__OBJECT_CALL__ACTION__SYNC:
        return fault_omits("object.sync") ||
               durable_sync(root, fd, bytes_text(call->path), call->create, error);
    default:
        return fail(error, ENOSYS, "action %d is unknown to this release", call->action);
    }
}

bool object_apply(const Root *root, int fd, const Atlas__ObjectCall *call, Atlas__ObjectState *state,
                  GError **error)
{
    struct stat info;
    if (!act(root, fd, call, state, error) || (fstat(fd, &info) != 0 && !fail_errno(error, "stat")))
        return fail_prefix(error, "%s", bytes_text(call->path));
    state->size = (uint64_t)info.st_size;
    state->blocks = (uint64_t)info.st_blocks;
    return true;
}

bool object_serve(const Root *root, const Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error)
{
    g_auto(Fd) fd = root_open(root, bytes_text(call->path), open_flags(call), error);
    /* NFS reports a failed write only at close. */
    return fd >= 0 && object_apply(root, fd, call, state, error) &&
           (close(g_steal_fd(&fd)) == 0 || fail_errno(error, "write %s", bytes_text(call->path)));
}

bool object_next_run(int fd, uint64_t size, uint64_t *start, uint64_t *end, GError **error)
{
    off_t data = *start < size ? lseek(fd, (off_t)*start, SEEK_DATA) : (off_t)size;
    if (data < 0 && errno != ENXIO)
        return fail_errno(error, "seek");
    *start = *end = data < 0 ? size : MIN((uint64_t)data, size);
    if (*start < size && !seek(fd, *start, SEEK_HOLE, end, error))
        return false;
    *end = MIN(*end, size);
    return true;
}

bool object_is_local(int fd)
{
    static const uint32_t types[] = {EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC,  BTRFS_SUPER_MAGIC,
                                     TMPFS_MAGIC,      F2FS_SUPER_MAGIC, ZFS_SUPER_MAGIC};
    struct statfs info;
    if (fstatfs(fd, &info) != 0)
        return false;
    for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
        if ((uint32_t)info.f_type == types[i])
            return true;
    return false;
}

/* The kernel refuses a read lease while anybody can write, through a mapping too. Returns its errno. */
static int try_lease(int fd)
{
    if (fcntl(fd, F_SETLEASE, F_RDLCK) != 0)
        return errno;
    fcntl(fd, F_SETLEASE, F_UNLCK);
    return 0;
}

bool object_writers_are_known(int fd)
{
    static _Thread_local dev_t known;
    struct stat info;
    if (fstat(fd, &info) != 0)
        return false;
    /* An anonymous device's number may since have been given to another filesystem. */
    if (info.st_dev == known && major(known))
        return true;
    int refusal = object_is_local(fd) ? try_lease(fd) : ENOTSUP;
    known = refusal == 0 || refusal == EAGAIN ? info.st_dev : 0;
    return known;
}

bool object_has_writers(int fd)
{
    return try_lease(fd) == EAGAIN && object_is_local(fd);
}
