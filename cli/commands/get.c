/* atlasctl get. */
#include "base/error.h"
#include "base/io.h"
#include "cli/commands/query.h"
#include "cli/transfer/local.h"
#include "cli/transfer/mbtiles.h"
#include "client/file/files.h"
#include "client/namespace/packs.h"

#include <fcntl.h>
#include <stdio.h>

static bool find_run(File *file, uint64_t *start, uint64_t *end, GError **error)
{
    g_autoptr(GError) cause = NULL;
    bool found = file_seek(file, SEEK_DATA, start, &cause);
    *end = *start;
    return found ? file_seek(file, SEEK_HOLE, end, error)
                 : error_is(cause, ENXIO) || error_move(error, &cause);
}

static bool fill_from_file(const CopyItem *item, const void *source G_GNUC_UNUSED, int fd, bool seekable,
                           GError **error)
{
    g_autoptr(File) file = file_open(item->copy->client, item->attr.ino, O_RDONLY, error);
    if (!file)
        return false;
    bool sparse = seekable && item->attr.blocks * BLOCK_BYTES < item->attr.size;
    /* It may have another size since it was listed, as an adopted file has that was written from outside. */
    Answer now;
    if (sparse && !names_get_attr(item->copy->client, item->attr.ino, &now, error))
        return false;
    g_autofree char *buffer = g_malloc(MIB);
    for (uint64_t offset = 0, end = sparse ? 0 : UINT64_MAX;;) {
        if (offset == end && !find_run(file, &offset, &end, error))
            return false;
        size_t wanted = MIN(MIB, end - offset);
        ssize_t count = wanted ? file_read(file, buffer, wanted, offset, error) : 0;
        if (count < 0 || !(seekable ? io_write_at(fd, buffer, (size_t)count, offset, error)
                                    : io_write(fd, buffer, (size_t)count, error)))
            return false;
        offset += (size_t)count;
        copy_count(item->copy, (size_t)count);
        if (!wanted || (size_t)count < wanted)
            return !sparse || ftruncate(fd, (off_t)now.attr.size) == 0 || fail_errno(error, "truncate");
    }
}

static bool fill_from_view(const CopyItem *item, const void *view, int fd, bool seekable G_GNUC_UNUSED,
                           GError **error)
{
    copy_count(item->copy, item->attr.size);
    return query_write(view, fd, error);
}

static bool get_file(CopyItem *item, GError **error)
{
    g_autofree char *bytes = item->attr.location.pack_start ? g_malloc(item->attr.size + 1) : NULL;
    if (bytes && packs_read(item->copy->client, &item->attr, bytes))
        return local_write(item, local_fill_bytes, bytes, error);
    return local_write(item, fill_from_file, NULL, error);
}

static bool make_special(Client *client, const CopyItem *item, GError **error)
{
    const Attr *attr = &item->attr;
    g_autofree char *target = S_ISLNK(attr->mode) ? names_read_link(client, attr->ino, error) : NULL;
    if (S_ISLNK(attr->mode) && !target)
        return false;
    unlink(item->local);
    if ((target ? symlink(target, item->local) : mknod(item->local, attr->mode & S_IFMT, attr->rdev)) != 0)
        return fail_errno(error, "%s", item->local);
    return local_set_attrs(item->local, attr, error);
}

static bool add(Copy *copy, const CopyItem *item, GError **error)
{
    if (S_ISREG(item->attr.mode)) {
        copy_add_file(copy, item);
        return true;
    }
    if (g_str_equal(item->local, STANDARD_OUTPUT))
        return fail(error, EINVAL, "%s is not a regular file, so it cannot go to standard output",
                    item->remote);
    if (!S_ISDIR(item->attr.mode))
        return make_special(copy->client, item, error);
    if (!local_make_directory(item->local, error))
        return false;
    g_array_append_vals(copy->directories, item, 1);
    return true;
}

static bool add_children(Copy *copy, CopyItem parent, GError **error)
{
    Arena *arena = copy->invocation->arena;
    g_autoptr(Listing) listing = listing_new(copy->client, parent.attr.ino);
    listing_keep_attrs(listing);
    DirEntry entry;
    for (size_t index = 0; listing_get(listing, index, &entry, error); index++) {
        if (!entry.ino)
            return true;
        CopyItem item = {.copy = copy,
                         .local = arena_take(arena, g_build_filename(parent.local, entry.name, NULL)),
                         .remote = arena_take(arena, g_build_filename(parent.remote, entry.name, NULL)),
                         .dir = parent.attr.ino,
                         .attr = *listing_attr(listing, index)};
        g_autoptr(GError) cause = NULL;
        if (!name_check(bytes_of(entry.name), &cause) || !add(copy, &item, &cause))
            copy_fail(copy, item.remote, cause);
    }
    return false;
}

static bool get_tree(Copy *copy, const CopyItem *top, GError **error)
{
    if (!add(copy, top, error))
        return false;
    for (unsigned i = 0; i < copy->directories->len; i++)
        if (!add_children(copy, g_array_index(copy->directories, CopyItem, i), error))
            return false;
    copy_sort_by_pack(copy);
    copy_files(copy);
    for (unsigned i = copy->directories->len; i > 0; i--) {
        const CopyItem *item = &g_array_index(copy->directories, CopyItem, i - 1);
        /* The root of the federation is copied into a directory that stays the caller's. */
        if (item->attr.ino != ROOT_INO && !local_set_attrs(item->local, &item->attr, error))
            return false;
    }
    return true;
}

static bool get_view(Copy *copy, CopyItem *item, GError **error)
{
    g_autoptr(ViewResult) view = query_open(copy->client, item->remote, error);
    if (!view)
        return false;
    item->attr = view->attr;
    item->attr.mode |= S_IWUSR;
    copy_add_file(copy, item);
    return local_write(item, fill_from_view, view, error);
}

static bool run_get(Invocation *invocation, GError **error)
{
    const char *path = command_path(invocation, invocation->args[0], error);
    Client *client = path ? command_client(invocation, error) : NULL;
    if (!client)
        return false;
    g_auto(Copy) copy = {0};
    copy_init(&copy, invocation, get_file);
    const char *name = strrchr(path, '/') + 1;
    CopyItem item = {.copy = &copy, .local = invocation->args[1], .remote = path};
    if (g_str_equal(item.local, STANDARD_OUTPUT))
        invocation->json = false;
    else if (g_file_test(item.local, G_FILE_TEST_IS_DIR))
        item.local = arena_take(invocation->arena, g_build_filename(item.local, name, NULL));
    g_autoptr(GError) cause = NULL;
    if (names_resolve(client, path, &item.attr, &cause)) {
        bool exports = S_ISDIR(item.attr.mode) && item.local == invocation->args[1] &&
                       archive_is_named_mbtiles(item.local);
        return (exports ? mbtiles_export : get_tree)(&copy, &item, error) && copy_finish(&copy, error);
    }
    if (error_is(cause, ENOENT) && views_could_be(name))
        return get_view(&copy, &item, error) && copy_finish(&copy, error);
    return error_move(error, &cause);
}

const Command command_get = {
    "get",
    "PATH DEST",
    "Copy a file, a tree or a view out, with no mount",
    "Modes, times, symbolic links and holes are kept, and owners if run by root. "
    "DEST may be - for standard output.\n"
    "As with cp, the copy is not synced: run sync(1) on it before you remove the original.\n"
    "The tiles z/x/y.ext of a directory become one MBTiles file if DEST ends with .mbtiles.\n\n"
    "  atlasctl -f fed get /tiles/europe europe.mbtiles\n"
    "  atlasctl -f fed get /archive/2026 ./survey\n"
    "  atlasctl -f fed get /quakes/+geohash=9q.csv california.csv",
    .arguments = {2, 2},
    .run = run_get,
};
