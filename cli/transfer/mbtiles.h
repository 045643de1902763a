/* MBTiles files: tiles in an SQLite database, with rows that count from the south. */
#pragma once

#include "cli/transfer/archive.h"
#include "geo/tiles.h"

/* The rows of its metadata are kept as the directory's extended attributes, each with this before its name.
 */
#define MBTILES_XATTR_PREFIX "user.mbtiles."

/* For archive_open(). */
bool mbtiles_list(Archive *archive, const char *path, bool tms, const Attr *fresh, GError **error);

/* Writes a new one under a temporary name. Thread-safe. */
typedef struct MbtilesWriter MbtilesWriter;

MbtilesWriter *mbtiles_create(const char *path, GError **error);

/* Removes it unless it was finished. */
void mbtiles_free(MbtilesWriter *writer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(MbtilesWriter, mbtiles_free)

/* `ending` is that of its name, such as ".png". Fails with EEXIST for a place that has a tile. */
bool mbtiles_add(MbtilesWriter *writer, Tile tile, const char *ending, const void *data, size_t size,
                 GError **error);

/* The first value for a name counts. */
bool mbtiles_describe(MbtilesWriter *writer, const char *name, const char *value, GError **error);

/* Fills in the format, zooms and bounds where they are missing, syncs it and gives it its name. */
bool mbtiles_finish(MbtilesWriter *writer, GError **error);
