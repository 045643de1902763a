/* Ranges of packs on distant sites, fetched for one file and kept for its neighbours. A pack never changes,
 * so none is ever stale. Thread-safe. */
#pragma once

#include "base/io.h"
#include "client/session/session.h"

typedef struct PackRangeCache PackRangeCache;

#define SPAN_MAX_BYTES (4 * MIB)

/* Of one replica. */
typedef struct {
    uint64_t pack;
    uint32_t site, tag;
    uint32_t start, end;
} PackSpan;

/* What does not fit in memory goes to a nameless file in `directory`, unless that is NULL. */
PackRangeCache *pack_range_cache_new(SiteTable *site_table, const char *directory);

/* Copies the bytes if they are here or on their way. */
bool pack_range_cache_copy(PackRangeCache *pack_ranges, const PackSpan *wanted, void *buffer);

/* The same, fetching `around` for them if need be. It may reach past the end of the pack. Fails with EIO. */
bool pack_range_cache_read(PackRangeCache *pack_ranges, const PackSpan *wanted, const PackSpan *around,
                           void *buffer, GError **error);

/* Starts fetching one that is not here. */
void pack_range_cache_prefetch(PackRangeCache *pack_ranges, const PackSpan *span);

/* What to fetch for a file that has no group: the more, the better that has paid in its pack. */
PackSpan pack_range_cache_window(PackRangeCache *pack_ranges, const PackSpan *file);

/* As small_file_cache_expire(). */
uint64_t pack_range_cache_expire(PackRangeCache *pack_ranges);
