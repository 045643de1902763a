/* Points, lines and polygons, in degrees of longitude and latitude. Edges are straight in those, as in
 * GeoJSON, and boundaries belong to a shape. A Geometry is for one thread. */
#pragma once

#include "geo/geohash.h"
#include "geo/span.h"

#define GEOMETRY_MAX_DEPTH 32

typedef struct Geometry Geometry;

/* Whether the text starts and ends as WKT, WKB in hexadecimal, or a GeoJSON geometry does. */
bool geometry_is_spelled(Span text);

/* Reads any of those. Longitudes above 180 have 360 taken off. Fails with EINVAL. */
Geometry *geometry_parse(Span text, GError **error);

void geometry_free(Geometry *geometry);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Geometry, geometry_free)

/* South is above north if it is empty, or not in degrees. It then touches nothing. */
GeoBox geometry_box(const Geometry *geometry);

bool geometry_touches_box(Geometry *geometry, GeoBox box);

/* `shape` is indexed on first use, so pass the geometry that is tested repeatedly there. */
bool geometry_touches(Geometry *shape, const Geometry *other);

/* Whether any of it is within `km` of a point, along a great circle. */
bool geometry_is_near(Geometry *geometry, double lat, double lon, double km);

/* Appends it as a GeoJSON geometry. */
void geometry_append_json(const Geometry *geometry, GString *out);
