/* `get` of a directory of tiles into an MBTiles file. */
#pragma once

#include "cli/transfer/copy.h"

/* The file appears only if every tile could be read. */
bool mbtiles_export(Copy *copy, const CopyItem *top, GError **error);
