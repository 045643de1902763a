/* Plain HTTP: a file or a view as its bytes, a directory as JSON, and TileJSON for a directory of tiles. */
#pragma once

#include "gateway/web/exchange.h"

#define TILEJSON_NAME "tiles.json"

bool pages_answer(Exchange *exchange, GError **error);

/* Answers if that can be done without waiting, and says whether it did. */
bool pages_answer_at_once(Exchange *exchange);

/* For a path that ends with TILEJSON_NAME. Fails with ENOENT if its directory has no tiles. */
bool tilejson_answer(Exchange *exchange, GError **error);
