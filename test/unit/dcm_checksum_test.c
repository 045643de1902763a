/* An object's checksum depends on its bytes, and on nothing else. */
#include "base/io.h"
#include "dcm/checksum.h"
#include "dcm/object.h"

#include <sys/mman.h>
#include <unistd.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    PAGE_BYTES = 4096,
    BLOCK_BYTES = 65536,
    MAX_BYTES = 8 * BLOCK_BYTES,
    ROUNDS = 200
};

/* With `sparse`, each page of zeros is a hole. */
static Checksum checksum_of(const uint8_t *data, size_t size, bool sparse)
{
    static const uint8_t zeros[PAGE_BYTES];
    g_auto(Fd) fd = memfd_create("object", MFD_CLOEXEC);
    assert_int_equal(ftruncate(fd, (off_t)size), 0);
    for (size_t offset = 0; offset < size; offset += PAGE_BYTES) {
        size_t length = MIN(PAGE_BYTES, size - offset);
        if (!sparse || memcmp(data + offset, zeros, length) != 0)
            assert_true(io_write_at(fd, data + offset, length, offset, NULL));
    }
    Checksum checksum;
    assert_true(object_checksum(fd, NULL, &checksum, NULL));
    return checksum;
}

static bool has_checksum(const uint8_t *data, size_t size, Checksum expected)
{
    bool dense = memcmp(checksum_of(data, size, false).bytes, expected.bytes, CHECKSUM_BYTES) == 0;
    bool sparse = memcmp(checksum_of(data, size, true).bytes, expected.bytes, CHECKSUM_BYTES) == 0;
    assert_int_equal(dense, sparse);
    return dense;
}

static void test_holes_do_not_count_and_every_bit_does(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        g_autofree uint8_t *data = g_malloc0(MAX_BYTES + 1);
        int size =
            round % 4 ? g_rand_int_range(random, 1, MAX_BYTES) : g_rand_int_range(random, 1, 9) * BLOCK_BYTES;
        for (int runs = g_rand_int_range(random, 0, 5); runs > 0; runs--) {
            int start = g_rand_int_range(random, 0, size);
            int length = g_rand_int_range(random, 1, 2 * BLOCK_BYTES);
            memset(data + start, g_rand_int_range(random, 1, 256), (size_t)MIN(length, size - start));
        }
        Checksum checksum = checksum_of(data, (size_t)size, false);
        assert_true(has_checksum(data, (size_t)size, checksum));
        assert_false(has_checksum(data, (size_t)size + 1, checksum));
        assert_false(has_checksum(data, (size_t)size - 1, checksum));
        int at = round % 5 ? g_rand_int_range(random, 0, size) : size - 1;
        data[at] ^= (uint8_t)(1U << g_rand_int_range(random, 0, 8));
        assert_false(has_checksum(data, (size_t)size, checksum));
    }
}

static void test_the_place_of_data_among_holes_counts(void **state G_GNUC_UNUSED)
{
    g_autofree uint8_t *data = g_malloc0(MAX_BYTES + BLOCK_BYTES);
    data[BLOCK_BYTES] = 1;
    assert_false(has_checksum(data + BLOCK_BYTES, MAX_BYTES, checksum_of(data, MAX_BYTES, true)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_holes_do_not_count_and_every_bit_does),
        cmocka_unit_test(test_the_place_of_data_among_holes_counts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
