#include "proto/ledger.h"

#include <xxhash.h>

uint64_t ledger_checksum(const void *data, size_t size)
{
    return XXH3_64bits(data, size) | 1;
}

uint64_t ledger_digest(const Atlas__Holding *holding)
{
    const uint64_t numbers[] = {GUINT64_TO_LE(holding->scope), GUINT64_TO_LE(holding->object)};
    return XXH3_64bits_withSeed(holding->path.data, holding->path.len, XXH3_64bits(numbers, sizeof numbers));
}
