/* Small files and ranges of packs in the byte cache, with a pack that is computed instead of fetched. */
#include "base/budget.h"
#include "client/readcache/byte_cache.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define PACK_BYTES ((uint32_t)(100 * MIB))
#define RANGE_BYTES ((uint32_t)MIB)

/* A cache lasts as long as its process, so the tests share one, and each has objects of its own. */
static ByteCache *cache;
static unsigned fetches;
static bool site_is_down;

static uint8_t byte_at(uint32_t offset)
{
    return (uint8_t)(offset % 251);
}

static bool fetch(void *context G_GNUC_UNUSED, const PackRange *range, ByteSink sink, void *sink_context,
                  GError **error)
{
    fetches++;
    uint32_t size = MIN(range->end, PACK_BYTES) - range->start;
    g_autofree uint8_t *data = g_malloc(size);
    for (uint32_t i = 0; i < size; i++)
        data[i] = byte_at(range->start + i);
    if (!sink(data, size / 2, sink_context, error))
        return false;
    if (site_is_down)
        g_set_error_literal(error, G_FILE_ERROR, G_FILE_ERROR_IO, "the site is down");
    return !site_is_down && sink(data + size / 2, size - size / 2, sink_context, error);
}

/* Reads one byte, with the range that starts at `start`. */
static bool read_byte(uint64_t pack, uint32_t start, uint32_t within)
{
    PackRange wanted = {pack, .start = start + within, .end = start + within + 1};
    uint8_t byte = 0;
    if (!byte_cache_read(cache, &wanted, &(PackRange){pack, .start = start, .end = start + RANGE_BYTES},
                         &byte, NULL))
        return false;
    assert_int_equal(byte, byte_at(wanted.start));
    return true;
}

static bool has_file(uint64_t object, uint64_t generation)
{
    g_autoptr(GBytes) bytes = byte_cache_get(cache, &(Location){.object = object, .generation = generation});
    return bytes;
}

static void put_file(uint64_t object, uint64_t generation, size_t size)
{
    g_autoptr(GBytes) bytes = g_bytes_new_take(g_malloc0(size), size);
    byte_cache_put(cache, &(Location){.object = object, .generation = generation}, bytes);
}

static void test_a_file_is_found_only_under_its_generation(void **state G_GNUC_UNUSED)
{
    put_file(1, 1, 10);
    put_file(1, 1, 0);
    g_autoptr(GBytes) latest = byte_cache_get(cache, &(Location){.object = 1, .generation = 1});
    assert_int_equal(g_bytes_get_size(latest), 0);
    assert_false(has_file(1, 2));
    assert_false(has_file(2, 1));
    assert_false(byte_cache_copy(cache, &(PackRange){.pack = 1}, &(uint8_t){0}));
}

static void test_a_range_is_fetched_once_for_all_its_files(void **state G_GNUC_UNUSED)
{
    fetches = 0;
    assert_true(read_byte(10, 4096, 0) && read_byte(10, 4096, RANGE_BYTES - 1));
    assert_int_equal(fetches, 1);
}

static void test_nothing_is_kept_of_a_failed_fetch(void **state G_GNUC_UNUSED)
{
    fetches = 0;
    site_is_down = true;
    assert_false(read_byte(11, 0, 0));
    site_is_down = false;
    assert_true(read_byte(11, 0, 0));
    assert_int_equal(fetches, 2);
}

static void test_nothing_is_read_past_the_end_of_a_pack(void **state G_GNUC_UNUSED)
{
    assert_true(read_byte(12, PACK_BYTES - 10, 9));
    assert_false(read_byte(12, PACK_BYTES - 10, 10));
}

static void test_ranges_spill_to_a_file_and_leave_small_files_alone(void **state G_GNUC_UNUSED)
{
    fetches = 0;
    put_file(3, 1, 10);
    for (int pass = 0; pass < 2; pass++)
        for (uint32_t i = 0; i < 66; i++)
            assert_true(read_byte(13, i * RANGE_BYTES, i));
    assert_int_equal(fetches, 66);
    assert_true(has_file(3, 1));
}

static void test_the_oldest_files_make_way_and_more_so_when_the_budget_is_spent(void **state G_GNUC_UNUSED)
{
    for (uint64_t object = 100; object < 170; object++)
        put_file(object, 1, MIB);
    assert_false(has_file(106, 1));
    assert_true(has_file(107, 1));
    budget_set_limit(0);
    put_file(170, 1, MIB);
    assert_false(has_file(149, 1));
    assert_true(has_file(150, 1) && has_file(170, 1));
}

int main(void)
{
    cache = byte_cache_new(g_get_tmp_dir(), fetch, NULL);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_file_is_found_only_under_its_generation),
        cmocka_unit_test(test_a_range_is_fetched_once_for_all_its_files),
        cmocka_unit_test(test_nothing_is_kept_of_a_failed_fetch),
        cmocka_unit_test(test_nothing_is_read_past_the_end_of_a_pack),
        cmocka_unit_test(test_ranges_spill_to_a_file_and_leave_small_files_alone),
        cmocka_unit_test(test_the_oldest_files_make_way_and_more_so_when_the_budget_is_spent),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
