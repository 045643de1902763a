/* MBTiles files: tiles in an SQLite database, with rows that count from the south. */
#pragma once

#include "cli/transfer/copy.h"
#include "geo/tiles.h"

/* The rows of its metadata are kept as the directory's extended attributes, each with this before its name.
 */
#define MBTILES_XATTR_PREFIX "user.mbtiles."

/* For archive_open(). */
bool mbtiles_list(Archive *archive, const char *path, bool tms, const Attr *fresh, GError **error);

/* `get` of a directory of tiles. The file appears only if every tile could be read. */
bool mbtiles_export(Copy *copy, const CopyItem *top, GError **error);
