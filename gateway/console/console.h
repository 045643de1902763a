/* The web console: a page, and below api/ the JSON that it shows. It only reads.
 *
 * The page holds no data, so it is served without a token, and asks for one. Everything else is answered for
 * the request's visitor. docs/console.md lists the routes. */
#pragma once

#include "gateway/web/exchange.h"

/* As it is spelt in a URL. With its '+' escaped, as listings have it, it is a path of the federation. */
#define CONSOLE_PREFIX "/+console"

/* Admits and answers a request whose path is what follows the prefix. */
bool console_answer(Exchange *exchange, GError **error);
