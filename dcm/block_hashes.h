/* Hashes of the blocks of a file, by which two sites find the blocks that need not be sent.
 *
 * A hash is the XXH3-64 of a whole block. The hashes only save bytes: whether a copy is right is decided by
 * the checksum of the whole object. */
#pragma once

#include "proto/site.pb-c.h"

#include <stdbool.h>

#define MIN_BLOCK_BYTES ((uint32_t)4 << 10)
#define MAX_BLOCK_BYTES ((uint32_t)64 << 10)

/* The size of block for an object of `size` bytes. It grows with the square root, which balances the bytes of
 * the hashes against those sent along with a small change. */
uint32_t block_hashes_block_bytes(uint64_t size);

/* Gives `range`, whose `block_bytes` is set, the hashes of what `fd` has from `offset` on. A block that is a
 * hole or cannot be read gets 0, or no hash if no other follows. The caller frees them with g_free(). */
void block_hashes_compute(Atlas__ExportRange *range, int fd, uint64_t offset);

/* Whether `fd` has a block with this hash at `offset`. One that cannot be read does not match. */
bool block_hashes_match(int fd, uint64_t offset, uint32_t block_bytes, uint64_t hash);
