#include "cli/transfer/tree_import.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/parallel.h"
#include "cli/transfer/download.h"
#include "cli/transfer/file_upload.h"
#include "client/namespace/xattrs.h"

#include <fcntl.h>
#include <unistd.h>

enum {
    CALLS_AT_ONCE = 32
};

/* A further name of a file that is being copied. */
typedef struct {
    CopyItem item;
    unsigned first; /* its index among the files */
} Alias;

static bool set_times(Client *client, const CopyItem *item, GError **error)
{
    Atlas__SetAttr set = MESSAGE(set_attr, .ino = item->attr.ino,
                                 .fields = ATLAS__SET_ATTR__FIELD__ATIME | ATLAS__SET_ATTR__FIELD__MTIME,
                                 .atime_ns = item->attr.atime_ns, .mtime_ns = item->attr.mtime_ns);
    return names_set_attr(client, &set, &(Answer){0}, error);
}

static File *upload_local(CopyItem *item, GError **error)
{
    g_auto(Fd) fd = g_str_equal(item->local, STANDARD_INPUT) ? dup(STDIN_FILENO)
                                                             : open(item->local, O_RDONLY | O_CLOEXEC);
    if (fd >= 0)
        return upload_file(item, fd, item->copy->context, error);
    error_set_errno(error, "open %s", item->local);
    return NULL;
}

static bool put_file(CopyItem *item, GError **error)
{
    Copy *copy = item->copy;
    if (!item->entry && download_is_url(item->local))
        return download_file(item, error);
    g_autoptr(File) file = item->entry ? upload_entry(item, error) : upload_local(item, error);
    bool named = file && set_times(copy->client, item, error) && file_sync(file, error) &&
                 names_link(copy->client, item->attr.ino, item->dir, item->name, true, &(Answer){0}, error);
    item->attr.ino = named ? item->attr.ino : 0;
    return named;
}

void tree_import_init(TreeImport *put, Invocation *invocation)
{
    copy_init(&put->copy, invocation, put_file);
    put->upload = pack_upload_new(&put->copy);
    put->linked = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    put->aliases = g_array_new(FALSE, FALSE, sizeof(Alias));
}

void tree_import_clear(TreeImport *put)
{
    copy_clear(&put->copy);
    g_clear_pointer(&put->upload, pack_upload_free);
    g_clear_pointer(&put->linked, g_hash_table_unref);
    g_clear_pointer(&put->aliases, g_array_unref);
}

static bool make_directory(TreeImport *put, CopyItem *item, GError **error)
{
    Client *client = put->copy.client;
    NewInode inode = copy_inode(item, item->name);
    Answer answer;
    g_autoptr(GError) cause = NULL;
    if (!names_make(client, &inode, &answer, &cause) &&
        (error_is(cause, EEXIST) ? !names_look_up(client, item->dir, item->name, &answer, error)
                                 : !error_move(error, &cause)))
        return false;
    item->attr.ino = answer.attr.ino;
    return (S_ISDIR(answer.attr.mode) || fail_code(error, ENOTDIR)) &&
           pack_upload_add_directory(put->upload, item->dir, item->name, &answer.attr, error);
}

static bool make_special(Client *client, CopyItem *item, GError **error)
{
    NewInode inode = copy_inode(item, item->name);
    g_autofree char *target = !S_ISLNK(inode.mode) ? NULL
                              : item->entry        ? g_strdup(item->entry->link)
                                                   : g_file_read_link(item->local, error);
    if (S_ISLNK(inode.mode) && !target)
        return false;
    inode.target = target;
    Answer answer;
    names_unlink(client, item->dir, item->name, false, NULL);
    if (!names_make(client, &inode, &answer, error))
        return false;
    item->attr.ino = answer.attr.ino;
    return set_times(client, item, error);
}

static Attr attr_of(const struct stat *info)
{
    return (Attr){.mode = info->st_mode,
                  .uid = info->st_uid,
                  .gid = info->st_gid,
                  .nlink = (uint32_t)info->st_nlink,
                  .rdev = info->st_rdev,
                  .size = S_ISREG(info->st_mode) ? (uint64_t)info->st_size : 0,
                  .blocks = (uint64_t)info->st_blocks,
                  .atime_ns = timespec_to_ns(info->st_atim),
                  .mtime_ns = timespec_to_ns(info->st_mtim)};
}

/* `key` is the same for all the names of a file that has several, and otherwise NULL. */
static void add_file(TreeImport *put, const CopyItem *item, const char *key)
{
    unsigned seen = key ? GPOINTER_TO_UINT(g_hash_table_lookup(put->linked, key)) : 0;
    if (seen) {
        g_array_append_vals(put->aliases, &(Alias){*item, seen - 1}, 1);
        return;
    }
    copy_add_file(&put->copy, item);
    if (key)
        g_hash_table_insert(put->linked, g_strdup(key), GUINT_TO_POINTER(put->copy.files->len));
}

static bool add_item(TreeImport *put, CopyItem *item, const char *key, GError **error)
{
    if (S_ISREG(item->attr.mode)) {
        add_file(put, item, key);
        return true;
    }
    if (!S_ISDIR(item->attr.mode))
        return make_special(put->copy.client, item, error);
    if (!make_directory(put, item, error))
        return false;
    g_array_append_vals(put->copy.directories, item, 1);
    return true;
}

static bool add(TreeImport *put, CopyItem *item, const struct stat *info, GError **error)
{
    g_autofree char *key = S_ISREG(info->st_mode) && info->st_nlink > 1
                               ? g_strdup_printf("%ju:%ju", (uintmax_t)info->st_dev, (uintmax_t)info->st_ino)
                               : NULL;
    item->attr = attr_of(info);
    return add_item(put, item, key, error);
}

static void add_children(TreeImport *put, CopyItem parent)
{
    Arena *arena = put->copy.invocation->arena;
    g_autoptr(GError) unreadable = NULL;
    g_autoptr(GDir) listing = g_dir_open(parent.local, 0, &unreadable);
    if (!listing)
        copy_fail(&put->copy, parent.remote, unreadable);
    for (const char *name = NULL; listing && (name = g_dir_read_name(listing));) {
        CopyItem item = {.copy = &put->copy,
                         .local = arena_take(arena, g_build_filename(parent.local, name, NULL)),
                         .remote = arena_take(arena, g_build_filename(parent.remote, name, NULL)),
                         .dir = parent.attr.ino,
                         .name = arena_text(arena, name)};
        g_autoptr(GError) error = NULL;
        struct stat info;
        if ((lstat(item.local, &info) != 0 && !fail_errno(&error, "%s", item.local)) ||
            !add(put, &item, &info, &error))
            copy_fail(&put->copy, item.remote, error);
    }
}

static void date_directory(void *data)
{
    const CopyItem *item = data;
    g_autoptr(GError) error = NULL;
    if (!set_times(item->copy->client, item, &error))
        copy_fail(item->copy, item->remote, error);
}

void tree_import_finish(TreeImport *put)
{
    Copy *copy = &put->copy;
    for (unsigned i = 0; i < put->aliases->len; i++) {
        const Alias *alias = &g_array_index(put->aliases, Alias, i);
        g_autoptr(GError) error = NULL;
        if (!names_link(copy->client, g_array_index(copy->files, CopyItem, alias->first).attr.ino,
                        alias->item.dir, alias->item.name, true, &(Answer){0}, &error))
            copy_fail(copy, alias->item.remote, error);
    }
    parallel_each(date_directory, copy->directories->data, copy->directories->len, sizeof(CopyItem),
                  CALLS_AT_ONCE);
}

static bool make_parents(TreeImport *put, CopyItem *item, GError **error)
{
    Answer root;
    if (!names_get_attr(put->copy.client, ROOT_INO, &root, error) ||
        !pack_upload_add_directory(put->upload, 0, "", &root.attr, error))
        return false;
    g_auto(GStrv) names = g_strsplit(item->remote + 1, "/", -1);
    item->dir = ROOT_INO;
    for (char **name = names; *name && name[1]; name++) {
        CopyItem parent = {.dir = item->dir, .name = *name, .attr = copy_fresh_attr(S_IFDIR)};
        if (!make_directory(put, &parent, error))
            return fail_prefix(error, "%s", item->remote);
        item->dir = parent.attr.ino;
    }
    return true;
}

static bool add_source(TreeImport *put, CopyItem *item, const struct stat *info, GError **error)
{
    if (!*item->name) {
        item->attr = attr_of(info);
        item->attr.ino = ROOT_INO;
        add_children(put, *item);
    } else if (S_ISREG(info->st_mode) || S_ISDIR(info->st_mode)) {
        return add(put, item, info, error) || fail_prefix(error, "%s", item->remote);
    } else {
        item->attr = copy_fresh_attr(S_IFREG);
        item->streams = true;
        copy_add_file(&put->copy, item);
    }
    return true;
}

bool tree_import_add_source(TreeImport *put, CopyItem *item, const struct stat *info, GError **error)
{
    if (!make_parents(put, item, error) || !add_source(put, item, info, error))
        return false;
    for (unsigned i = 0; i < put->copy.directories->len; i++)
        add_children(put, g_array_index(put->copy.directories, CopyItem, i));
    return true;
}

typedef struct {
    TreeImport *put;
    const Archive *archive;
    const char *top;
    GHashTable *dirs;   /* a path in the archive -> its inode number, or 0 if it could not be made */
    GHashTable *firsts; /* the paths of files that have further names */
} Unpacking;

static uint64_t directory_at(Unpacking *unpacking, const char *path, size_t length);

/* Returns its inode number, if it is a directory. `entry` is NULL for one that the archive only implies. */
static uint64_t add_entry(Unpacking *unpacking, const char *path, const ArchiveEntry *entry)
{
    Copy *copy = &unpacking->put->copy;
    const char *slash = strrchr(path, '/');
    CopyItem item = {.copy = copy,
                     .local = path,
                     .remote =
                         arena_take(copy->invocation->arena, g_strconcat(unpacking->top, "/", path, NULL)),
                     .dir = directory_at(unpacking, path, slash ? (size_t)(slash - path) : 0),
                     .name = slash ? slash + 1 : path,
                     .entry = entry};
    const char *first = entry && S_ISREG(entry->mode) && entry->link ? entry->link : path;
    bool linked = g_hash_table_contains(unpacking->firsts, first);
    item.attr = !entry ? copy_fresh_attr(S_IFDIR)
                       : (Attr){.mode = entry->mode,
                                .uid = entry->uid,
                                .gid = entry->gid,
                                .nlink = 1U + linked,
                                .size = entry->size,
                                .blocks = attr_packed_blocks(entry->size),
                                .atime_ns = entry->mtime_ns,
                                .mtime_ns = entry->mtime_ns};
    g_autoptr(GError) error = NULL;
    if (item.dir && !(entry ? add_item(unpacking->put, &item, linked ? first : NULL, &error)
                            : make_directory(unpacking->put, &item, &error)))
        copy_fail(copy, item.remote, error);
    return error ? 0 : item.attr.ino;
}

static uint64_t directory_at(Unpacking *unpacking, const char *path, size_t length)
{
    g_autofree char *key = g_strndup(path, length);
    void *ino = NULL;
    if (!g_hash_table_lookup_extended(unpacking->dirs, key, NULL, &ino)) {
        char *kept = arena_text(unpacking->put->copy.invocation->arena, key);
        ino = GSIZE_TO_POINTER(add_entry(unpacking, kept, archive_find(unpacking->archive, key)));
        g_hash_table_insert(unpacking->dirs, kept, ino);
    }
    return GPOINTER_TO_SIZE(ino);
}

bool tree_import_add_archive(TreeImport *put, CopyItem *item, const Archive *archive, GError **error)
{
    item->attr = copy_fresh_attr(S_IFDIR);
    item->attr.ino = ROOT_INO;
    if (!make_parents(put, item, error) ||
        (*item->name && !make_directory(put, item, error) && !fail_prefix(error, "%s", item->remote)))
        return false;
    g_autoptr(GHashTable) dirs = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) firsts = g_hash_table_new(g_str_hash, g_str_equal);
    Unpacking unpacking = {put, archive, *item->name ? item->remote : "", dirs, firsts};
    g_hash_table_insert(dirs, (char *)"", GSIZE_TO_POINTER(item->attr.ino));
    const ArchiveEntry *entries = (const ArchiveEntry *)archive->entries->data;
    for (unsigned i = 0; i < archive->entries->len; i++)
        if (S_ISREG(entries[i].mode) && entries[i].link)
            g_hash_table_add(firsts, (char *)entries[i].link);
    for (unsigned i = 0; i < archive->entries->len; i++)
        if (S_ISDIR(entries[i].mode))
            directory_at(&unpacking, entries[i].path, strlen(entries[i].path));
        else
            add_entry(&unpacking, entries[i].path, &entries[i]);

    Atlas__SetXattrs set =
        MESSAGE(set_xattrs, .ino = item->attr.ino, .xattrs = (Atlas__Xattr **)archive->xattrs->pdata,
                .n_xattrs = archive->xattrs->len);
    return !set.n_xattrs || xattrs_set(put->copy.client, &set, error);
}
