/* Replies that carry a file's bytes. Each takes over the download, and reads its first bytes at once: if they
 * cannot be read, it returns NULL. A later failure breaks the connection, so that a caller never takes part
 * of a file for all of it. */
#pragma once

#include "gateway/download.h"
#include "gateway/web/exchange.h"

Response *body_of_range(const Exchange *exchange, Download *download, uint64_t start, uint64_t length,
                        GError **error);

/* All of it, compressed as it is sent. */
Response *body_gzipped(const Exchange *exchange, Download *download, GError **error);

/* One that states a length and is never sent, as for HEAD. */
Response *body_unsent(uint64_t length);
