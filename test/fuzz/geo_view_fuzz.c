/* A view never rules out the chunk of a point that it holds. The input is two lines: the terms, and the
 * geohash of a cell whose corners and centre are tried. */
#include "geo/terms.h"
#include "test/fuzz/fuzz.h"

static void check_point(const View *view, double lat, double lon)
{
    if (!view_holds_position(view, lat, lon))
        return;
    g_assert_true(view_may_hold_box(view, (GeoBox){lon, lat, lon, lat}));
    GeoBox bounds;
    if (view_bounds(view, &bounds))
        g_assert_true(bounds.south <= lat && lat <= bounds.north &&
                      (bounds.west <= lon) + (lon <= bounds.east) + (bounds.west > bounds.east) >= 2);
    for (unsigned length = 1; length <= GEOHASH_MAX_LENGTH; length++) {
        char cell[GEOHASH_MAX_LENGTH + 1];
        geohash_format(geohash_key(lat, lon), length, cell);
        g_assert_true(view_may_hold_box(view, geohash_bounds(cell)));
    }
}

static void check_box(const View *view, GeoBox box)
{
    check_point(view, box.south, box.west);
    check_point(view, box.south, box.east);
    check_point(view, box.north, box.west);
    check_point(view, box.north, box.east);
    check_point(view, (box.south + box.north) / 2, (box.west + box.east) / 2);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *terms = fuzz_take_line(&data, &size);
    g_autofree char *cell = fuzz_take_line(&data, &size);
    g_autoptr(GError) error = NULL;
    g_autoptr(View) view = view_parse(terms, &error);
    g_assert_true(!error || g_utf8_validate(error->message, -1, NULL));
    if (!fuzz_outcome(view, &error, EINVAL, EINVAL))
        return 0;
    if (geohash_check(cell, NULL))
        check_box(view, geohash_bounds(cell));
    for (size_t i = 0; i < view->place_count; i++) {
        if (view->places[i].kind == PLACE_NEAR)
            check_point(view, view->places[i].lat, view->places[i].lon);
        else
            check_box(view, view->places[i].box);
    }
    return 0;
}
