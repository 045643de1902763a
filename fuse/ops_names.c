#include "fuse/ops.h"

#include "base/error.h"
#include "fuse/moves.h"
#include "fuse/orphans.h"

#include <stdio.h>

static void reply_entry_as(fuse_req_t request, const Answer *answer, const struct fuse_entry_param *entry)
{
    orphans_count_lookup(client_of(request), answer);
    if (fuse_reply_entry(request, entry) != 0 && !S_ISREG(answer->attr.mode))
        orphans_forget(entry->ino, 1);
}

static void reply_entry(fuse_req_t request, const Answer *answer, const GError *error)
{
    if (error) {
        reply_status(request, error);
        return;
    }
    struct fuse_entry_param entry = entry_param_of(answer);
    reply_entry_as(request, answer, &entry);
}

/* The kernel keeps no view's name: each lookup is checked against the data, and against who asks. */
static void look_up_view(fuse_req_t request, fuse_ino_t dir, const char *name)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GArray) gids = groups_of(request);
    Caller caller = {fuse_req_ctx(request)->uid, (const uint32_t *)gids->data, gids->len};
    g_autoptr(ViewResult) view = views_open(client_of(request), dir, name, &caller, &error);
    if (view) {
        fuse_reply_entry(request, &(struct fuse_entry_param){.ino = view->id, .attr = stat_of(&view->attr)});
        return;
    }
    error_prefix(&error, "view %s", name);
    reply_status(request, error);
}

/* The kernel asks for "." to find the node of a file handle, whatever its type, and for ".." to find the way
 * from a directory to the root. Inode numbers are never used twice, so a handle needs no generation. */
static void look_up_handle(fuse_req_t request, fuse_ino_t id, bool parent)
{
    Client *client = client_of(request);
    g_autoptr(GError) error = NULL;
    g_autoptr(ViewResult) view = node_is_view(id) ? views_find(client, id) : NULL;
    Answer answer = {.attr = view ? view_result_attr(view) : (Attr){0}};
    if (!node_is_view(id) && names_get_attr(client, node_ino(id), &answer, &error) && parent)
        names_get_attr(client, answer.attr.parent, &answer, &error);
    if (error || !answer.attr.nlink) {
        reply_node_status(request, error ? error : &(GError){ATLAS_ERROR, ESTALE, NULL});
        return;
    }
    struct fuse_entry_param entry = entry_param_of(&answer);
    entry.ino = parent ? entry.ino : id;
    reply_entry_as(request, &answer, &entry);
}

static void op_lookup(fuse_req_t request, fuse_ino_t dir, const char *name)
{
    if (g_str_equal(name, ".") || g_str_equal(name, "..")) {
        look_up_handle(request, dir, g_str_equal(name, ".."));
        return;
    }
    g_autoptr(GError) error = NULL;
    Answer answer;
    bool answered = names_look_up(client_of(request), dir, name, &answer, &error);
    if (answered && !answer.attr.ino && views_could_be(name)) {
        look_up_view(request, dir, name);
        return;
    }
    /* If that had to wait, the answer has used up its time. */
    if (answered && S_ISDIR(answer.attr.mode) && moves_meet(session_of(request), answer.attr.ino, dir, name))
        answer.name_valid_us = answer.attr_valid_us = 0;
    reply_entry(request, &answer, error);
}

static void op_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    orphans_forget(id, lookups);
    moves_forget(id);
    fuse_reply_none(request);
}

static void make(fuse_req_t request, const NewInode *inode)
{
    g_autoptr(GError) error = NULL;
    Answer answer;
    if (names_make(client_of(request), inode, &answer, &error) && S_ISDIR(inode->mode))
        moves_note(answer.attr.ino, inode->dir, inode->name);
    reply_entry(request, &answer, error);
}

static void op_mknod(fuse_req_t request, fuse_ino_t dir, const char *name, mode_t mode, dev_t device)
{
    NewInode inode = new_inode(request, dir, name, mode);
    inode.rdev = device;
    make(request, &inode);
}

static void op_mkdir(fuse_req_t request, fuse_ino_t dir, const char *name, mode_t mode)
{
    NewInode inode = new_inode(request, dir, name, S_IFDIR | mode);
    make(request, &inode);
}

static void op_symlink(fuse_req_t request, const char *target, fuse_ino_t dir, const char *name)
{
    NewInode inode = new_inode(request, dir, name, S_IFLNK | ACCESSPERMS);
    inode.target = target;
    make(request, &inode);
}

static void op_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t dir, const char *name)
{
    g_autoptr(GError) error = NULL;
    Answer answer = {0};
    if (node_is_view(id))
        error_set(&error, EXDEV, "a view cannot be given a name");
    else
        names_link(client_of(request), node_ino(id), dir, name, false, &answer, &error);
    reply_entry(request, &answer, error);
}

static void op_readlink(fuse_req_t request, fuse_ino_t id)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *target = names_read_link(client_of(request), id, &error);
    if (target)
        note_access(request, id);
    else
        target = orphans_read_link(id, &error);
    if (target)
        fuse_reply_readlink(request, target);
    else
        reply_node_status(request, error);
}

/* The kernel has just found the name, so if the manager has not, it is a view's. */
static void reply_removal(fuse_req_t request, fuse_ino_t dir, const char *name, const GError *error)
{
    if (error_is(error, ENOENT) && views_exists(client_of(request), dir, name))
        fuse_reply_err(request, EROFS);
    else
        reply_status(request, error);
}

static void op_unlink(fuse_req_t request, fuse_ino_t dir, const char *name)
{
    g_autoptr(GError) error = NULL;
    if (orphans_expect(client_of(request), dir, name, &error))
        names_unlink(client_of(request), dir, name, false, &error);
    reply_removal(request, dir, name, error);
}

static void op_rmdir(fuse_req_t request, fuse_ino_t dir, const char *name)
{
    g_autoptr(GError) error = NULL;
    names_unlink(client_of(request), dir, name, true, &error);
    reply_status(request, error);
}

static bool move_name(fuse_req_t request, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags, Attr *moved, GError **error)
{
    if (!(flags & RENAME_WHITEOUT))
        return names_rename(client_of(request), dir, name, new_dir, new_name, flags, moved, error);
    NewInode whiteout = new_inode(request, dir, name, S_IFCHR);
    return names_rename_leaving(client_of(request), &whiteout, new_dir, new_name,
                                flags & ~(unsigned)RENAME_WHITEOUT, moved, error);
}

static void op_rename(fuse_req_t request, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags)
{
    g_autoptr(GError) error = NULL;
    Attr moved;
    if (orphans_expect(client_of(request), new_dir, new_name, &error) &&
        move_name(request, dir, name, new_dir, new_name, flags, &moved, &error) && S_ISDIR(moved.mode))
        moves_note(moved.ino, new_dir, new_name);
    Answer other;
    if (!error && flags & RENAME_EXCHANGE && names_look_up(client_of(request), dir, name, &other, NULL) &&
        S_ISDIR(other.attr.mode))
        moves_note(other.attr.ino, dir, name);
    reply_removal(request, dir, name, error);
}

void ops_names(struct fuse_lowlevel_ops *ops)
{
    ops->lookup = op_lookup;
    ops->forget = op_forget;
    ops->mknod = op_mknod;
    ops->mkdir = op_mkdir;
    ops->symlink = op_symlink;
    ops->link = op_link;
    ops->readlink = op_readlink;
    ops->unlink = op_unlink;
    ops->rmdir = op_rmdir;
    ops->rename = op_rename;
}
