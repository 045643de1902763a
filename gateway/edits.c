#include "gateway/edits.h"

#include "base/clock.h"
#include "base/error.h"

#include <stdio.h>

bool edit_find(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error)
{
    return tree_check_writer(visitor, error) && tree_find(visitor, path, flags, item, error) &&
           (item->attr.ino || !views_exists(visitor->client, item->dir.ino, item->name) ||
            fail(error, EROFS, "%s is a view, which is read-only", path));
}

bool edit_find_existing(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error)
{
    return edit_find(visitor, path, flags, item, error) &&
           (item->attr.ino || fail(error, ENOENT, "File does not exist: %s", path));
}

static bool check_entry(const Visitor *visitor, const Attr *dir, const Attr *attr, const char *path,
                        GError **error)
{
    uint32_t uid = visitor->user->uid;
    return tree_check(visitor, dir, S_IWOTH | S_IXOTH, path, error) &&
           (!attr->ino || !(dir->mode & S_ISVTX) || uid == dir->uid || uid == attr->uid ||
            fail(error, EPERM, "Permission denied: %s is another user's, in a sticky directory", path));
}

bool edit_check_name(const Visitor *visitor, const Item *item, GError **error)
{
    return item->dir.ino ? check_entry(visitor, &item->dir, &item->attr, item->path, error)
                         : fail(error, EINVAL, "the root cannot be renamed or replaced");
}

bool edit_make_directory(const Visitor *visitor, const char *path, uint32_t mode, bool parents,
                         GError **error)
{
    g_auto(Item) item = {0};
    if (!edit_find(visitor, path, TREE_FOLLOW | (parents ? TREE_MAKE_PARENTS : 0), &item, error))
        return false;
    if (!item.attr.ino && (!edit_check_name(visitor, &item, error) ||
                           !tree_make_directory(visitor, &item, item.name, mode & EDIT_MODE_BITS, error)))
        return false;
    return S_ISDIR(item.attr.mode) ? names_sync(visitor->client, 0, error)
                                   : fail(error, EEXIST, "Path is not a directory: %s", path);
}

static bool check_removal(const Attr *dir, const char *name, const Attr *attr, void *visitor, GError **error)
{
    return check_entry(visitor, dir, attr, name, error);
}

static bool remove_entry(const Attr *dir, const char *name, const Attr *attr, void *context, GError **error)
{
    const Visitor *visitor = context;
    g_autoptr(GError) cause = NULL;
    return check_entry(visitor, dir, attr, name, error) &&
           (names_unlink(visitor->client, dir->ino, name, S_ISDIR(attr->mode), &cause) ||
            error_is(cause, ENOENT) || error_move(error, &cause));
}

static bool refuse_entry(const Attr *dir G_GNUC_UNUSED, const char *name G_GNUC_UNUSED,
                         const Attr *attr G_GNUC_UNUSED, void *unused G_GNUC_UNUSED, GError **error)
{
    return fail_code(error, ENOTEMPTY);
}

bool edit_remove(const Visitor *visitor, const char *path, bool recursive, bool *done, GError **error)
{
    g_auto(Item) item = {0};
    g_autoptr(GError) cause = NULL;
    *done = false;
    if (!edit_find_existing(visitor, path, 0, &item, &cause))
        return error_is(cause, ENOENT) || error_is(cause, ENOTDIR) || error_move(error, &cause);
    if (!item.dir.ino)
        return recursive || tree_walk(visitor, &item, refuse_entry, NULL, error);
    void *context = (void *)visitor;
    if (!edit_check_name(visitor, &item, error))
        return false;
    *done = (!recursive || (tree_walk(visitor, &item, check_removal, context, error) &&
                            tree_walk(visitor, &item, remove_entry, context, error))) &&
            remove_entry(&item.dir, item.name, &item.attr, context, error) &&
            names_sync(visitor->client, 0, error);
    return *done || fail_prefix(error, "remove %s", path);
}

static bool rename_item(const Visitor *visitor, const Item *from, const Item *to, bool overwrite,
                        GError **error)
{
    if (!edit_check_name(visitor, from, error) || !edit_check_name(visitor, to, error) ||
        (S_ISDIR(from->attr.mode) && from->dir.ino != to->dir.ino &&
         !tree_check(visitor, &from->attr, S_IWOTH, from->path, error)))
        return false;
    if (to->attr.ino && S_ISDIR(to->attr.mode) != S_ISDIR(from->attr.mode))
        return fail(error, EEXIST, "%s exists, and only one of it and %s is a directory", to->path,
                    from->path);
    /* Only what the visitor's rights were checked against is replaced. */
    unsigned flags = overwrite && to->attr.ino ? 0 : RENAME_NOREPLACE;
    return (names_rename(visitor->client, from->dir.ino, from->name, to->dir.ino, to->name, flags, &(Attr){0},
                         error) &&
            names_sync(visitor->client, 0, error)) ||
           fail_prefix(error, "rename %s to %s", from->path, to->path);
}

bool edit_rename(const Visitor *visitor, const char *from, const char *to, bool overwrite, GError **error)
{
    g_auto(Item) source = {0};
    g_auto(Item) target = {0};
    return edit_find_existing(visitor, from, 0, &source, error) &&
           edit_find(visitor, to, 0, &target, error) &&
           rename_item(visitor, &source, &target, overwrite, error);
}

static bool move(const Visitor *visitor, const char *from, const char *to, GError **error)
{
    g_auto(Item) source = {0};
    g_auto(Item) target = {0};
    if (!edit_find_existing(visitor, from, 0, &source, error) ||
        !edit_find(visitor, to, TREE_FOLLOW, &target, error))
        return false;
    bool into = S_ISDIR(target.attr.mode);
    g_autofree char *path = into ? g_build_path("/", to, source.name, NULL) : g_strdup(to);
    item_clear(&target);
    if (!edit_find(visitor, path, 0, &target, error))
        return false;
    return (source.dir.ino && source.dir.ino == target.dir.ino && g_str_equal(source.name, target.name)) ||
           rename_item(visitor, &source, &target, false, error);
}

bool edit_move(const Visitor *visitor, const char *from, const char *to, bool *done, GError **error)
{
    g_autoptr(GError) cause = NULL;
    *done = move(visitor, from, to, &cause);
    return *done || error_is(cause, ENOENT) || error_is(cause, EEXIST) || error_is(cause, EINVAL) ||
           error_move(error, &cause);
}

static bool find_own(const Visitor *visitor, const char *path, Item *item, GError **error)
{
    return edit_find_existing(visitor, path, TREE_FOLLOW, item, error) &&
           (item->attr.uid == visitor->user->uid ||
            fail(error, EPERM, "Permission denied: %s belongs to %s, not to %s", path,
                 user_name_of(item->attr.uid), visitor->user->name));
}

static bool set_attr(const Visitor *visitor, const Item *item, Atlas__SetAttr *set, GError **error)
{
    set->ino = item->attr.ino;
    return names_set_attr(visitor->client, set, &(Answer){0}, error) && names_sync(visitor->client, 0, error);
}

bool edit_set_mode(const Visitor *visitor, const char *path, uint32_t mode, GError **error)
{
    g_auto(Item) item = {0};
    if (!find_own(visitor, path, &item, error))
        return false;
    Atlas__SetAttr set = MESSAGE(set_attr, .fields = ATLAS__SET_ATTR__FIELD__MODE);
    /* Hadoop cannot name the bit that hands a directory's group down, so it does not mean to clear it. */
    set.mode = (mode & EDIT_MODE_BITS) | (S_ISDIR(item.attr.mode) ? item.attr.mode & S_ISGID : 0);
    return set_attr(visitor, &item, &set, error);
}

bool edit_set_owner(const Visitor *visitor, const char *path, const char *user, const char *group,
                    GError **error)
{
    g_auto(Item) item = {0};
    Atlas__SetAttr set = ATLAS__SET_ATTR__INIT;
    if (!find_own(visitor, path, &item, error) || (*group && !group_find(group, &set.gid, error)))
        return false;
    if (*user && !g_str_equal(user, user_name_of(item.attr.uid)))
        return fail(error, EPERM, "Permission denied: only root gives a file away, and no caller is root");
    if (!*group || set.gid == item.attr.gid)
        return true;
    if (!ids_contain(visitor->user->gids, visitor->user->gid_count, set.gid))
        return fail(error, EPERM, "Permission denied: %s is not in the group %s", visitor->user->name, group);
    set.fields = ATLAS__SET_ATTR__FIELD__GID | ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES;
    return set_attr(visitor, &item, &set, error);
}

bool edit_set_times(const Visitor *visitor, const char *path, int64_t mtime_ms, int64_t atime_ms,
                    GError **error)
{
    g_auto(Item) item = {0};
    Atlas__SetAttr set = ATLAS__SET_ATTR__INIT;
    if (__builtin_mul_overflow(mtime_ms, MILLISECOND_NS, &set.mtime_ns) ||
        __builtin_mul_overflow(atime_ms, MILLISECOND_NS, &set.atime_ns))
        return fail(error, EINVAL, "a time must lie in the years 1678 to 2261");
    set.fields = (mtime_ms == -1 ? 0U : ATLAS__SET_ATTR__FIELD__MTIME) |
                 (atime_ms == -1 ? 0U : ATLAS__SET_ATTR__FIELD__ATIME);
    return find_own(visitor, path, &item, error) && set_attr(visitor, &item, &set, error);
}
