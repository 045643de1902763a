/* WebHDFS. An operation that carries bytes takes two requests, as its clients expect: the first is sent on to
 * the same URL with `data=true`. */
#pragma once

#include "gateway/web/exchange.h"

#define WEBHDFS_PREFIX "/webhdfs/v1"

/* Sets the exchange's answer, or else its upload. */
bool webhdfs_begin(Exchange *exchange, GError **error);

/* Sets the answer, once the upload has all of the body. */
bool webhdfs_finish(Exchange *exchange, GError **error);
