/* The inside of a View, and the tests that it puts to rows and to ranges of rows. Private to geo/. */
#pragma once

#include "geo/calendar.h"
#include "geo/geometry.h"
#include "geo/term.h"
#include "geo/view.h"

typedef enum {
    PLACE_INSIDE,
    PLACE_OUTSIDE,
    PLACE_NEAR,
    PLACE_WITHIN,
} PlaceKind;

typedef struct {
    PlaceKind kind;
    GeoBox box; /* Edges included; west above east crosses 180°. It encloses a circle or a shape. */
    double lat, lon, radius_km;
    char *name;
    Geometry *shape;
} PlaceTerm;

/* One end of a range of values. */
typedef struct {
    char *text; /* NULL if the range has no such end. */
    double number;
    bool excluded;
} Limit;

typedef struct {
    char *column;
    bool numeric; /* Compares numbers, not bytes. */
    bool negated; /* Wants a value outside the range. */
    Limit low, high;
} ColumnTerm;

struct View {
    bool has_extension, geojson, partial, has_time;
    int64_t time_min, time_max; /* Inclusive. */
    size_t place_count, column_count;
    PlaceTerm places[VIEW_MAX_TERMS];
    ColumnTerm columns[VIEW_MAX_TERMS];
};

/* The term for all points within `radius_km` of a centre, on a sphere of the Earth's mean radius. */
PlaceTerm place_term_near(double lat, double lon, double radius_km);

/* Reads the value of `time=`, a period or a range, into inclusive ends. Fails with EINVAL. */
bool time_term_parse(const char *from, const char *to, int64_t *min, int64_t *max, GError **error);

/* The `holds` functions are exact. The `may_hold` functions are false only if no value in the range holds; a
 * range whose low end is above its high end has no values. */
bool view_holds_position(const View *view, double lat, double lon);
bool view_holds_geometry(const View *view, Geometry *geometry);
/* True only if every row in the box, which is not empty, meets the terms about place. */
bool view_holds_all_of(const View *view, GeoBox box);
bool column_term_holds(const ColumnTerm *term, Span value, bool decimal_comma);
bool column_term_may_hold(const ColumnTerm *term, double min, double max);
