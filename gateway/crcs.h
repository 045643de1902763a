/* Hadoop's checksums: a CRC for each chunk of bytes, and digests of those for blocks and files. */
#pragma once

#include "gateway/download.h"
#include "proto/hadoop.pb-c.h"

enum {
    CRC_BYTES = 4,
    CRC_CHUNK_BYTES = 512,
    MD5_BYTES = 16
};

/* How many bytes of CRCs there are for `size` of data. */
size_t crcs_size(Hadoop__ChecksumType type, size_t chunk_bytes, size_t size);

/* Writes that many to `crcs`. */
void crcs_compute(Hadoop__ChecksumType type, size_t chunk_bytes, const uint8_t *data, size_t size,
                  uint8_t *crcs);

typedef struct {
    uint8_t md5[MD5_BYTES]; /* of the chunks' CRC32Cs */
    uint8_t crc[CRC_BYTES]; /* the CRC32C of all the bytes */
    uint64_t chunks;
} BlockDigest;

bool crcs_digest_block(Download *download, uint64_t offset, uint64_t size, BlockDigest *digest,
                       GError **error);

/* The MD5 of its blocks' MD5s, as Hadoop's client would compute it. */
bool crcs_digest_file(Download *download, uint64_t block_bytes, uint8_t md5[MD5_BYTES], GError **error);
