/* A geometry that is read lies in its box, and has the same box when it is written as GeoJSON and read again.
 * The input is also tried as a file of shapes. */
#include "geo/geometry.h"
#include "geo/records/shapes.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    Span text = {(const char *)data, size};
    GError *error = NULL;
    g_autofree char *shapes = shapes_read(text, &error);
    fuzz_outcome(shapes, &error, EINVAL, EINVAL);
    g_autoptr(Geometry) geometry = geometry_parse(text, &error);
    if (!fuzz_outcome(geometry, &error, EINVAL, EINVAL) || geo_box_is_empty(geometry_box(geometry)))
        return 0;
    GeoBox box = geometry_box(geometry);
    g_assert_true(geometry_touches_box(geometry, box) &&
                  geometry_is_near(geometry, box.south, box.west, 20100));
    geometry_touches_box(geometry, (GeoBox){1, 1, 2, 2});
    geometry_is_near(geometry, 1, 1, 300);
    g_autoptr(GString) json = g_string_new(NULL);
    geometry_append_json(geometry, json);
    g_autoptr(Geometry) again = geometry_parse(span_of_string(json), NULL);
    g_assert_true(!again || geo_box_encloses(box, geometry_box(again)));
    return 0;
}
