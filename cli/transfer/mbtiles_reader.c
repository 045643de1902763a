#include "cli/transfer/mbtiles.h"

#include "base/error.h"
#include "cli/output.h"

#include <sqlite3.h>

#define MAX_TILE_BYTES (256 << 20)
#define MAX_VALUE_BYTES (64 * KIB)
#define MAX_METADATA_BYTES (512 * KIB)

enum {
    MAX_METADATA_ROWS = 128,
    MAX_KEY_BYTES = 200,
    MAX_ENDING_BYTES = 8,
    /* `tiles` may be a view, and so any program. Each of its rows takes some dozens of steps, and some bytes.
     */
    STEPS_PER_CHECK = 1000,
    STEPS_PER_BYTE = 20,
    FREE_CHECKS = 1000
};

G_DEFINE_AUTOPTR_CLEANUP_FUNC(sqlite3, sqlite3_close_v2)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(sqlite3_stmt, sqlite3_finalize)

typedef struct {
    Archive *archive;
    sqlite3 *db;
    int64_t checks_left;
    const char *ending; /* NULL to tell it from the first tile's bytes */
    bool xyz;           /* against the standard, its rows count from the north */
} Reading;

static int is_endless(void *reading)
{
    return --((Reading *)reading)->checks_left < 0;
}

static bool fail_reading(const Reading *reading, GError **error)
{
    return fail(error, EBADMSG, "it is not an MBTiles file, or is damaged: %s",
                reading->checks_left < 0 ? "its view of the tiles does not end"
                                         : sqlite3_errmsg(reading->db));
}

static sqlite3_stmt *prepare(const Reading *reading, const char *sql)
{
    sqlite3_stmt *statement = NULL;
    sqlite3_prepare_v2(reading->db, sql, -1, &statement, NULL);
    return statement;
}

static const char *ending_for(const char *format, Arena *arena)
{
    const char *slash = strrchr(format, '/');
    char *ending = g_strstrip(arena_take(arena, g_ascii_strdown(slash ? slash + 1 : format, -1)));
    if (g_str_has_prefix(ending, "png"))
        return "png";
    if (g_str_has_prefix(ending, "jp") && !g_str_equal(ending, "jp2"))
        return "jpg";
    size_t length = strspn(ending, G_CSET_a_2_z G_CSET_DIGITS);
    return length && length <= MAX_ENDING_BYTES && !ending[length] ? ending : NULL;
}

static const char *guess_ending(const uint8_t *data, size_t size)
{
    static const struct {
        const char *magic, *ending;
    } kinds[] = {{"\x89PNG", "png"},  {"\xff\xd8\xff", "jpg"}, {"RIFF", "webp"}, {"GIF8", "gif"},
                 {"\x1f\x8b", "pbf"}, {"\x1a", "pbf"},         {"{", "json"}};
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        if (size >= strlen(kinds[i].magic) && memcmp(data, kinds[i].magic, strlen(kinds[i].magic)) == 0)
            return kinds[i].ending;
    return NULL;
}

static bool read_metadata(Reading *reading, GError **error)
{
    Arena *arena = reading->archive->arena;
    g_autoptr(sqlite3_stmt) rows =
        prepare(reading, "SELECT name, value FROM metadata WHERE name <> '' AND value IS NOT NULL");
    int status = SQLITE_DONE;
    for (size_t bytes = 0; rows && (status = sqlite3_step(rows)) == SQLITE_ROW;) {
        const char *name = (const char *)sqlite3_column_text(rows, 0);
        const char *value = (const char *)sqlite3_column_text(rows, 1);
        if (!name || !value)
            continue;
        if (g_ascii_strcasecmp(name, "format") == 0)
            reading->ending = ending_for(value, arena);
        if (g_ascii_strcasecmp(name, "scheme") == 0) {
            reading->xyz = g_ascii_strcasecmp(value, "xyz") == 0;
        } else if (strlen(name) > MAX_KEY_BYTES ||
                   strlen(value) > MIN(MAX_VALUE_BYTES, MAX_METADATA_BYTES - bytes) ||
                   reading->archive->xattrs->len == MAX_METADATA_ROWS) {
            output_note("the metadata '%.*s' is too much to keep, and is left out", MAX_KEY_BYTES, name);
        } else {
            Atlas__Xattr *xattr = MESSAGE_NEW(arena, xattr);
            xattr->name = bytes_of(arena_take(arena, g_strconcat(MBTILES_XATTR_PREFIX, name, NULL)));
            xattr->value = bytes_of(arena_text(arena, value));
            g_ptr_array_add(reading->archive->xattrs, xattr);
            bytes += xattr->value.len;
        }
    }
    return status == SQLITE_DONE || fail_reading(reading, error);
}

/* Some writers leave numbers as text. */
static bool read_place(sqlite3_stmt *row, Tile *tile, GError **error)
{
    uint32_t *const numbers[] = {&tile->z, &tile->x, &tile->y};
    const char *texts[G_N_ELEMENTS(numbers)];
    bool sound = true;
    for (int i = 0; i < (int)G_N_ELEMENTS(numbers); i++) {
        texts[i] = (const char *)sqlite3_column_text(row, i);
        texts[i] = texts[i] ? texts[i] : "NULL";
        char *end = NULL;
        double number = g_ascii_strtod(texts[i], &end);
        sound &=
            end != texts[i] && !*end && number >= 0 && number < 1 << TILE_MAX_ZOOM && number == floor(number);
        *numbers[i] = sound ? (uint32_t)number : 0;
    }
    return (sound && tile->z <= TILE_MAX_ZOOM && !((tile->x | tile->y) >> tile->z)) ||
           fail(error, EBADMSG, "no map has a tile at zoom %.20s, column %.20s and row %.20s", texts[0],
                texts[1], texts[2]);
}

static bool take_tile(Reading *reading, sqlite3_stmt *row, bool tms, const Attr *fresh, GError **error)
{
    Tile tile = {0};
    if (!read_place(row, &tile, error))
        return false;
    const uint8_t *data = sqlite3_column_blob(row, 3);
    ArchiveEntry entry = {.mode = fresh->mode,
                          .uid = fresh->uid,
                          .gid = fresh->gid,
                          .size = (uint64_t)sqlite3_column_bytes(row, 3),
                          .mtime_ns = fresh->mtime_ns};
    reading->ending = reading->ending ? reading->ending : guess_ending(data, entry.size);
    if (!reading->ending)
        return fail(error, EBADMSG, "its metadata has no format, and its first tile is of no known kind");
    g_autofree char *path = g_strdup_printf(
        "%u/%u/%u.%s", tile.z, tile.x, (tms == reading->xyz ? tile_flip(tile) : tile).y, reading->ending);
    entry.path = path;
    if (archive_find(reading->archive, path))
        return fail(error, EBADMSG, "it has two tiles at zoom %u, column %u and row %u", tile.z, tile.x,
                    tile.y);
    return archive_make_room(reading->archive, &entry, error) &&
           (io_write_at(entry.fd, data, entry.size, entry.offset, error) ||
            fail_prefix(error, "%s", g_get_tmp_dir())) &&
           archive_add(reading->archive, entry, error);
}

bool mbtiles_list(Archive *archive, const char *path, bool tms, const Attr *fresh, GError **error)
{
    struct stat info = {0};
    fstat(archive->source, &info);
    g_autofree char *absolute =
        g_str_equal(path, "-") ? g_strdup("/dev/stdin") : g_canonicalize_filename(path, NULL);
    g_autoptr(sqlite3) db = NULL;
    int status = sqlite3_open_v2(absolute, &db, SQLITE_OPEN_READONLY, NULL);
    Reading reading = {archive, db,
                       .checks_left = FREE_CHECKS + info.st_size / STEPS_PER_CHECK * STEPS_PER_BYTE};
    if (status != SQLITE_OK)
        return fail_reading(&reading, error);
    sqlite3_db_config(db, SQLITE_DBCONFIG_DEFENSIVE, 1, NULL);
    sqlite3_db_config(db, SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0, NULL);
    sqlite3_limit(db, SQLITE_LIMIT_LENGTH, MAX_TILE_BYTES);
    sqlite3_progress_handler(db, STEPS_PER_CHECK, is_endless, &reading);
    g_autoptr(sqlite3_stmt) rows =
        prepare(&reading, "SELECT zoom_level, tile_column, tile_row, tile_data FROM tiles");
    if (!rows)
        return fail_reading(&reading, error);
    if (!read_metadata(&reading, error))
        return false;
    while ((status = sqlite3_step(rows)) == SQLITE_ROW)
        if (!take_tile(&reading, rows, tms, fresh, error))
            return false;
    if (status != SQLITE_DONE)
        return fail_reading(&reading, error);
    g_autoptr(sqlite3_stmt) grids = prepare(&reading, "SELECT 1 FROM grids");
    if (grids && sqlite3_step(grids) == SQLITE_ROW)
        output_note("%s also has UTFGrids, which are left out", path);
    return true;
}
