/* The order of bricks against its definitions, and planes through their codec. */
#include "geo/raster/plane.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <xxhash.h>

static const char *const ORDERS[] = {"blocks", "lines", "columns", "diagonal"};

static Scene *scene_of(int width, int height, const char *type, const char *order)
{
    json_auto_t *json = json_pack("{s:i, s:i, s:i, s:s, s:s, s:[{}{}]}", "scene", SCENE_FORMAT, "width",
                                  width, "height", height, "type", type, "order", order, "bands");
    return scene_new(json, NULL);
}

static void test_every_brick_of_any_size_has_one_position_and_one_run(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) rand = g_rand_new_with_seed(1);
    for (int round = 0; round < 200; round++) {
        g_autoptr(Scene) scene = scene_of(g_rand_int_range(rand, 1, 9000), g_rand_int_range(rand, 1, 3000),
                                          "UInt16", ORDERS[round % 4]);
        g_autoptr(Bricking) bricking = bricking_new(scene, NULL);
        for (uint32_t plane = 0; plane < bricking_plane_count(bricking); plane++) {
            Brick brick = bricking_locate(bricking, plane);
            uint32_t run = bricking_run_of(bricking, plane);
            assert_true(brick.column * bricking->brick_width < bricking->levels[brick.level].width);
            assert_true(brick.row * bricking->brick_height < bricking->levels[brick.level].height);
            assert_int_equal(bricking_plane(bricking, brick, plane % 2), plane);
            assert_in_range(plane / 2, bricking->runs[run], bricking->runs[run + 1] - 1);
        }
    }
}

static void test_each_order_follows_its_curve(void **state G_GNUC_UNUSED)
{
    for (Access access = 0; access < ACCESS_COUNT; access++) {
        g_autoptr(Scene) scene = scene_of(4096, 4096, "Byte", ORDERS[access]);
        g_autoptr(Bricking) bricking = bricking_new(scene, NULL);
        uint32_t jumps = 0;
        for (uint32_t position = 1; position < bricking->levels[1].first; position++) {
            Brick from = bricking_locate(bricking, 2 * position - 2),
                  to = bricking_locate(bricking, 2 * position);
            int right = (int)to.column - (int)from.column, down = (int)to.row - (int)from.row;
            jumps += access == ACCESS_BLOCKS
                         ? abs(right) + abs(down) != 1
                         : right != (access != ACCESS_COLUMNS) || down != (access != ACCESS_LINES);
        }
        assert_int_equal(jumps, ((const uint32_t[]){0, 127, 127, 62}[access]));
    }
}

/* Stored bricks are found by these numbers, so they must never change. */
static void test_positions_and_runs_are_those_of_format_1(void **state G_GNUC_UNUSED)
{
    uint64_t digest = 0;
    for (int round = 0; round < 12; round++) {
        g_autoptr(Scene) scene = scene_of((const int[]){791, 18500, 200000}[round / 4], 718 + round * 5001,
                                          "Float32", ORDERS[round % 4]);
        g_autoptr(Bricking) bricking = bricking_new(scene, NULL);
        digest = XXH3_64bits_withSeed(bricking->positions, bricking->brick_count * sizeof(uint32_t), digest);
        digest = XXH3_64bits_withSeed(bricking->runs, bricking->run_count * sizeof(uint32_t), digest);
    }
    assert_int_equal(digest, 0x222c73d863adc169);
}

static void test_a_plane_of_any_type_comes_back_and_damage_is_found(void **state G_GNUC_UNUSED)
{
    static const char *const types[] = {"Byte", "Int16", "Float32", "UInt64", "CInt16", "CFloat64"};
    g_autoptr(GRand) rand = g_rand_new_with_seed(2);
    g_autoptr(PlaneCodec) packer = plane_codec_new();
    g_autoptr(PlaneCodec) unpacker = plane_codec_new();
    for (size_t round = 0; round < 48; round++) {
        g_autoptr(Scene) scene = scene_of(600, 600, types[round % 6], ORDERS[round / 6 % 4]);
        g_autoptr(Bricking) bricking = bricking_new(scene, NULL);
        g_autofree uint8_t *pixels = g_malloc(bricking->plane_bytes);
        for (size_t i = 0; i < bricking->plane_bytes; i++)
            pixels[i] = (uint8_t)g_rand_int_range(rand, round < 24 ? 254 : 0, 258);
        Span packed = plane_pack(packer, scene, bricking, pixels);
        PlaneHead head = plane_head(5, packed), misplaced = {6, head.size, head.check};
        assert_memory_equal(plane_unpack(unpacker, scene, bricking, &head, packed.data, NULL), pixels,
                            bricking->plane_bytes);
        assert_null(plane_unpack(unpacker, scene, bricking, &misplaced, packed.data, NULL));
        ((char *)packed.data)[g_rand_int_range(rand, 0, (int)packed.size)] ^= 4;
        assert_null(plane_unpack(unpacker, scene, bricking, &head, packed.data, NULL));
    }
}

static void test_a_newer_scene_is_refused(void **state G_GNUC_UNUSED)
{
    g_autoptr(GError) error = NULL;
    Span text = span_of("{\"scene\": 2}");
    assert_null(scene_load(text.data, text.size, &error));
    assert_non_null(strstr(error->message, "newer release"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_brick_of_any_size_has_one_position_and_one_run),
        cmocka_unit_test(test_each_order_follows_its_curve),
        cmocka_unit_test(test_positions_and_runs_are_those_of_format_1),
        cmocka_unit_test(test_a_plane_of_any_type_comes_back_and_damage_is_found),
        cmocka_unit_test(test_a_newer_scene_is_refused)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
