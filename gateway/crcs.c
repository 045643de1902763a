#include "gateway/crcs.h"

#include "base/io.h"

#include <isa-l/crc.h>

#define PIECE_BYTES (256 * KIB)

enum {
    FIRST_BUFFER_BYTES = 32
};

size_t crcs_size(Hadoop__ChecksumType type, size_t chunk_bytes, size_t size)
{
    return type == HADOOP__CHECKSUM_TYPE__NONE ? 0 : (size + chunk_bytes - 1) / chunk_bytes * CRC_BYTES;
}

static uint32_t crc32c(uint32_t crc, const uint8_t *data, size_t size)
{
    return ~crc32_iscsi((uint8_t *)data, (int)size, ~crc);
}

static void put_crc(uint8_t *to, uint32_t crc)
{
    memcpy(to, &(uint32_t){GUINT32_TO_BE(crc)}, CRC_BYTES);
}

void crcs_compute(Hadoop__ChecksumType type, size_t chunk_bytes, const uint8_t *data, size_t size,
                  uint8_t *crcs)
{
    for (size_t at = 0; type != HADOOP__CHECKSUM_TYPE__NONE && at < size;
         at += chunk_bytes, crcs += CRC_BYTES) {
        size_t length = MIN(chunk_bytes, size - at);
        put_crc(crcs, type == HADOOP__CHECKSUM_TYPE__CRC32C ? crc32c(0, data + at, length)
                                                            : crc32_gzip_refl(0, data + at, length));
    }
}

bool crcs_digest_block(Download *download, uint64_t offset, uint64_t size, BlockDigest *digest,
                       GError **error)
{
    g_autoptr(GChecksum) md5 = g_checksum_new(G_CHECKSUM_MD5);
    g_autofree uint8_t *piece = g_malloc(PIECE_BYTES);
    uint8_t crcs[PIECE_BYTES / CRC_CHUNK_BYTES * CRC_BYTES];
    uint32_t whole = 0;
    for (uint64_t at = 0; at < size; at += PIECE_BYTES) {
        size_t length = MIN(PIECE_BYTES, size - at);
        if (!download_read(download, piece, length, offset + at, error))
            return false;
        crcs_compute(HADOOP__CHECKSUM_TYPE__CRC32C, CRC_CHUNK_BYTES, piece, length, crcs);
        g_checksum_update(md5, crcs,
                          (gssize)crcs_size(HADOOP__CHECKSUM_TYPE__CRC32C, CRC_CHUNK_BYTES, length));
        whole = crc32c(whole, piece, length);
    }
    g_checksum_get_digest(md5, digest->md5, &(gsize){MD5_BYTES});
    put_crc(digest->crc, whole);
    digest->chunks = (size + CRC_CHUNK_BYTES - 1) / CRC_CHUNK_BYTES;
    return true;
}

bool crcs_digest_file(Download *download, uint64_t block_bytes, uint8_t md5[MD5_BYTES], GError **error)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_MD5);
    size_t used = 0;
    for (uint64_t at = 0; at < download->attr.size; at += block_bytes, used += MD5_BYTES) {
        BlockDigest block;
        if (!crcs_digest_block(download, at, MIN(block_bytes, download->attr.size - at), &block, error))
            return false;
        g_checksum_update(sum, block.md5, MD5_BYTES);
    }
    /* Hadoop gathers them in a buffer that doubles, and digests its unused end too. */
    for (; used < FIRST_BUFFER_BYTES || used & (used - 1); used += MD5_BYTES)
        g_checksum_update(sum, (const uint8_t[MD5_BYTES]){0}, MD5_BYTES);
    g_checksum_get_digest(sum, md5, &(gsize){MD5_BYTES});
    return true;
}
