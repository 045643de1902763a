#include "dcm/checksum.h"

#include "base/error.h"
#include "base/io.h"
#include "dcm/object.h"

#include <sys/stat.h>
#include <xxhash.h>

struct Hasher {
    int fd;
    uint64_t start, end;
    XXH3_state_t *state;
};

Hasher *hasher_new(int fd, uint64_t start)
{
    Hasher *hasher = g_memdup2(&(Hasher){fd, start, start, XXH3_createState()}, sizeof(Hasher));
    XXH3_128bits_reset(hasher->state);
    return hasher;
}

void hasher_free(Hasher *hasher)
{
    XXH3_freeState(hasher->state);
    g_free(hasher);
}

static void hash_number(Hasher *hasher, uint64_t number)
{
    uint64_t encoded = GUINT64_TO_LE(number);
    XXH3_128bits_update(hasher->state, &encoded, sizeof(encoded));
}

static void hash_block(Hasher *hasher, uint64_t offset, const uint8_t *block, size_t size)
{
    if (size && (block[0] || memcmp(block, block + 1, size - 1) != 0)) {
        hash_number(hasher, offset - hasher->start);
        XXH3_128bits_update(hasher->state, block, size);
    }
}

bool hasher_read(Hasher *hasher, uint64_t end, Throttle *throttle, GError **error)
{
    g_assert((hasher->end - hasher->start) % CHECKSUM_BLOCK_BYTES == 0);
    g_autofree uint8_t *block = g_malloc(CHECKSUM_BLOCK_BYTES);
    for (uint64_t offset = hasher->end, run_end = offset; offset < end; offset += CHECKSUM_BLOCK_BYTES) {
        if (offset >= run_end && !object_next_run(hasher->fd, end, &offset, &run_end, error))
            return false;
        if (offset == end)
            break;
        offset -= (offset - hasher->start) % CHECKSUM_BLOCK_BYTES;
        ssize_t got = io_read_at(hasher->fd, block, MIN(CHECKSUM_BLOCK_BYTES, end - offset), offset, error);
        if (got < 0)
            return false;
        throttle_pass(throttle, (uint64_t)got);
        hash_block(hasher, offset, block, (size_t)got);
    }
    hasher->end = end;
    return true;
}

Checksum hasher_finish(Hasher *hasher)
{
    XXH128_canonical_t digest;
    Checksum checksum;
    hash_number(hasher, hasher->end - hasher->start);
    XXH128_canonicalFromHash(&digest, XXH3_128bits_digest(hasher->state));
    memcpy(checksum.bytes, digest.digest, CHECKSUM_BYTES);
    return checksum;
}

Checksum checksum_bytes(const void *data, size_t size)
{
    g_autoptr(Hasher) hasher = hasher_new(-1, 0);
    for (size_t offset = 0; offset < size; offset += CHECKSUM_BLOCK_BYTES)
        hash_block(hasher, offset, (const uint8_t *)data + offset, MIN(CHECKSUM_BLOCK_BYTES, size - offset));
    hasher->end = size;
    return hasher_finish(hasher);
}

bool object_checksum_range(int fd, uint64_t start, uint64_t size, Throttle *throttle, Checksum *checksum,
                           GError **error)
{
    g_autoptr(Hasher) hasher = hasher_new(fd, start);
    bool read = hasher_read(hasher, start + size, throttle, error);
    *checksum = hasher_finish(hasher);
    return read;
}

bool object_checksum(int fd, Throttle *throttle, Checksum *checksum, GError **error)
{
    struct stat info;
    return fstat(fd, &info) == 0
               ? object_checksum_range(fd, 0, (uint64_t)info.st_size, throttle, checksum, error)
               : fail_errno(error, "stat");
}
