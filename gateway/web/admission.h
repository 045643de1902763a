/* Who an HTTP request is made for.
 *
 * With a token, it is that token's user. With none, it is the guest if the gateway is public, and may only
 * read. A gateway with no tokens that is not public is on loopback: there it is the guest, or whoever WebHDFS
 * names. */
#pragma once

#include "gateway/web/exchange.h"

/* Sets the exchange's visitor. Fails with ENOKEY for want of a token, and with EACCES for a request that a
 * web page may have tricked a browser into. */
bool admission_check(Exchange *exchange, GError **error);

/* The request's origin, if pages from there may read the reply, or else NULL. None may read the console's. */
const char *admission_origin(const Exchange *exchange);

/* The token that came in the query, or NULL. */
const char *admission_query_token(Exchange *exchange);
