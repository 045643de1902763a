/* Makes every checksum zero in the target that includes this, so that a mutated input reaches the code behind
 * them. These definitions take the place of libxxhash's when the target is linked. */
#pragma once

#include <glib.h>
#include <xxhash.h>

XXH64_hash_t XXH3_64bits(const void *data, size_t length)
{
    /* Reading the bytes lets AddressSanitizer see a length that is too great. */
    g_free(g_memdup2(data, length));
    return 0;
}

XXH64_hash_t XXH3_64bits_withSeed(const void *data, size_t len, XXH64_hash_t seed G_GNUC_UNUSED)
{
    return XXH3_64bits(data, len);
}
