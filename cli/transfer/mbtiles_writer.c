#include "cli/transfer/mbtiles.h"

#include "base/error.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <stdio.h>
#include <unistd.h>

#define SCHEMA                                                                                        \
    "PRAGMA application_id = 0x4d504258; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;" \
    "CREATE TABLE metadata(name TEXT, value TEXT); CREATE UNIQUE INDEX name ON metadata(name);"       \
    "CREATE TABLE tiles(zoom_level INTEGER, tile_column INTEGER, tile_row INTEGER, tile_data BLOB);"  \
    "CREATE UNIQUE INDEX tile_index ON tiles(zoom_level, tile_column, tile_row);"

struct MbtilesWriter {
    char *path, *temporary;
    Fd fd;
    GMutex lock;
    sqlite3 *db;
    sqlite3_stmt *add, *describe;
    char *format;
    uint32_t least_zoom, most_zoom;
    GeoBox bounds; /* of the tiles at the highest zoom */
};

static bool check(const MbtilesWriter *writer, int status, GError **error)
{
    return status == SQLITE_OK || status == SQLITE_DONE ||
           fail(error, status == SQLITE_FULL ? ENOSPC : EIO, "write %s: %s", writer->path,
                sqlite3_errstr(status));
}

void mbtiles_free(MbtilesWriter *writer)
{
    sqlite3_finalize(writer->add);
    sqlite3_finalize(writer->describe);
    sqlite3_close(writer->db);
    if (writer->fd >= 0)
        unlink(writer->temporary);
    fd_clear(&writer->fd);
    g_free(writer->path);
    g_free(writer->temporary);
    g_free(writer->format);
    g_free(writer);
}

MbtilesWriter *mbtiles_create(const char *path, GError **error)
{
    g_autoptr(MbtilesWriter) writer = g_new0(MbtilesWriter, 1);
    writer->path = g_canonicalize_filename(path, NULL);
    g_autofree char *directory = g_path_get_dirname(writer->path);
    writer->temporary = g_build_filename(directory, ".atlasctl-XXXXXX", NULL);
    writer->fd = g_mkstemp_full(writer->temporary, O_RDWR | O_CLOEXEC, DEFFILEMODE);
    writer->least_zoom = TILE_MAX_ZOOM;
    writer->bounds = GEO_BOX_EMPTY;
    bool made =
        (writer->fd >= 0 || fail_errno(error, "write in %s", directory)) &&
        check(writer, sqlite3_open_v2(writer->temporary, &writer->db, SQLITE_OPEN_READWRITE, NULL), error) &&
        check(writer, sqlite3_exec(writer->db, SCHEMA, NULL, NULL, NULL), error) &&
        check(writer,
              sqlite3_prepare_v2(writer->db, "INSERT OR IGNORE INTO tiles VALUES(?1, ?2, ?3, ?4)", -1,
                                 &writer->add, NULL),
              error) &&
        check(writer,
              sqlite3_prepare_v2(writer->db, "INSERT OR IGNORE INTO metadata VALUES(?1, ?2)", -1,
                                 &writer->describe, NULL),
              error);
    return made ? g_steal_pointer(&writer) : NULL;
}

static bool run(const MbtilesWriter *writer, sqlite3_stmt *statement, GError **error)
{
    int status = sqlite3_step(statement);
    sqlite3_reset(statement);
    return check(writer, status, error);
}

bool mbtiles_add(MbtilesWriter *writer, Tile tile, const char *ending, const void *data, size_t size,
                 GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&writer->lock);
    sqlite3_bind_int64(writer->add, 1, tile.z);
    sqlite3_bind_int64(writer->add, 2, tile.x);
    sqlite3_bind_int64(writer->add, 3, tile_flip(tile).y);
    if (!check(writer, sqlite3_bind_blob64(writer->add, 4, size ? data : "", size, SQLITE_STATIC), error) ||
        !run(writer, writer->add, error))
        return false;
    if (!sqlite3_changes(writer->db))
        return fail(error, EEXIST, "another file is the same tile, and an MBTiles file holds only one");
    const char *dot = strrchr(ending, '.');
    if (!writer->format && dot)
        writer->format = g_ascii_strdown(g_ascii_strcasecmp(dot, ".jpeg") == 0 ? "jpg" : dot + 1, -1);
    if (tile.z > writer->most_zoom)
        writer->bounds = GEO_BOX_EMPTY;
    writer->least_zoom = MIN(writer->least_zoom, tile.z);
    writer->most_zoom = MAX(writer->most_zoom, tile.z);
    if (tile.z == writer->most_zoom)
        geo_box_widen(&writer->bounds, tile_bounds(tile));
    return true;
}

bool mbtiles_describe(MbtilesWriter *writer, const char *name, const char *value, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&writer->lock);
    sqlite3_bind_text(writer->describe, 1, name, -1, SQLITE_STATIC);
    sqlite3_bind_text(writer->describe, 2, value, -1, SQLITE_STATIC);
    return run(writer, writer->describe, error);
}

static bool describe_numbers(MbtilesWriter *writer, const char *name, const double *numbers, size_t count,
                             GError **error)
{
    g_autoptr(GString) text = g_string_new(NULL);
    for (size_t i = 0; i < count; i++) {
        char number[G_ASCII_DTOSTR_BUF_SIZE];
        g_string_append_printf(text, "%s%s", i ? "," : "",
                               g_ascii_formatd(number, sizeof(number), "%.10g", numbers[i]));
    }
    return mbtiles_describe(writer, name, text->str, error);
}

bool mbtiles_finish(MbtilesWriter *writer, GError **error)
{
    const GeoBox *box = &writer->bounds;
    g_autofree char *directory = g_path_get_dirname(writer->path);
    if ((writer->format && !mbtiles_describe(writer, "format", writer->format, error)) ||
        !describe_numbers(writer, "minzoom", &(double){writer->least_zoom}, 1, error) ||
        !describe_numbers(writer, "maxzoom", &(double){writer->most_zoom}, 1, error) ||
        !describe_numbers(writer, "bounds", (const double[]){box->west, box->south, box->east, box->north}, 4,
                          error) ||
        !check(writer, sqlite3_exec(writer->db, "COMMIT", NULL, NULL, NULL), error))
        return false;
    if (fsync(writer->fd) != 0 || rename(writer->temporary, writer->path) != 0)
        return fail_errno(error, "write %s", writer->path);
    fd_clear(&writer->fd);
    return io_sync_directory(AT_FDCWD, directory, error);
}
