#include "gateway/tree.h"

#include "base/error.h"

enum {
    MAX_LINKS_FOLLOWED = 40,
    PARENT_MODE = 0755
};

void item_clear(Item *item)
{
    g_free(item->path);
    g_free(item->name);
    g_clear_pointer(&item->view, view_result_unref);
    *item = (Item){0};
}

uint64_t item_directory(const Item *item)
{
    return S_ISDIR(item->attr.mode) ? item->attr.ino : item->dir.ino;
}

Caller tree_caller(const Visitor *visitor)
{
    return (Caller){visitor->user->uid, visitor->user->gids, visitor->user->gid_count};
}

static bool permits(const User *user, const Attr *attr, uint32_t needed)
{
    return attr_permits(attr, needed, user->uid, user->gids, user->gid_count);
}

bool tree_check(const Visitor *visitor, const Attr *attr, uint32_t needed, const char *path, GError **error)
{
    const User *user = visitor->user;
    return permits(user, attr, needed) ||
           fail(error, EACCES, "Permission denied: %s: %s needs %c%c%c on a %s of %s:%s with mode %o", path,
                user->name, needed & S_IROTH ? 'r' : '-', needed & S_IWOTH ? 'w' : '-',
                needed & S_IXOTH ? 'x' : '-', S_ISDIR(attr->mode) ? "directory" : "file",
                user_name_of(attr->uid), group_name_of(attr->gid), attr->mode & ALLPERMS);
}

bool tree_check_writer(const Visitor *visitor, GError **error)
{
    return visitor->may_write ||
           fail(error, EROFS,
                "read-only: writing needs a gateway with --writable, and any token must allow it");
}

static bool check_path(const char *path, GError **error)
{
    if (strlen(path) > TREE_MAX_PATH_BYTES)
        return fail(error, ENAMETOOLONG, "a path may have %d bytes", TREE_MAX_PATH_BYTES);
    if (*path != '/')
        return fail(error, EINVAL, "'%s' does not start with '/'", path);
    size_t depth = 0;
    for (const char *name = path; *(name += strspn(name, "/")); depth++) {
        size_t length = strcspn(name, "/");
        if (length <= 2 && strspn(name, ".") == length)
            return fail(error, EINVAL, "%s: a path may have no '.' or '..'", path);
        name += length;
    }
    return depth <= TREE_MAX_DEPTH || fail(error, ENAMETOOLONG, "a path may have %d names", TREE_MAX_DEPTH);
}

static bool load(const Visitor *visitor, uint64_t ino, Attr *attr, GError **error)
{
    Answer answer;
    if (!names_get_attr(visitor->client, ino, &answer, error))
        return false;
    *attr = answer.attr;
    return true;
}

bool tree_make_directory(const Visitor *visitor, Item *item, const char *name, uint32_t mode, GError **error)
{
    NewInode inode = {item->dir.ino, name, S_IFDIR | mode, visitor->user->uid, .gid = visitor->user->gid};
    g_autoptr(GError) cause = NULL;
    Answer answer;
    /* Tasks of one job make the same parents at once. */
    if (!names_make(visitor->client, &inode, &answer, &cause) &&
        (!error_is(cause, EEXIST) || !names_look_up(visitor->client, item->dir.ino, name, &answer, NULL)))
        return error_move(error, &cause) || fail_prefix(error, "%s", item->path);
    item->attr = answer.attr;
    return true;
}

/* Goes from what the item is to what that has under `name`. */
static bool step(const Visitor *visitor, Item *item, const char *name, GError **error)
{
    if (!item->attr.ino)
        return fail(error, ENOENT, "File does not exist: %s", item->path);
    if (!S_ISDIR(item->attr.mode))
        return fail(error, ENOTDIR, "%s: one of its parents is not a directory", item->path);
    if (!tree_check(visitor, &item->attr, S_IXOTH, item->path, error))
        return false;
    if (g_str_equal(name, "."))
        return true;
    item->dir = item->attr;
    if (g_str_equal(name, ".."))
        return item->dir.ino == ROOT_INO
                   ? fail(error, ENOENT, "%s: a symbolic link leads out of the federation", item->path)
                   : load(visitor, item->dir.parent, &item->attr, error);
    Answer answer = {0};
    /* A view's name may be longer than a file's. */
    if ((strlen(name) <= MAX_NAME_BYTES || !views_could_be(name)) &&
        !names_look_up(visitor->client, item->dir.ino, name, &answer, error))
        return fail_prefix(error, "%s", item->path);
    item->attr = answer.attr;
    return true;
}

/* Returns the names that are left once the link's target is put in front of `rest`. */
static char *follow(const Visitor *visitor, Item *item, const char *rest, GError **error)
{
    g_autofree char *target = names_read_link(visitor->client, item->attr.ino, error);
    if (target && *target == '/')
        error_set(error, ENOENT, "%s: a symbolic link leads out of the federation", item->path);
    item->attr = item->dir;
    return target && *target != '/' ? g_strconcat(target, "/", rest, NULL) : NULL;
}

bool tree_find(const Visitor *visitor, const char *path, unsigned flags, Item *item, GError **error)
{
    if (!check_path(path, error) || !load(visitor, ROOT_INO, &item->attr, error))
        return false;
    item->path = g_strdup(path);
    g_autofree char *names = g_strdup(path);
    const char *name = "";
    unsigned links = 0;
    for (char *rest = names; *(rest += strspn(rest, "/"));) {
        name = rest;
        rest += strcspn(rest, "/");
        if (*rest)
            *rest++ = '\0';
        bool is_last = !rest[strspn(rest, "/")];
        if (!step(visitor, item, name, error))
            return false;
        if (!item->attr.ino && !is_last && flags & TREE_MAKE_PARENTS &&
            (!tree_check(visitor, &item->dir, S_IWOTH, path, error) ||
             !tree_make_directory(visitor, item, name, PARENT_MODE, error)))
            return false;
        if (!S_ISLNK(item->attr.mode) || (is_last && !(flags & TREE_FOLLOW)))
            continue;
        if (++links > MAX_LINKS_FOLLOWED)
            return fail(error, ELOOP, "%s: %s", path, g_strerror(ELOOP));
        if (!(rest = follow(visitor, item, rest, error)))
            return false;
        g_free(names);
        names = rest;
        name = "";
    }
    item->name = g_strdup(name);
    return true;
}

bool tree_peek(const Visitor *visitor, const char *path, Attr *attr)
{
    Answer answer;
    if (!check_path(path, NULL) || !names_peek_inode(visitor->client, ROOT_INO, &answer, NULL))
        return false;
    for (size_t length = 0; *(path += strspn(path, "/")); path += length) {
        char name[MAX_NAME_BYTES + 1];
        length = strcspn(path, "/");
        if (length > MAX_NAME_BYTES || !S_ISDIR(answer.attr.mode) ||
            !permits(visitor->user, &answer.attr, S_IXOTH))
            return false;
        *(char *)mempcpy(name, path, length) = '\0';
        if (!names_peek(visitor->client, answer.attr.ino, name, &answer))
            return false;
    }
    *attr = answer.attr;
    return S_ISREG(attr->mode) && permits(visitor->user, attr, S_IROTH);
}

static bool open_view(const Visitor *visitor, Item *item, GError **error)
{
    Caller caller = tree_caller(visitor);
    item->view = views_open(visitor->client, item->dir.ino, item->name, &caller, error);
    if (!item->view)
        return fail_prefix(error, "%s", item->path);
    item->attr = item->view->attr;
    return true;
}

/* The ATLAS paper puts terms straight after a directory's name: DIR+TERMS stands for DIR/+TERMS.csv. Such a
 * name may also be one that is about to be created, so it is only a view if it is well formed. */
static bool open_view_of_directory(const Visitor *visitor, Item *item, GError **cause)
{
    const char *terms = strchr(item->name, '+');
    if (terms == item->name || !strpbrk(terms, "=<>") || !g_str_has_suffix(item->path, item->name))
        return false;
    bool has_extension = g_str_has_suffix(terms, ".csv") || g_str_has_suffix(terms, ".geojson");
    g_autofree char *path = g_strdup_printf("%.*s/%s%s", (int)(strlen(item->path) - strlen(terms)),
                                            item->path, terms, has_extension ? "" : ".csv");
    g_autoptr(GError) failure = NULL;
    item_clear(item);
    if (tree_open(visitor, path, item, &failure))
        return true;
    if (error_is(failure, EINVAL))
        failure->code = ENOENT;
    else if (error_is(failure, ENOENT))
        return false;
    g_clear_error(cause);
    return error_move(cause, &failure);
}

bool tree_open(const Visitor *visitor, const char *path, Item *item, GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (!tree_find(visitor, path, TREE_FOLLOW, item, &cause)) {
        if (error_is(cause, ENOTDIR))
            cause->code = ENOENT;
        return error_move(error, &cause);
    }
    if (item->attr.ino)
        return true;
    if (!views_could_be(item->name))
        return fail(error, ENOENT, "File does not exist: %s", path);
    return open_view(visitor, item, &cause) ||
           (error_is(cause, ENOENT) && open_view_of_directory(visitor, item, &cause)) ||
           error_move(error, &cause);
}
