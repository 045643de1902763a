/* Rectangles and distances on the Earth, which is taken for a sphere of its mean radius. */
#pragma once

#include <glib.h>
#include <math.h>
#include <stdbool.h>

#define EARTH_RADIUS_KM 6371.0088
#define RADIANS (G_PI / 180)
#define KM_PER_DEGREE (EARTH_RADIUS_KM * RADIANS)

/* In degrees, edges included, with west <= east. One whose south is above its north holds nothing. */
typedef struct {
    double west, south, east, north;
} GeoBox;

#define GEO_BOX_EMPTY ((GeoBox){INFINITY, INFINITY, -INFINITY, -INFINITY})

static inline bool geo_box_is_empty(GeoBox box)
{
    return box.south > box.north;
}

static inline void geo_box_widen(GeoBox *box, GeoBox other)
{
    *box = (GeoBox){MIN(box->west, other.west), MIN(box->south, other.south), MAX(box->east, other.east),
                    MAX(box->north, other.north)};
}

static inline bool geo_box_touches(GeoBox a, GeoBox b)
{
    return a.east >= b.west && a.west <= b.east && a.north >= b.south && a.south <= b.north;
}

static inline bool geo_box_encloses(GeoBox outer, GeoBox inner)
{
    return inner.west >= outer.west && inner.east <= outer.east && inner.south >= outer.south &&
           inner.north <= outer.north;
}

/* Along a great circle. */
static inline double geo_distance_km(double lat, double lon, double other_lat, double other_lon)
{
    double north = sin((other_lat - lat) * RADIANS / 2), east = sin((other_lon - lon) * RADIANS / 2);
    double haversine = north * north + cos(other_lat * RADIANS) * cos(lat * RADIANS) * east * east;
    return 2 * EARTH_RADIUS_KM * asin(sqrt(CLAMP(haversine, 0, 1)));
}
