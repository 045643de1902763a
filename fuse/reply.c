#include "fuse/ops.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "fuse/remount.h"
#include "fuse/sizes.h"

#include <sys/mount.h>

/* What programs size their buffers by. Each request has a cost of its own, so more than a page. */
#define PREFERRED_IO_BYTES (128 * KIB)
#define LOG_INTERVAL_US SECOND_US

enum {
    USUAL_GROUPS = 64
};

Client *client_of(fuse_req_t request)
{
    return ((Filesystem *)fuse_req_userdata(request))->client;
}

struct fuse_session *session_of(fuse_req_t request)
{
    return ((Filesystem *)fuse_req_userdata(request))->session;
}

void *handle_of(const struct fuse_file_info *info)
{
    return (void *)(uintptr_t)info->fh;
}

GArray *groups_of(fuse_req_t request)
{
    GArray *gids = g_array_new(FALSE, FALSE, sizeof(gid_t));
    for (int count = fuse_req_ctx(request)->uid ? USUAL_GROUPS : 0; count > (int)gids->len;) {
        g_array_set_size(gids, (guint)count);
        count = fuse_req_getgroups(request, count, (gid_t *)gids->data);
        g_array_set_size(gids, (guint)CLAMP(count, 0, (int)gids->len));
    }
    return g_array_append_vals(gids, &fuse_req_ctx(request)->gid, 1);
}

NewInode new_inode(fuse_req_t request, fuse_ino_t dir, const char *name, mode_t mode)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    return (NewInode){.dir = dir, .name = name, .mode = mode, .uid = caller->uid, .gid = caller->gid};
}

struct stat stat_of(const Attr *attr)
{
    if (S_ISREG(attr->mode))
        sizes_tell(attr->ino, attr->size);
    return (struct stat){.st_ino = attr->ino,
                         .st_mode = attr->mode,
                         .st_nlink = attr->nlink,
                         .st_uid = attr->uid,
                         .st_gid = attr->gid,
                         .st_rdev = attr->rdev,
                         .st_size = (off_t)attr->size,
                         .st_blksize = S_ISREG(attr->mode) ? PREFERRED_IO_BYTES : DIRECTORY_BYTES,
                         .st_blocks = (blkcnt_t)attr->blocks,
                         .st_atim = timespec_from_ns(attr->atime_ns),
                         .st_mtim = timespec_from_ns(attr->mtime_ns),
                         .st_ctim = timespec_from_ns(attr->ctime_ns)};
}

struct fuse_entry_param entry_param_of(const Answer *answer)
{
    return (struct fuse_entry_param){.ino = node_id(answer->attr.ino),
                                     .attr = stat_of(&answer->attr),
                                     .attr_timeout = (double)answer->attr_valid_us / SECOND_US,
                                     .entry_timeout = (double)answer->name_valid_us / SECOND_US};
}

static int errno_for(const GError *error)
{
    switch (error_code(error)) {
    case EKEYREVOKED:
        return EACCES;
    /* ENOTCONN would say that the mount is dead, and ENOSYS would make the kernel never ask again. */
    case ENOTCONN:
    case ETIMEDOUT:
    case ENOSYS:
    case EBADMSG:
    case EMSGSIZE:
    case ECANCELED:
    case ENODEV:
        return EIO;
    default:
        return error_code(error) < ERFKILL ? error_code(error) : EIO;
    }
}

static void log_sparingly(const GError *error)
{
    static int64_t logged_us;
    int64_t now_us = clock_now_us();
    if (now_us - __atomic_load_n(&logged_us, __ATOMIC_RELAXED) < LOG_INTERVAL_US)
        return;
    __atomic_store_n(&logged_us, now_us, __ATOMIC_RELAXED);
    g_warning("%s", error->message);
}

void reply_status(fuse_req_t request, const GError *error)
{
    int code = error ? errno_for(error) : 0;
    if (code == EIO || code == ENOSPC || code == EINVAL)
        log_sparingly(error);
    fuse_reply_err(request, code);
}

void reply_node_status(fuse_req_t request, const GError *error)
{
    if (error_is(error, ENOENT))
        fuse_reply_err(request, ESTALE);
    else
        reply_status(request, error);
}

uint32_t privileges_to_drop(fuse_req_t request, const Attr *attr)
{
    uint32_t fields = ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES;
    if (!(attr->mode & S_ISGID) || fuse_req_ctx(request)->uid == 0)
        return fields;
    g_autoptr(GArray) gids = groups_of(request);
    return ids_contain((const uint32_t *)gids->data, gids->len, attr->gid)
               ? fields
               : fields | ATLAS__SET_ATTR__FIELD__OUTSIDE_GROUP;
}

bool drop_privileges(fuse_req_t request, fuse_ino_t id, GError **error)
{
    Answer answer;
    if (fuse_req_ctx(request)->uid == 0)
        return true;
    if (!names_get_attr(client_of(request), node_ino(id), &answer, error))
        return false;
    if (!(answer.attr.mode & (S_ISUID | S_ISGID)))
        return true;
    Atlas__SetAttr set =
        MESSAGE(set_attr, .ino = node_ino(id), .fields = privileges_to_drop(request, &answer.attr));
    bool dropped = names_set_attr(client_of(request), &set, &answer, error);
    /* Attributes alone, which takes none of the kernel's locks. */
    fuse_lowlevel_notify_inval_inode(session_of(request), id, -1, 0);
    return dropped;
}

static bool is_access_due(const Attr *attr, unsigned long flags)
{
    if (S_ISDIR(attr->mode) && flags & MS_NODIRATIME)
        return false;
    return flags & MS_STRICTATIME || attr->atime_ns <= MAX(attr->mtime_ns, attr->ctime_ns) ||
           attr->atime_ns < clock_wall_ns() - DAY_NS;
}

void note_access(fuse_req_t request, fuse_ino_t id)
{
    unsigned long flags = remount_flags();
    if (flags & (MS_NOATIME | MS_RDONLY))
        return;
    Atlas__SetAttr set = MESSAGE(set_attr, .ino = node_ino(id), .fields = ATLAS__SET_ATTR__FIELD__ACCESSED);
    Answer answer;
    g_autoptr(GError) error = NULL;
    if (names_get_attr(client_of(request), set.ino, &answer, &error) && is_access_due(&answer.attr, flags) &&
        names_set_attr(client_of(request), &set, &answer, &error))
        fuse_lowlevel_notify_inval_inode(session_of(request), id, -1, 0);
    /* As on any filesystem, the read goes on without it. */
    if (error && !error_is(error, ENOENT))
        log_sparingly(error);
}
