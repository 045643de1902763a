/* TileJSON 3.0.0 for a directory with layout=tiles, from its names and from what an MBTiles file said of it.
 */
#pragma once

#include "gateway/web/exchange.h"

#define TILEJSON_NAME "tiles.json"

/* For a path that ends with that name. Fails with ENOENT if its directory has no tiles. */
bool tilejson_answer(Exchange *exchange, GError **error);
