/* Polygons in a scene's pixels. A pixel is inside if its centre is inside any of them, by the even-odd rule.
 */
#pragma once

#include "geo/raster/cutout.h"

typedef struct Outline Outline;

/* From pairs of x and y. */
Outline *outline_of_points(const double *points, size_t count);

/* From polygons in WGS 84, whose edges are straight in degrees. Fails with EINVAL. */
Outline *outline_of_shape(const Scene *scene, const char *wkt, GError **error);

void outline_free(Outline *outline);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Outline, outline_free)

/* In pixels: x runs from west to east, and y from south to north. */
GeoBox outline_bounds(const Outline *outline);

/* Sets the samples of one band of a cutout that lie outside to `blank`. */
void outline_mask(const Outline *outline, const Cutout *cutout, uint8_t *pixels, const uint8_t *blank,
                  size_t sample_bytes);
