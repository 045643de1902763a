#include "dcm/block_hashes.h"

#include "base/io.h"
#include "dcm/object.h"

#include <xxhash.h>

uint32_t block_hashes_block_bytes(uint64_t size)
{
    uint64_t bytes = MAX_BLOCK_BYTES;
    while (bytes > MIN_BLOCK_BYTES && bytes * bytes > size)
        bytes /= 2;
    return (uint32_t)bytes;
}

/* Returns 0 if the block cannot be read whole. */
static uint64_t hash_block(int fd, uint64_t offset, uint32_t block_bytes)
{
    g_assert(block_bytes <= MAX_BLOCK_BYTES);
    g_autofree void *block = g_malloc(block_bytes);
    return io_read_at(fd, block, block_bytes, offset, NULL) == block_bytes ? XXH3_64bits(block, block_bytes)
                                                                           : 0;
}

void block_hashes_compute(Atlas__ExportRange *range, int fd, uint64_t offset)
{
    uint32_t block_bytes = range->block_bytes;
    uint64_t count = (range->end - range->start) / block_bytes;
    uint64_t end = offset + count * block_bytes;
    range->hashes = g_new0(uint64_t, count);
    range->n_hashes = 0;
    for (uint64_t start = offset, run_end = 0;
         object_next_run(fd, end, &start, &run_end, NULL) && start < run_end; start = run_end) {
        for (uint64_t i = (start - offset) / block_bytes; offset + i * block_bytes < run_end; i++) {
            range->hashes[i] = hash_block(fd, offset + i * block_bytes, block_bytes);
            range->n_hashes = range->hashes[i] ? i + 1 : range->n_hashes;
        }
    }
}

bool block_hashes_match(int fd, uint64_t offset, uint32_t block_bytes, uint64_t hash)
{
    return hash && hash_block(fd, offset, block_bytes) == hash;
}
