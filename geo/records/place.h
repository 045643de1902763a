/* Where a row is. */
#pragma once

#include "geo/geometry.h"
#include "geo/records/row.h"

typedef struct {
    GeoBox box;         /* Empty if the row has no position. */
    Geometry *geometry; /* NULL for a row with columns of latitude and longitude, which is the box. */
} Place;

static inline void place_clear(Place *place)
{
    if (place->geometry)
        geometry_free(g_steal_pointer(&place->geometry));
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Place, place_clear)

/* Fails with EINVAL at a spelling that is not read. */
bool place_of_row(Row *row, Place *place, GError **error);
