/* Between a scene's pixels and WGS 84, with PROJ, which never uses the network. Thread-safe.
 *
 * Points are pairs of doubles. One that has no counterpart becomes infinite. Each function fails with EINVAL
 * if the scene has no georeferencing that PROJ can use. */
#pragma once

#include "geo/raster/scene.h"

/* Opens PROJ's database now, for a process that will not be able to. */
void ground_prepare(void);

/* A scene in degrees is taken as it lies: 200 is then not the same longitude as -160. */
bool ground_to_pixels(const Scene *scene, double *points, size_t count, GError **error);
bool ground_from_pixels(const Scene *scene, double *points, size_t count, GError **error);

/* What a rectangle of pixels covers, judged from a mesh of `steps` by `steps`. West is above east if it
 * crosses 180°. Empty if its place is not known. */
GeoBox ground_box(const Scene *scene, GeoBox pixels, unsigned steps);

/* The scene's box and a margin, with west below east and in the longitudes that ground_to_pixels() takes. */
bool ground_frame(const Scene *scene, GeoBox *frame, GError **error);

/* The points of a mesh over a box, 2 * (`steps` + 1)^2 doubles. */
void ground_mesh(GeoBox box, unsigned steps, double *points);

/* Whether the scene's last column is followed by its first. */
bool ground_wraps(const Scene *scene);
