#include "geo/records/place.h"

#include "geo/number.h"

static inline bool read_coordinate(Row *row, Axis axis, double *degrees, GError **error)
{
    Span text = row_cell(row, axis == AXIS_LAT ? row->table->lat : row->table->lon);
    CoordinateResult result = coordinate_parse(text, axis, degrees);
    if (result != COORDINATE_OK)
        *degrees = NAN;
    return result != COORDINATE_FOREIGN ||
           row_refuse(row, text, "is not in decimal degrees, such as -12.5: " ROW_REMEDY, error);
}

static bool read_geometry(Row *row, Place *place, GError **error)
{
    Span text = row_cell(row, row->table->lat);
    if (!span_has_digit(text))
        return true;
    g_autoptr(GError) cause = NULL;
    place->geometry = geometry_parse(text, &cause);
    if (place->geometry) {
        place->box = geometry_box(place->geometry);
        return true;
    }
    g_autofree char *why =
        g_strdup_printf("is not a geometry in WKT, WKB or GeoJSON (%s): " ROW_REMEDY, cause->message);
    return row_refuse(row, text, why, error);
}

bool place_of_row(Row *row, Place *place, GError **error)
{
    *place = (Place){GEO_BOX_EMPTY, NULL};
    if (row->table->has_geometry)
        return read_geometry(row, place, error);
    double lat, lon;
    if (!read_coordinate(row, AXIS_LAT, &lat, error) || !read_coordinate(row, AXIS_LON, &lon, error))
        return false;
    if (!isnan(lat) && !isnan(lon))
        place->box = (GeoBox){lon, lat, lon, lat};
    return true;
}
