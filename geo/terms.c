#include "geo/terms.h"

#include "geo/number.h"

/* Far more than the rounding in a distance, which is worst near the antipode. */
#define MARGIN_DEGREES 1e-4

PlaceTerm place_term_near(double lat, double lon, double radius_km)
{
    double reach = radius_km / KM_PER_DEGREE + MARGIN_DEGREES;
    GeoBox box = {-180, lat - reach, 180, lat + reach};
    if (fabs(lat) + reach < 90) {
        double width = asin(MIN(1, sin(reach * RADIANS) / cos(lat * RADIANS))) / RADIANS + MARGIN_DEGREES;
        box.west = lon - width + (lon - width <= -180 ? 360 : 0);
        box.east = lon + width - (lon + width >= 180 ? 360 : 0);
    }
    return (PlaceTerm){PLACE_NEAR, box, lat, lon, .radius_km = radius_km};
}

/* The two sides of a box that may cross 180°. Returns how many there are. */
static inline size_t sides_of(GeoBox box, GeoBox sides[2])
{
    sides[0] = sides[1] = box;
    if (box.west <= box.east)
        return 1;
    sides[0].east = 180;
    sides[1].west = -180;
    return 2;
}

static inline bool touches(GeoBox wanted, GeoBox box)
{
    GeoBox sides[2];
    size_t count = sides_of(wanted, sides);
    return geo_box_touches(sides[0], box) || (count == 2 && geo_box_touches(sides[1], box));
}

static inline bool term_may_hold(const PlaceTerm *term, GeoBox box)
{
    if (term->kind == PLACE_OUTSIDE)
        return !geo_box_encloses(term->box, box);
    return touches(term->box, box) && (!term->shape || geometry_touches_box(term->shape, box));
}

bool view_may_hold_box(const View *view, GeoBox box)
{
    for (size_t i = 0; i < view->place_count; i++) {
        if (geo_box_is_empty(box) || !term_may_hold(&view->places[i], box))
            return false;
    }
    return true;
}

bool view_holds_position(const View *view, double lat, double lon)
{
    for (const PlaceTerm *term = view->places; term < view->places + view->place_count; term++) {
        if (!term_may_hold(term, (GeoBox){lon, lat, lon, lat}) ||
            (term->kind == PLACE_NEAR && geo_distance_km(term->lat, term->lon, lat, lon) > term->radius_km))
            return false;
    }
    return true;
}

static bool term_holds_geometry(const PlaceTerm *term, Geometry *geometry)
{
    if (term->kind == PLACE_NEAR)
        return geometry_is_near(geometry, term->lat, term->lon, term->radius_km);
    if (term->kind == PLACE_WITHIN)
        return !term->shape || geometry_touches(term->shape, geometry);
    GeoBox sides[2];
    size_t count = sides_of(term->box, sides);
    bool inside =
        geometry_touches_box(geometry, sides[0]) || (count == 2 && geometry_touches_box(geometry, sides[1]));
    return inside == (term->kind == PLACE_INSIDE);
}

bool view_holds_geometry(const View *view, Geometry *geometry)
{
    if (!view_may_hold_box(view, geometry_box(geometry)))
        return false;
    for (size_t i = 0; i < view->place_count; i++) {
        if (!term_holds_geometry(&view->places[i], geometry))
            return false;
    }
    return true;
}

bool view_holds_all_of(const View *view, GeoBox box)
{
    for (const PlaceTerm *term = view->places; term < view->places + view->place_count; term++) {
        GeoBox sides[2];
        sides_of(term->box, sides);
        bool inside = geo_box_encloses(sides[0], box) || geo_box_encloses(sides[1], box);
        if (term->kind == PLACE_OUTSIDE ? touches(term->box, box) : term->kind != PLACE_INSIDE || !inside)
            return false;
    }
    return true;
}

bool view_bounds(const View *view, GeoBox *box)
{
    double least = INFINITY;
    *box = (GeoBox){-180, -90, 180, 90};
    for (const PlaceTerm *term = view->places; term < view->places + view->place_count; term++) {
        double width = term->box.east - term->box.west;
        double area = (width < 0 ? width + 360 : width) * (term->box.north - term->box.south);
        if (term->kind != PLACE_OUTSIDE && area < least) {
            *box = term->box;
            least = area;
        }
    }
    return view->place_count;
}

bool view_times(const View *view, int64_t *min, int64_t *max)
{
    *min = view->time_min;
    *max = view->time_max;
    return view->has_time;
}

bool view_may_hold_times(const View *view, int64_t min, int64_t max)
{
    return !view->has_time || MAX(min, view->time_min) <= MIN(max, view->time_max);
}

/* `order` is positive if the value lies on the range's side of the limit, zero if on it. */
static bool admits(const Limit *limit, int order)
{
    return !limit->text || order > 0 || (order == 0 && !limit->excluded);
}

static int compare(double a, double b)
{
    return (a > b) - (a < b);
}

bool column_term_may_hold(const ColumnTerm *term, double min, double max)
{
    if (!term->numeric)
        return true;
    if (min > max)
        return false;
    if (term->negated)
        return min < term->low.number || max > term->high.number;
    return admits(&term->low, compare(max, term->low.number)) &&
           admits(&term->high, compare(term->high.number, min));
}

/* "NA" is not among these: it is also Namibia and the North Atlantic. */
static bool is_missing(Span value)
{
    return value.size == 0 || span_compare(value, span_of("NaN")) == 0 ||
           span_compare(value, span_of("nan")) == 0;
}

bool column_term_holds(const ColumnTerm *term, Span value, bool decimal_comma)
{
    double number;
    if (term->numeric)
        return number_parse(value, decimal_comma, &number) && column_term_may_hold(term, number, number);
    if (is_missing(value))
        return false;
    bool inside = (!term->low.text || admits(&term->low, span_compare(value, span_of(term->low.text)))) &&
                  (!term->high.text || admits(&term->high, span_compare(span_of(term->high.text), value)));
    return inside != term->negated;
}
