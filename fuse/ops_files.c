#include "fuse/ops.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "client/raster/window.h"
#include "fuse/kernel.h"
#include "fuse/sizes.h"

#include <fcntl.h>
#include <unistd.h>

/* Below this, copying is cheaper than splicing. */
#define MIN_SPLICE_BYTES (32 * KIB)

static void close_handle(void *data)
{
    Handle *handle = data;
    if (handle->follows_size)
        sizes_close(node_ino(handle->node->id));
    if (handle->node)
        node_close(handle->node, handle->file);
    g_clear_pointer(&handle->file, file_close);
    /* A mapping can write after the last close(2). */
    g_autoptr(GError) error = NULL;
    if (handle->writes_window && !window_commit(handle->view->window, false, &error))
        g_warning("%s", error->message);
    g_clear_pointer(&handle->view, view_result_unref);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Handle, handles_close)

static bool check_view(const ViewResult *view, int flags, GError **error)
{
    if (!view)
        return fail_code(error, ESTALE);
    if ((flags & O_ACCMODE) == O_RDONLY && !(flags & O_TRUNC))
        return true;
    if (!view->window || !window_is_writable(view->window))
        return fail_code(error, EROFS);
    return !(flags & O_TRUNC) || window_truncate(view->window, 0, error);
}

static void open_view(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    g_autoptr(Handle) handle = handles_open(sizeof(Handle), close_handle);
    g_autoptr(GError) error = NULL;
    handle->view = views_find(client_of(request), id);
    if (!check_view(handle->view, info->flags, &error)) {
        reply_status(request, error);
        return;
    }
    handle->writes_window = (info->flags & O_ACCMODE) != O_RDONLY;
    info->fh = (uintptr_t)handle;
    info->keep_cache = info->noflush = !handle->writes_window;
    /* Its pixels are in memory already, and the page cache would only add a copy. */
    info->direct_io = handle->view->window && !handle->writes_window && kernel_mixes_direct_and_cached();
    if (fuse_reply_open(request, info) == 0)
        (void)g_steal_pointer(&handle);
}

/* What is opened to be written need not pass through the page cache. The kernel then clears no privileges, so
 * a file that has any does. So does one that may be mapped: a page that is stored to is written back whole,
 * which would undo a write that had gone past it. Appends bypass it even then, to stay in one piece. */
static bool can_bypass_cache(Client *client, const Node *node, int flags)
{
    Answer answer;
    if ((flags & O_ACCMODE) == O_RDONLY || !kernel_mixes_direct_and_cached() ||
        (!(flags & O_APPEND) && node_is_mappable(node)) ||
        !names_get_attr(client, node_ino(node->id), &answer, NULL))
        return false;
    return !(answer.attr.mode & (S_ISUID | S_ISGID)) && !answer.attr.xattrs;
}

/* Takes over the file. */
static void reply_opened(fuse_req_t request, fuse_ino_t id, File *file, const struct fuse_entry_param *entry,
                         struct fuse_file_info *info)
{
    g_autoptr(Handle) handle = handles_open(sizeof(Handle), close_handle);
    g_autoptr(GError) error = NULL;
    bool keep_cache = false;
    handle->file = file;
    handle->node = node_open(id, file, info->flags, &keep_cache);
    /* The kernel syncs a passthrough file's bytes by itself, so its name and its hold are made durable now.
     */
    if (!handle->node || (handle->node->backing && info->flags & O_DSYNC && !file_sync(file, &error))) {
        reply_status(request, error ? error : &(GError){ATLAS_ERROR, ESTALE, NULL});
        return;
    }
    info->fh = (uintptr_t)handle;
    handle->follows_size = (info->flags & O_ACCMODE) != O_RDONLY && sizes_open(node_ino(id));
    if (info->flags & O_TRUNC)
        sizes_empty(node_ino(id), handle->follows_size);
    handle->maps_object = handle->node->backing && (info->flags & O_ACCMODE) == O_RDWR;
    if (keep_cache)
        node_catch_up(handle->node, file);
    info->keep_cache = keep_cache;
    /* Under passthrough, this is what brings reads and writes here, where a quota can be kept. */
    info->direct_io = handle->node->backing ? file_has_quota(file)
                                            : can_bypass_cache(client_of(request), handle->node, info->flags);
    handle->bypasses_cache = info->direct_io;
    if (kernel_reply_open(request, entry, info, handle->node->backing) == 0)
        (void)g_steal_pointer(&handle);
}

static void op_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    if (node_is_view(id)) {
        open_view(request, id, info);
        return;
    }
    g_autoptr(GError) error = NULL;
    File *file = !(info->flags & O_TRUNC) || drop_privileges(request, id, &error)
                     ? file_open(client_of(request), node_ino(id), info->flags, &error)
                     : NULL;
    if (file && (info->flags & O_ACCMODE) != O_WRONLY && !(info->flags & (O_NOATIME | O_TRUNC)))
        note_access(request, id);
    if (file)
        reply_opened(request, id, file, NULL, info);
    else
        reply_node_status(request, error);
}

/* The kernel checks no permission on what a create returns, so this is only for those who plainly have it. */
static bool may_open_instead(const NewInode *inode, const Attr *existing)
{
    const uint32_t both = S_IRUSR | S_IWUSR;
    return S_ISREG(existing->mode) && !(existing->mode & (S_ISUID | S_ISGID)) &&
           existing->uid == inode->uid && (existing->mode & both) == both;
}

/* The kernel looks a name up again only once: too few while another client makes and removes it. */
static File *create_or_open(Client *client, const NewInode *inode, int flags, Answer *answer, GError **error)
{
    for (;;) {
        g_autoptr(GError) cause = NULL;
        File *file = file_create(client, inode, 0, answer, &cause);
        if (file)
            return file;
        if (!error_is(cause, EEXIST) || flags & O_EXCL) {
            error_move(error, &cause);
            return NULL;
        }
        g_autoptr(GError) missing = NULL;
        bool found = names_look_up(client, inode->dir, inode->name, answer, &missing);
        if (found ? !answer->attr.ino : error_is(missing, ENOENT))
            continue;
        file = found && may_open_instead(inode, &answer->attr)
                   ? file_open(client, answer->attr.ino, flags, NULL)
                   : NULL;
        answer->attr_valid_us = 0;
        if (!file)
            error_move(error, &cause);
        return file;
    }
}

static void op_create(fuse_req_t request, fuse_ino_t dir, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    g_autoptr(GError) error = NULL;
    NewInode inode = new_inode(request, dir, g_str_equal(name, KERNEL_NO_NAME) ? "" : name, S_IFREG | mode);
    Answer answer;
    File *file = create_or_open(client_of(request), &inode, info->flags, &answer, &error);
    if (file) {
        struct fuse_entry_param entry = entry_param_of(&answer);
        reply_opened(request, entry.ino, file, &entry, info);
    } else if (error_is(error, EEXIST) && !(info->flags & O_EXCL)) {
        /* Another client got there first. The kernel will look again, check permissions and open that. */
        fuse_reply_err(request, ESTALE);
    } else {
        reply_status(request, error);
    }
}

typedef struct {
    fuse_req_t request;
    size_t size;
    off_t offset;
} Reading;

static void reply_from(int fd, void *context)
{
    const Reading *reading = context;
    struct fuse_bufvec range = FUSE_BUFVEC_INIT(reading->size);
    range.buf[0].flags = FUSE_BUF_IS_FD | FUSE_BUF_FD_SEEK | FUSE_BUF_FD_RETRY;
    range.buf[0].fd = fd;
    range.buf[0].pos = reading->offset;
    fuse_reply_data(reading->request, &range, 0);
}

static void reply_lent(int fd, const void *data, size_t size, void *context)
{
    if (fd < 0)
        fuse_reply_buf(((const Reading *)context)->request, data, size);
    else
        reply_from(fd, context);
}

static void op_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset, struct fuse_file_info *info)
{
    const Handle *handle = handle_of(info);
    Reading reading = {request, size, offset};
    g_autoptr(GError) error = NULL;
    if (handle->view) {
        if (!view_result_lend(handle->view, (uint64_t)offset, size, reply_lent, &reading, &error))
            reply_status(request, error);
        return;
    }
    if (size >= MIN_SPLICE_BYTES && file_lend(handle->file, (uint64_t)offset, size, reply_from, &reading))
        return;
    g_autofree char *buffer = g_malloc(size + 1);
    ssize_t count = file_read(handle->file, buffer, size, (uint64_t)offset, &error);
    /* The kernel takes a short read for the end of the file. */
    if (count >= 0 && (size_t)count < size)
        sizes_tell(node_ino(id), count ? (uint64_t)(offset + count) : 0);
    if (count < 0)
        reply_status(request, error);
    else
        fuse_reply_buf(request, buffer, (size_t)count);
}

typedef struct {
    struct fuse_session *session;
    fuse_ino_t id;
} Invalidation;

static void invalidate(void *item)
{
    g_autofree Invalidation *invalidation = item;
    fuse_lowlevel_notify_inval_inode(invalidation->session, invalidation->id, 0, 0);
}

/* See fuse/sizes.h. */
static bool is_append(const Handle *handle, const struct fuse_file_info *info, uint64_t offset, bool *append,
                      GError **error)
{
    *append =
        info->flags & O_APPEND && !info->writepage && (handle->follows_size || !(info->flags & O_DIRECT));
    return !*append || !handle->follows_size ||
           sizes_may_end_at(node_ino(handle->node->id), offset, file_size(handle->file),
                            info->flags & O_DIRECT) ||
           fail(error, EOPNOTSUPP, "a descriptor with O_APPEND writes only at the end");
}

static bool write_file(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, uint64_t offset,
                       const struct fuse_file_info *info, GError **error)
{
    const Handle *handle = handle_of(info);
    bool append = false;
    uint64_t at = offset;
    if (!is_append(handle, info, offset, &append, error) ||
        (g_atomic_int_get(&handle->node->privileged) && !drop_privileges(request, id, error)))
        return false;
    if (info->writepage)
        return file_write(handle->file, data, size, &at, false, error);
    sizes_begin_write(node_ino(id));
    /* The kernel also sets O_DSYNC for O_SYNC, RWF_DSYNC and a mount with the option sync. */
    bool written = file_write(handle->file, data, size, &at, append, error) &&
                   (!handle->bypasses_cache || !(info->flags & O_DSYNC) || file_sync(handle->file, error));
    sizes_end_write(node_ino(id), written ? offset + size : 0);
    /* On another thread, since the write holds the pages that are to go. */
    if (at != offset)
        parallel_start(invalidate, g_memdup2(&(Invalidation){session_of(request), id}, sizeof(Invalidation)));
    return written;
}

static void op_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *info)
{
    const ViewResult *view = ((const Handle *)handle_of(info))->view;
    g_autoptr(GError) error = NULL;
    if (view ? !window_write(view->window, data, size, (uint64_t)offset, &error)
             : !write_file(request, id, data, size, (uint64_t)offset, info, &error))
        reply_status(request, error);
    else if (fuse_reply_write(request, size) != 0 && !view)
        sizes_tell(node_ino(id), 0);
}

/* The times that the kernel has cached may be from before a store to a mapping. */
static void expire_times(fuse_req_t request, fuse_ino_t id, const Handle *handle)
{
    if (handle->maps_object)
        fuse_lowlevel_notify_inval_inode(session_of(request), id, -1, 0);
}

static void op_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    const Handle *handle = handle_of(info);
    File *file = handle->file;
    g_autoptr(GError) error = NULL;
    if (handle->follows_size)
        sizes_flush(node_ino(id));
    if (handle->writes_window)
        window_commit(handle->view->window, false, &error);
    if (file) {
        bool flushed = file_flush(file, &error);
        file_unlock_owner(file, info->lock_owner, flushed ? &error : NULL);
    }
    expire_times(request, id, handle);
    reply_status(request, error);
}

static void op_fsync(fuse_req_t request, fuse_ino_t id, int data_only G_GNUC_UNUSED,
                     struct fuse_file_info *info)
{
    const Handle *handle = handle_of(info);
    g_autoptr(GError) error = NULL;
    if (handle->writes_window)
        window_commit(handle->view->window, true, &error);
    if (handle->file)
        file_sync(handle->file, &error);
    expire_times(request, id, handle);
    reply_status(request, error);
}

static void op_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    expire_times(request, id, handle_of(info));
    handles_close(handle_of(info));
    fuse_reply_err(request, 0);
}

static void op_fallocate(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, int mode, off_t offset,
                         off_t length, struct fuse_file_info *info)
{
    g_autoptr(GError) error = NULL;
    File *file = ((Handle *)handle_of(info))->file;
    if (file)
        file_allocate(file, mode, (uint64_t)offset, (uint64_t)length, &error);
    else
        error_set(&error, EOPNOTSUPP, "a view has no blocks to allocate");
    reply_status(request, error);
}

static void op_lseek(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, off_t offset, int whence,
                     struct fuse_file_info *info)
{
    const Handle *handle = handle_of(info);
    g_autoptr(GError) error = NULL;
    uint64_t found = (uint64_t)offset;
    if (offset < 0 || (handle->view && found >= view_result_attr(handle->view).size))
        error_set(&error, ENXIO, "past the end");
    else if (handle->view)
        found = whence == SEEK_DATA ? found : view_result_attr(handle->view).size;
    else
        file_seek(handle->file, whence, &found, &error);
    if (error)
        reply_status(request, error);
    else
        fuse_reply_lseek(request, (off_t)found);
}

void ops_files(struct fuse_lowlevel_ops *ops)
{
    ops->open = op_open;
    ops->create = op_create;
    ops->read = op_read;
    ops->write = op_write;
    ops->flush = op_flush;
    ops->fsync = op_fsync;
    ops->release = op_release;
    ops->fallocate = op_fallocate;
    ops->lseek = op_lseek;
}
