/* Fetching a small file from a distant site together with the files that follow it in its directory, since
 * those are likely to be read next. They all go to the byte cache. Thread-safe. */
#pragma once

#include "client/readcache/byte_cache.h"

#define SMALL_FILE_MAX_BYTES (256 * KIB)

typedef struct SmallFileFetcher SmallFileFetcher;

SmallFileFetcher *small_file_fetcher_new(void);

/* As byte_cache_get(). The more of these calls hit, the more neighbours are fetched. */
GBytes *small_file_get(Client *client, const Location *location);

/* The same, but fetches the file if it is not there. Returns NULL with no error if the object is
 * not as `attr` says. */
GBytes *small_file_fetch(Client *client, const Attr *attr, GError **error);
