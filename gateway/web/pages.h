/* Plain HTTP: a file or a view as its bytes, a directory as JSON, and TileJSON for a directory of tiles. */
#pragma once

#include "gateway/web/exchange.h"

bool pages_answer(Exchange *exchange, GError **error);

/* Answers if that can be done without waiting, and says whether it did. */
bool pages_answer_at_once(Exchange *exchange);
