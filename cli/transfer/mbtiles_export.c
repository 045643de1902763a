#include "cli/transfer/mbtiles.h"

#include "base/error.h"
#include "base/locks.h"
#include "cli/output.h"
#include "client/file/files.h"
#include "client/namespace/packs.h"
#include "client/namespace/xattrs.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <stdio.h>
#include <unistd.h>

#define MAX_TILE_BYTES (256 * MIB)

#define SCHEMA                                                                                        \
    "PRAGMA application_id = 0x4d504258; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;" \
    "CREATE TABLE metadata(name TEXT, value TEXT); CREATE UNIQUE INDEX name ON metadata(name);"       \
    "CREATE TABLE tiles(zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER, tile_data BLOB);"  \
    "CREATE UNIQUE INDEX tile_index ON tiles(zoom_level, tile_column, tile_row);"

enum {
    TILE_DEPTH = 3
};

/* A new MBTiles file, which is written under a temporary name. */
typedef struct {
    bool tms;        /* the directory's rows count from the south */
    uint64_t others; /* names that are no tile's */
    const char *first_other;
    char *path, *temporary;
    Fd fd;
    GMutex lock; /* for the rest, while tiles are added */
    sqlite3 *db;
    sqlite3_stmt *add, *describe;
    char *format;
    uint32_t least_zoom, most_zoom;
    GeoBox bounds; /* of the tiles at the highest zoom */
} Export;

static bool check(const Export *export, int status, GError **error)
{
    return status == SQLITE_OK || status == SQLITE_DONE ||
           fail(error, status == SQLITE_FULL ? ENOSPC : EIO, "write %s: %s", export->path,
                sqlite3_errstr(status));
}

/* Removes the file unless it was finished. */
static void export_clear(Export *export)
{
    sqlite3_finalize(export->add);
    sqlite3_finalize(export->describe);
    sqlite3_close(export->db);
    if (export->fd >= 0)
        unlink(export->temporary);
    fd_clear(&export->fd);
    g_free(export->path);
    g_free(export->temporary);
    g_free(export->format);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Export, export_clear)

static bool prepare(const Export *export, const char *sql, sqlite3_stmt **statement, GError **error)
{
    return check(export, sqlite3_prepare_v2(export->db, sql, -1, statement, NULL), error);
}

static bool create(Export *export, const char *path, GError **error)
{
    export->path = g_canonicalize_filename(path, NULL);
    g_autofree char *directory = g_path_get_dirname(export->path);
    export->temporary = g_build_filename(directory, ".atlasctl-XXXXXX", NULL);
    export->fd = g_mkstemp_full(export->temporary, O_RDWR | O_CLOEXEC, DEFFILEMODE);
    if (export->fd < 0)
        return fail_errno(error, "write in %s", directory);
    return check(export, sqlite3_open_v2(export->temporary, &export->db, SQLITE_OPEN_READWRITE, NULL),
                 error) &&
           check(export, sqlite3_exec(export->db, SCHEMA, NULL, NULL, NULL), error) &&
           prepare(export, "INSERT OR IGNORE INTO tiles VALUES(?1, ?2, ?3, ?4)", &export->add, error) &&
           prepare(export, "INSERT OR IGNORE INTO metadata VALUES(?1, ?2)", &export->describe, error);
}

static bool run(const Export *export, sqlite3_stmt *statement, GError **error)
{
    int status = sqlite3_step(statement);
    sqlite3_reset(statement);
    return check(export, status, error);
}

/* `ending` is that of its name, such as ".png". Fails with EEXIST for a place that has a tile. Thread-safe.
 */
static bool add_tile(Export *export, Tile tile, const char *ending, const void *data, size_t size,
                     GError **error)
{
    LOCK(export);
    sqlite3_bind_int64(export->add, 1, tile.z);
    sqlite3_bind_int64(export->add, 2, tile.x);
    sqlite3_bind_int64(export->add, 3, tile_flip(tile).y);
    if (!check(export, sqlite3_bind_blob64(export->add, 4, size ? data : "", size, SQLITE_STATIC), error) ||
        !run(export, export->add, error))
        return false;
    if (!sqlite3_changes(export->db))
        return fail(error, EEXIST, "another file is the same tile, and an MBTiles file holds only one");
    const char *dot = strrchr(ending, '.');
    if (!export->format && dot)
        export->format = g_ascii_strdown(g_ascii_strcasecmp(dot, ".jpeg") == 0 ? "jpg" : dot + 1, -1);
    if (tile.z > export->most_zoom)
        export->bounds = GEO_BOX_EMPTY;
    export->least_zoom = MIN(export->least_zoom, tile.z);
    export->most_zoom = MAX(export->most_zoom, tile.z);
    if (tile.z == export->most_zoom)
        geo_box_widen(&export->bounds, tile_bounds(tile));
    return true;
}

/* The first value for a name counts. */
static bool describe(Export *export, const char *name, const char *value, GError **error)
{
    sqlite3_bind_text(export->describe, 1, name, -1, SQLITE_STATIC);
    sqlite3_bind_text(export->describe, 2, value, -1, SQLITE_STATIC);
    return run(export, export->describe, error);
}

static bool describe_numbers(Export *export, const char *name, const double *numbers, size_t count,
                             GError **error)
{
    g_autoptr(GString) text = g_string_new(NULL);
    for (size_t i = 0; i < count; i++) {
        char number[G_ASCII_DTOSTR_BUF_SIZE];
        g_string_append_printf(text, "%s%s", i ? "," : "",
                               g_ascii_formatd(number, sizeof(number), "%.10g", numbers[i]));
    }
    return describe(export, name, text->str, error);
}

/* Fills in the format, zooms and bounds where they are missing, syncs the file and gives it its name. */
static bool finish(Export *export, GError **error)
{
    const GeoBox *box = &export->bounds;
    g_autofree char *directory = g_path_get_dirname(export->path);
    if ((export->format && !describe(export, "format", export->format, error)) ||
        !describe_numbers(export, "minzoom", &(double){export->least_zoom}, 1, error) ||
        !describe_numbers(export, "maxzoom", &(double){export->most_zoom}, 1, error) ||
        !describe_numbers(export, "bounds", (const double[]){box->west, box->south, box->east, box->north}, 4,
                          error) ||
        !check(export, sqlite3_exec(export->db, "COMMIT", NULL, NULL, NULL), error))
        return false;
    if (fsync(export->fd) != 0 || rename(export->temporary, export->path) != 0)
        return fail_errno(error, "write %s", export->path);
    fd_clear(&export->fd);
    return io_sync_directory(AT_FDCWD, directory, error);
}

static bool export_tile(CopyItem *item, GError **error)
{
    Export *export = item->copy->context;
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
    return add_tile(export, export->tms ? tile_flip(tile) : tile, strrchr(item->remote, '/'), data,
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

static bool list_tiles(Copy *copy, const CopyItem *dir, unsigned depth, GError **error)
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
            if (!list_tiles(copy, &item, depth + 1, error))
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

static bool add_metadata(Copy *copy, const CopyItem *top, Export *export, GError **error)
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
        if (!bytes || !describe(export, names + at + strlen(MBTILES_XATTR_PREFIX), value, error))
            return false;
    }
    g_autofree char *name = g_filename_display_basename(top->remote);
    return list && describe(export, "name", name, error);
}

bool mbtiles_export(Copy *copy, const CopyItem *top, GError **error)
{
    Policy policy;
    if (!command_fetch_policy(copy->invocation, top->remote, &policy, error))
        return false;
    g_auto(Export) export = {
        .tms = policy_is_tms(&policy), .fd = -1, .least_zoom = TILE_MAX_ZOOM, .bounds = GEO_BOX_EMPTY};
    copy->context = &export;
    copy->copy_file = export_tile;
    if (!list_tiles(copy, top, 1, error))
        return false;
    if (!copy->files->len)
        return fail(error, ENOENT, "%s has no tiles named z/x/y.ext", top->remote);
    if (export.others)
        output_note("%s is not a tile, and is left out with %" G_GUINT64_FORMAT " more such",
                    export.first_other, export.others - 1);
    if (!create(&export, top->local, error) || !add_metadata(copy, top, &export, error))
        return false;
    copy_sort_by_pack(copy);
    copy_files(copy);
    return copy->failures || finish(&export, error);
}
