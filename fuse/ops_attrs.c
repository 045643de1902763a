#include "fuse/ops.h"
#include "placement/policy.h"

#include "base/clock.h"
#include "base/error.h"
#include "client/client.h"
#include "client/namespace/xattrs.h"
#include "client/raster/window.h"
#include "fuse/kernel.h"
#include "fuse/orphans.h"
#include "fuse/sizes.h"

#include <fcntl.h>
#include <sys/xattr.h>

/* A view's node changes only by the kernel's own writes: other bytes have another id. */
#define VIEW_VALID_US (10 * SECOND_US)

static void reply_attr(fuse_req_t request, const Answer *answer, const GError *error)
{
    if (error) {
        reply_node_status(request, error);
        return;
    }
    struct stat attr = stat_of(&answer->attr);
    orphans_refresh(&answer->attr);
    kernel_reply_attr(request, &attr, answer->attr.btime_ns, answer->attr_valid_us);
}

/* Of a window that can be written, the size can be set. What else a copying program sets is ignored. */
static bool change_view(const ViewResult *view, const struct stat *wanted, int fields, GError **error)
{
    if (!view->window || !window_is_writable(view->window))
        return fail_code(error, EROFS);
    return !(fields & FUSE_SET_ATTR_SIZE) || window_truncate(view->window, (uint64_t)wanted->st_size, error);
}

/* `wanted` is NULL to change nothing. */
static void reply_view_attr(fuse_req_t request, fuse_ino_t id, const struct stat *wanted, int fields)
{
    g_autoptr(ViewResult) view = views_find(client_of(request), id);
    g_autoptr(GError) error = NULL;
    if (view ? wanted && !change_view(view, wanted, fields, &error) : !fail_code(&error, ESTALE)) {
        reply_status(request, error);
        return;
    }
    Attr now = view_result_attr(view);
    struct stat attr = stat_of(&now);
    kernel_reply_attr(request, &attr, 0, VIEW_VALID_US);
}

static void op_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info G_GNUC_UNUSED)
{
    if (node_is_view(id)) {
        reply_view_attr(request, id, NULL, 0);
        return;
    }
    g_autoptr(GError) error = NULL;
    Answer answer;
    if (!names_get_attr(client_of(request), node_ino(id), &answer, &error))
        orphans_get(node_ino(id), NULL, &answer, &error);
    else if (node_is_overtaken(id, client_of(request)))
        error_set(&error, ESTALE, "it has been moved and written since it was opened");
    reply_attr(request, &answer, error);
}

static bool set_size(Client *client, uint64_t ino, uint64_t size, const struct fuse_file_info *info,
                     GError **error)
{
    if (info)
        return file_truncate(((Handle *)handle_of(info))->file, size, error);
    g_autoptr(File) file = file_open(client, ino, O_WRONLY | (size ? 0 : O_TRUNC), error);
    return file && (!size || file_truncate(file, size, error));
}

static Atlas__SetAttr translate(uint64_t ino, const struct stat *attr, int fields)
{
    static const struct {
        int kernel;
        uint32_t ours;
    } table[] = {
        {FUSE_SET_ATTR_MODE, ATLAS__SET_ATTR__FIELD__MODE},
        {FUSE_SET_ATTR_UID, ATLAS__SET_ATTR__FIELD__UID},
        {FUSE_SET_ATTR_GID, ATLAS__SET_ATTR__FIELD__GID},
        {FUSE_SET_ATTR_ATIME, ATLAS__SET_ATTR__FIELD__ATIME},
        {FUSE_SET_ATTR_MTIME, ATLAS__SET_ATTR__FIELD__MTIME},
        {FUSE_SET_ATTR_KILL_SUID, ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES},
    };
    /* A request with no fields is how the kernel asks for this before a write. */
    if (!fields)
        fields = FUSE_SET_ATTR_KILL_SUID;
    /* Truncating sets the time by itself. */
    if (fields & FUSE_SET_ATTR_SIZE && fields & FUSE_SET_ATTR_MTIME_NOW)
        fields &= ~FUSE_SET_ATTR_MTIME;
    Atlas__SetAttr set = ATLAS__SET_ATTR__INIT;
    for (size_t i = 0; i < G_N_ELEMENTS(table); i++)
        set.fields |= fields & table[i].kernel ? table[i].ours : 0;
    int64_t now_ns = clock_wall_ns();
    set.ino = ino;
    set.mode = attr->st_mode;
    set.uid = attr->st_uid;
    set.gid = attr->st_gid;
    set.atime_ns = fields & FUSE_SET_ATTR_ATIME_NOW ? now_ns : timespec_to_ns(attr->st_atim);
    set.mtime_ns = fields & FUSE_SET_ATTR_MTIME_NOW ? now_ns : timespec_to_ns(attr->st_mtim);
    return set;
}

static void op_setattr(fuse_req_t request, fuse_ino_t id, struct stat *attr, int fields,
                       struct fuse_file_info *info)
{
    if (node_is_view(id)) {
        reply_view_attr(request, id, attr, fields);
        return;
    }
    Client *client = client_of(request);
    g_autoptr(GError) error = NULL;
    Answer answer = {0};
    Atlas__SetAttr set = translate(node_ino(id), attr, fields);
    if (set.fields & ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES && fuse_req_ctx(request)->uid != 0 &&
        names_get_attr(client, set.ino, &answer, NULL))
        set.fields |= privileges_to_drop(request, &answer.attr);
    if (fields & FUSE_SET_ATTR_MODE && attr->st_mode & (S_ISUID | S_ISGID))
        node_mark_privileged(id);
    /* Written back later, those pages would set the time again. While it truncates, the kernel writes none.
     */
    if (fields & FUSE_SET_ATTR_MTIME && !(fields & FUSE_SET_ATTR_SIZE))
        node_write_back(id);
    if (!(fields & FUSE_SET_ATTR_SIZE) || set_size(client, set.ino, (uint64_t)attr->st_size, info, &error)) {
        if (fields & FUSE_SET_ATTR_SIZE)
            sizes_set(set.ino, (uint64_t)attr->st_size);
        if (set.fields)
            names_set_attr(client, &set, &answer, &error);
        else
            names_get_attr(client, set.ino, &answer, &error);
        orphans_get(set.ino, &set, &answer, &error);
    }
    reply_attr(request, &answer, error);
}

/* A size of 0 asks how large the buffer has to be. */
static void reply_sized(fuse_req_t request, GBytes *bytes, size_t size, const GError *error)
{
    if (!bytes)
        reply_node_status(request, error);
    else if (!size)
        fuse_reply_xattr(request, g_bytes_get_size(bytes));
    else if (size < g_bytes_get_size(bytes))
        fuse_reply_err(request, ERANGE);
    else
        fuse_reply_buf(request, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
}

static void op_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    if (node_is_view(id)) {
        fuse_reply_err(request, ENODATA);
        return;
    }
    g_autoptr(GError) error = NULL;
    g_autoptr(GBytes) value = xattrs_get(client_of(request), node_ino(id), name, &error);
    if (orphans_get(node_ino(id), NULL, NULL, &error))
        error_set(&error, ENODATA, "it has been removed");
    reply_sized(request, value, size, error);
}

static void op_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GBytes) names = node_is_view(id) ? g_bytes_new(NULL, 0)
                                               : xattrs_list(client_of(request), node_ino(id),
                                                             fuse_req_ctx(request)->uid == 0, &error);
    if (orphans_get(node_ino(id), NULL, NULL, &error))
        names = g_bytes_new(NULL, 0);
    reply_sized(request, names, size, error);
}

static void change_xattr(fuse_req_t request, fuse_ino_t id, Atlas__Xattr *xattr, int flags)
{
    g_autoptr(GError) error = NULL;
    Atlas__SetXattrs set =
        MESSAGE(set_xattrs, .ino = node_ino(id), .xattrs = &xattr, .n_xattrs = 1,
                .must_be_new = (flags & XATTR_CREATE) != 0, .must_exist = (flags & XATTR_REPLACE) != 0);
    /* `cp -p` first tries to give its target an ACL. */
    if (node_is_view(id))
        error_set(&error, g_str_has_prefix(bytes_text(xattr->name), "system.") ? EOPNOTSUPP : EROFS,
                  "a view has no attributes");
    else if (fuse_req_ctx(request)->uid != 0 &&
             g_str_has_prefix(bytes_text(xattr->name), POLICY_QUOTA_PREFIX))
        error_set(&error, EPERM, "only root may change a quota");
    else
        xattrs_set(client_of(request), &set, &error);
    reply_node_status(request, error);
}

static void op_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value, size_t size,
                        int flags)
{
    Atlas__Xattr xattr =
        MESSAGE(xattr, .name = bytes_of(name), .value = (ProtobufCBinaryData){size, (uint8_t *)value});
    change_xattr(request, id, &xattr, flags);
}

static void op_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
    Atlas__Xattr xattr = MESSAGE(xattr, .name = bytes_of(name), .remove = true);
    change_xattr(request, id, &xattr, XATTR_REPLACE);
}

static void op_statfs(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED)
{
    struct statvfs space;
    client_statfs(client_of(request), &space);
    fuse_reply_statfs(request, &space);
}

void ops_attrs(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = op_getattr;
    ops->setattr = op_setattr;
    ops->getxattr = op_getxattr;
    ops->listxattr = op_listxattr;
    ops->setxattr = op_setxattr;
    ops->removexattr = op_removexattr;
    ops->statfs = op_statfs;
}
