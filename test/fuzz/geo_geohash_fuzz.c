/* The corners of a cell lie in that cell, and a point lies in its own. The input is read as a cell, and
 * as two doubles. */
#include "geo/geohash.h"
#include "test/fuzz/fuzz.h"

#include <math.h>

static void check_corner(const char *cell, double lat, double lon)
{
    char found[GEOHASH_MAX_LENGTH + 1];
    geohash_format(geohash_key(lat, lon), GEOHASH_MAX_LENGTH, found);
    g_assert_true(g_str_has_prefix(found, cell) && geohash_overlap(cell, found));
}

static void check_point(double lat, double lon)
{
    char cell[GEOHASH_MAX_LENGTH + 1];
    geohash_format(geohash_key(lat, lon), GEOHASH_MAX_LENGTH, cell);
    GeoBox box = geohash_points(geohash_bounds(cell));
    g_assert_true(box.south <= lat && lat <= box.north && box.west <= lon && lon <= box.east);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *cell = fuzz_text(data, size);
    GError *error = NULL;
    GeoBox box;
    if (fuzz_outcome(geohash_check(cell, &error), &error, EINVAL, EINVAL)) {
        box = geohash_points(geohash_bounds(cell));
        check_corner(cell, box.south, box.west);
        check_corner(cell, box.north, box.east);
    }
    if (fuzz_outcome(geohash16_bounds(cell, &box, &error), &error, EINVAL, EINVAL))
        g_assert_true(box.south < box.north && box.west < box.east);
    double point[2] = {0};
    memcpy(point, data, MIN(size, sizeof point));
    if (fabs(point[0]) <= 90 && fabs(point[1]) <= 180)
        check_point(point[0], point[1]);
    return 0;
}
