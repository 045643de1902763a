/* Whatever terms a scene accepts, every sample of the view is painted, from a brick that the scene has. The
 * input is the terms, the scene as JSON, and a file that is written to the view or passes for a canvas. */
#include "geo/raster/canvas.h"
#include "geo/raster/facts.h"
#include "geo/raster/geotiff.h"
#include "geo/raster/npy.h"
#include "geo/raster/tiff_samples.h"
#include "test/fuzz/fuzz.h"

#define MAX_SIDE 3000
#define MAX_BYTES MIB

static void paint(const Selection *selection, const Bricking *bricking)
{
    static uint8_t plane[BRICK_PIXELS * SAMPLE_MAX_BYTES];
    size_t size = selection_band_bytes(selection), sample_bytes = selection->scene->type->bytes;
    g_autofree uint8_t *samples = g_malloc0(size);
    g_autoptr(GArray) bricks = g_array_new(FALSE, FALSE, sizeof(Brick));
    memset(plane, 1, sizeof(plane));
    cutout_list_bricks(&selection->cutout, bricking, bricks);
    for (const Brick *brick = (const Brick *)bricks->data; brick < (const Brick *)bricks->data + bricks->len;
         brick++) {
        g_assert_cmpuint(brick->row, <, bricking->levels[brick->level].rows);
        cutout_paint(&selection->cutout, bricking, *brick, plane, samples, sample_bytes);
    }
    g_assert_null(memchr(samples, 0, size));
    if (selection->outline)
        outline_mask(selection->outline, &selection->cutout, samples, plane, sample_bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *terms = fuzz_take_line(&data, &size);
    g_autofree char *json = fuzz_take_line(&data, &size);
    g_autoptr(GError) error = NULL;
    g_autoptr(Scene) canvas = canvas_read((Span){(const char *)data, size}, size, NULL);
    g_autoptr(Scene) scene = scene_load(json, strlen(json), NULL);
    g_autoptr(RasterRequest) request = raster_request_parse(terms, &error);
    if (!fuzz_outcome(request, &error, EINVAL, ENOENT) || !scene ||
        MAX(scene->width, scene->height) > MAX_SIDE)
        return 0;
    json_decref(facts_list(scene, terms));
    g_autoptr(Bricking) bricking = bricking_new(scene, NULL);
    g_auto(Selection) selection = {0};
    const char *shape = request->shape_name ? "POLYGON((-170 -5,20 -60,179 70,-170 -5))" : NULL;
    if (!fuzz_outcome(selection_make(&selection, request, &(Layer){"a_B1.tif", scene}, 1, shape, &error),
                      &error, EINVAL, EINVAL) ||
        selection_band_bytes(&selection) * selection.count > MAX_BYTES)
        return 0;
    paint(&selection, bricking);
    g_bytes_unref(request->npy ? npy_head(&selection) : geotiff_head(&selection));
    g_auto(Fd) from = fuzz_file(data, size);
    g_auto(Fd) to = fuzz_file("", 0);
    fuzz_outcome(npy_check((Span){(const char *)data, size}, &selection, &(uint64_t){0}, &error), &error,
                 EINVAL, EINVAL);
    fuzz_outcome(tiff_samples_extract(from, &selection, to, &error), &error, EINVAL, EINVAL);
    return 0;
}
