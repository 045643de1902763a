/* Bytes of objects on distant sites, kept by object and generation, so that none is ever stale. Thread-safe.
 *
 * The cache holds whole small files, and ranges of packs. Every byte in it is also on a site or in the
 * journal, so anything may be evicted. */
#pragma once

#include "base/io.h"
#include "client/types.h"

#define PACK_RANGE_MAX_BYTES (4 * MIB)

typedef struct ByteCache ByteCache;

/* A range of one replica of a pack. A pack never changes, so any replica has the same bytes. */
typedef struct {
    uint64_t pack;
    uint32_t site, tag;
    uint32_t start, end;
} PackRange;

/* Hands the bytes of the range to `sink`, in order. They may end early, with the pack. */
typedef bool (*PackFetcher)(void *context, const PackRange *range, ByteSink sink, void *sink_context,
                            GError **error);

/* Ranges that do not fit in memory go to a nameless file in `directory`, unless that is NULL. */
ByteCache *byte_cache_new(const char *directory, PackFetcher fetch, void *context);

/* Frees the memory of what has been idle. Returns a number that differs after any use or eviction. */
uint64_t byte_cache_expire(ByteCache *cache);

/* Small files. */

void byte_cache_put(ByteCache *cache, const Location *location, GBytes *bytes);

/* A new reference, or NULL. */
GBytes *byte_cache_get(ByteCache *cache, const Location *location);

/* Ranges of packs. */

/* Copies the bytes if they are here or on their way. */
bool byte_cache_copy(ByteCache *cache, const PackRange *wanted, void *buffer);

/* The same, but if they are neither it fetches `around`, which contains them. */
bool byte_cache_read(ByteCache *cache, const PackRange *wanted, const PackRange *around, void *buffer,
                     GError **error);

/* Starts fetching a range that is not here, unless too many are on their way. */
void byte_cache_prefetch(ByteCache *cache, const PackRange *range);

/* The range to fetch around a file. It grows while the earlier ones of its pack are being read from. */
PackRange byte_cache_window(ByteCache *cache, const PackRange *file);
