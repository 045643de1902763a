/* The console's page and what that loads: the files of page/, which are part of the program, and Leaflet,
 * which is read from where it is installed. */
#pragma once

#include "gateway/web/exchange.h"

/* For a path below the console's prefix. Fails with ENOENT, which for Leaflet says what to install. */
bool assets_answer(Exchange *exchange, GError **error);
