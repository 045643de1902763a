/* Groups of tiles against their definitions, at random places. */
#include "geo/tiles.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    ROUNDS = 20000
};

static Tile random_tile(GRand *rand)
{
    uint32_t z = (uint32_t)g_rand_int_range(rand, 0, TILE_MAX_ZOOM + 1);
    return (Tile){z, g_rand_int(rand) % (1U << z), g_rand_int(rand) % (1U << z)};
}

static void test_a_group_is_the_square_from_its_first_tile(void **state)
{
    (void)state;
    g_autoptr(GRand) rand = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        Tile tile = random_tile(rand);
        uint32_t asked = 1U << g_rand_int_range(rand, 0, 6);
        uint64_t group = tile_group(tile, asked);
        uint32_t side = 0;
        Tile corner = tile_group_corner(group, &side);
        assert_true(group && group <= INT64_MAX);
        assert_int_equal(side, MIN(asked, 1U << tile.z));
        assert_memory_equal(&corner, (&(Tile){tile.z, tile.x / side * side, tile.y / side * side}),
                            sizeof(Tile));
        assert_int_equal(tile_group(corner, asked), group);
        if (tile.z)
            assert_true(tile_group_order(tile_group((Tile){tile.z - 1, tile.x / 2, tile.y / 2}, asked)) <
                        tile_group_order(group));
    }
}

static void test_a_group_overlaps_the_cells_of_its_points_and_not_their_mirrors(void **state)
{
    (void)state;
    g_autoptr(GRand) rand = g_rand_new_with_seed(2);
    for (int round = 0; round < ROUNDS; round++) {
        double lat = g_rand_double_range(rand, 10, 85);
        double lon = g_rand_double_range(rand, -180, 180);
        uint32_t z = (uint32_t)g_rand_int_range(rand, 4, TILE_MAX_ZOOM + 1);
        double north = log(tan(G_PI / 4 + lat * RADIANS / 2)) / G_PI;
        Tile tile = {z, (uint32_t)ldexp(lon / 360 + 0.5, (int)z), (uint32_t)ldexp((1 - north) / 2, (int)z)};
        char cell[GEOHASH_MAX_LENGTH + 1];
        geohash_format(geohash_key(lat, lon), (unsigned)g_rand_int_range(rand, 1, 9), cell);
        assert_true(tile_group_overlaps(tile_group(tile, 8), cell));
        assert_false(tile_group_overlaps(tile_group(tile_flip(tile), 8), cell));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_group_is_the_square_from_its_first_tile),
        cmocka_unit_test(test_a_group_overlaps_the_cells_of_its_points_and_not_their_mirrors)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
