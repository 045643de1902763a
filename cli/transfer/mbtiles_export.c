#include "cli/transfer/mbtiles_export.h"

#include "base/error.h"
#include "cli/output.h"
#include "cli/transfer/mbtiles.h"
#include "client/file/files.h"
#include "client/namespace/packs.h"
#include "client/namespace/xattrs.h"

#include <fcntl.h>

#define MAX_TILE_BYTES (256 * MIB)

enum {
    TILE_DEPTH = 3
};

typedef struct {
    MbtilesWriter *writer;
    bool tms;
    uint64_t others; /* names that are no tile's */
    const char *first_other;
} Export;

static bool export_tile(CopyItem *item, GError **error)
{
    const Export *export = item->copy->context;
    if (item->attr.size > MAX_TILE_BYTES)
        return fail(error, EFBIG, "a tile may have at most %d MiB", (int)(MAX_TILE_BYTES / MIB));
    g_autofree char *data = g_malloc(item->attr.size + 1);
    if (!packs_read(item->copy->client, &item->attr, data)) {
        g_autoptr(File) file = file_open(item->copy->client, item->attr.ino, O_RDONLY, error);
        ssize_t size = file ? file_read(file, data, item->attr.size + 1, 0, error) : -1;
        if (size != (ssize_t)item->attr.size)
            return size >= 0 && fail(error, EAGAIN, "it is being written");
    }
    Tile tile = {0};
    tile_parse_path(item->remote, &tile);
    copy_count(item->copy, item->attr.size);
    return mbtiles_add(export->writer, export->tms ? tile_flip(tile) : tile, strrchr(item->remote, '/'), data,
                       item->attr.size, error);
}

/* Tile caches link the tiles that are all of one colour to a single file. */
static bool follow_link(Client *client, CopyItem *item, GError **error)
{
    g_autofree char *target = names_read_link(client, item->attr.ino, error);
    g_autofree char *directory = g_path_get_dirname(item->remote);
    g_autofree char *path = target ? g_canonicalize_filename(target, directory) : NULL;
    return path &&
           (*target != '/' || fail(error, EXDEV, "it is a link to %s, outside the federation", target)) &&
           names_resolve(client, path, &item->attr, error) &&
           (S_ISREG(item->attr.mode) ||
            fail(error, EINVAL, "it is a link to %s, which is no regular file", target));
}

static bool add_tiles(Copy *copy, const CopyItem *dir, unsigned depth, GError **error)
{
    Export *export = copy->context;
    g_autoptr(Listing) listing = listing_new(copy->client, dir->attr.ino);
    listing_keep_attrs(listing);
    DirEntry entry;
    for (size_t index = 0; listing_get(listing, index, &entry, error); index++) {
        if (!entry.ino)
            return true;
        CopyItem item = {
            .copy = copy,
            .remote = arena_take(copy->invocation->arena, g_build_filename(dir->remote, entry.name, NULL)),
            .attr = *listing_attr(listing, index)};
        if (depth < TILE_DEPTH && S_ISDIR(entry.type) && tile_parse_number(entry.name, &(uint32_t){0})) {
            if (!add_tiles(copy, &item, depth + 1, error))
                return false;
        } else if (depth == TILE_DEPTH && (S_ISREG(entry.type) || S_ISLNK(entry.type)) &&
                   tile_parse_path(item.remote, &(Tile){0})) {
            if (S_ISLNK(entry.type) && !follow_link(copy->client, &item, error))
                return fail_prefix(error, "%s", item.remote);
            copy_add_file(copy, &item);
        } else if (!export->others++) {
            export->first_other = item.remote;
        }
    }
    return false;
}

static bool add_metadata(Copy *copy, const CopyItem *top, MbtilesWriter *writer, GError **error)
{
    g_autoptr(GBytes) list = xattrs_list(copy->client, top->attr.ino, false, error);
    size_t size = 0;
    const char *names = list ? g_bytes_get_data(list, &size) : NULL;
    for (size_t at = 0; at < size; at += strlen(names + at) + 1) {
        if (!g_str_has_prefix(names + at, MBTILES_XATTR_PREFIX))
            continue;
        g_autoptr(GBytes) bytes = xattrs_get(copy->client, top->attr.ino, names + at, error);
        g_autofree char *value = bytes && g_bytes_get_size(bytes)
                                     ? g_strndup(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes))
                                     : g_strdup("");
        if (!bytes || !mbtiles_describe(writer, names + at + strlen(MBTILES_XATTR_PREFIX), value, error))
            return false;
    }
    g_autofree char *name = g_filename_display_basename(top->remote);
    return list && mbtiles_describe(writer, "name", name, error);
}

bool mbtiles_export(Copy *copy, const CopyItem *top, GError **error)
{
    Policy policy;
    if (!command_fetch_policy(copy->invocation, top->remote, &policy, error))
        return false;
    Export export = {.tms = policy_is_tms(&policy)};
    copy->context = &export;
    copy->copy_file = export_tile;
    if (!add_tiles(copy, top, 1, error))
        return false;
    if (!copy->files->len)
        return fail(error, ENOENT, "%s has no tiles named z/x/y.ext", top->remote);
    if (export.others)
        output_note("%s is not a tile, and is left out with %" G_GUINT64_FORMAT " more such",
                    export.first_other, export.others - 1);
    g_autoptr(MbtilesWriter) writer = export.writer = mbtiles_create(top->local, error);
    if (!writer || !add_metadata(copy, top, writer, error))
        return false;
    copy_sort_by_pack(copy);
    copy_files(copy);
    return copy->failures || mbtiles_finish(writer, error);
}
