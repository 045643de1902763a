/* Any bytes come back from a backup's compression, and as a backup they unpack or are refused. */
#include "base/compress.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(Fd) input = fuzz_file(data, size);
    g_auto(Fd) packed = fuzz_file("", 0);
    g_auto(Fd) unpacked = fuzz_file("", 0);
    g_autofree char *back = g_malloc(size + 1);
    g_assert_true(compress_file(input, packed, NULL) && decompress_file(packed, unpacked, NULL));
    g_assert_true(io_read_at(unpacked, back, size + 1, 0, NULL) == (ssize_t)size &&
                  memcmp(back, data, size) == 0);
    GError *error = NULL;
    fuzz_outcome(decompress_file(input, unpacked, &error), &error, EBADMSG, EBADMSG);
    return 0;
}
