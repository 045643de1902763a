/* An object's checksum: the same for equal bytes, however they are split into data and holes. Holes are not
 * read. A `throttle` may be NULL. */
#pragma once

#include "base/throttle.h"

#include <glib.h>
#include <stdbool.h>

/* Part of the stored format: see docs/formats.md. */
#define CHECKSUM_BLOCK_BYTES ((uint64_t)64 << 10)

enum {
    CHECKSUM_BYTES = 16
};

typedef struct {
    uint8_t bytes[CHECKSUM_BYTES];
} Checksum;

bool object_checksum(int fd, Throttle *throttle, Checksum *checksum, GError **error);

/* The one that an object made of just that range would have. */
bool object_checksum_range(int fd, uint64_t start, uint64_t size, Throttle *throttle, Checksum *checksum,
                           GError **error);

/* The one that an object of these bytes would have. */
Checksum checksum_bytes(const void *data, size_t size);

/* The same a stretch at a time. */
typedef struct Hasher Hasher;

Hasher *hasher_new(int fd, uint64_t start);
void hasher_free(Hasher *hasher);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Hasher, hasher_free)

/* Reads on up to `end`, which but for the last time is a whole number of blocks from the start. */
bool hasher_read(Hasher *hasher, uint64_t end, Throttle *throttle, GError **error);
Checksum hasher_finish(Hasher *hasher);
