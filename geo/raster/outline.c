#include "geo/raster/outline.h"

#include "base/error.h"
#include "geo/geometry.h"
#include "geo/raster/ground.h"

#define MAX_POINTS (1 << 21)
/* An edge is bent into the projection by cutting it into pieces of this share of the scene. */
#define PIECE_SHARE (1.0 / 512)

/* A closed line. */
typedef struct {
    uint32_t end; /* its points follow those of the one before */
    uint32_t polygon;
} Ring;

struct Outline {
    GArray *points, *rings;
};

typedef struct {
    Outline *outline;
    GeoBox frame;
    double shift; /* added to longitudes */
    uint32_t polygon;
} Tracing;

typedef struct {
    uint32_t row, polygon;
    double x;
} Crossing;

static Outline *outline_new(void)
{
    Outline outline = {g_array_new(FALSE, FALSE, 2 * sizeof(double)),
                       g_array_new(FALSE, FALSE, sizeof(Ring))};
    return g_memdup2(&outline, sizeof(outline));
}

void outline_free(Outline *outline)
{
    g_array_unref(outline->points);
    g_array_unref(outline->rings);
    g_free(outline);
}

static const double *point_at(const Outline *outline, size_t index)
{
    return (const double *)outline->points->data + 2 * index;
}

Outline *outline_of_points(const double *points, size_t count)
{
    Outline *outline = outline_new();
    g_array_append_vals(outline->points, points, (guint)count);
    g_array_append_vals(outline->rings, &(Ring){(uint32_t)count, 0}, 1);
    return outline;
}

static GeoBox corner_at(const Tracing *tracing, const json_t *ring, size_t index)
{
    const json_t *corner = json_array_get(ring, index);
    double lon = json_number_value(json_array_get(corner, 0)) + tracing->shift;
    double lat = json_number_value(json_array_get(corner, 1));
    return (GeoBox){lon, lat, lon, lat};
}

/* What lies beyond the frame, where the projection may not reach, is drawn on its edge instead. */
static void add_point(const Tracing *tracing, double lon, double lat)
{
    GArray *points = tracing->outline->points;
    GeoBox frame = tracing->frame;
    double point[] = {CLAMP(lon, frame.west, frame.east), CLAMP(lat, frame.south, frame.north)};
    g_array_append_vals(points, point, points->len <= MAX_POINTS);
}

static void trace_edge(const Tracing *tracing, GeoBox from, GeoBox to)
{
    GeoBox frame = tracing->frame;
    add_point(tracing, from.west, from.south);
    /* The shares of the edge between which it is beside the frame, on each axis. */
    double east = to.west - from.west, north = to.south - from.south, shares[2][2] = {{0, 0}, {0, 0}};
    const double steps[] = {east, north}, lows[] = {frame.west - from.west, frame.south - from.south},
                 highs[] = {frame.east - from.west, frame.north - from.south};
    for (size_t axis = 0; axis < 2; axis++) {
        double low = steps[axis] != 0 ? lows[axis] / steps[axis] : 0,
               high = steps[axis] != 0 ? highs[axis] / steps[axis] : 0;
        shares[axis][0] = fmax(fmin(low, high), 0);
        shares[axis][1] = fmin(fmax(low, high), 1);
    }
    for (double done = 0; done < 1 && tracing->outline->points->len <= MAX_POINTS;) {
        double next = 1;
        for (size_t axis = 0; axis < 2; axis++) {
            double piece = fmax((highs[axis] - lows[axis]) * PIECE_SHARE / fabs(steps[axis]), 1e-12);
            if (done < shares[axis][0])
                next = fmin(next, shares[axis][0]);
            else if (done < shares[axis][1])
                next = fmin(next, fmin(done + piece, shares[axis][1]));
        }
        if ((done = next) < 1)
            add_point(tracing, from.west + east * done, from.south + north * done);
    }
}

static void trace_polygon(Tracing *tracing, const json_t *rings)
{
    GeoBox bounds = GEO_BOX_EMPTY;
    for (size_t i = 0; i < json_array_size(json_array_get(rings, 0)); i++)
        geo_box_widen(&bounds, corner_at(tracing, json_array_get(rings, 0), i));
    for (size_t at = 0; geo_box_touches(bounds, tracing->frame) && at < json_array_size(rings); at++) {
        const json_t *ring = json_array_get(rings, at);
        for (size_t i = 0; i + 1 < json_array_size(ring); i++)
            trace_edge(tracing, corner_at(tracing, ring, i), corner_at(tracing, ring, i + 1));
        g_array_append_vals(tracing->outline->rings, &(Ring){tracing->outline->points->len, tracing->polygon},
                            1);
    }
    tracing->polygon++;
}

static void trace(Tracing *tracing, const json_t *geometry)
{
    const json_t *coordinates = json_object_get(geometry, "coordinates");
    const json_t *members = json_object_get(geometry, "geometries");
    const char *type = scene_text(geometry, "type");
    if (g_str_equal(type, "Polygon"))
        trace_polygon(tracing, coordinates);
    for (size_t i = 0; g_str_equal(type, "MultiPolygon") && i < json_array_size(coordinates); i++)
        trace_polygon(tracing, json_array_get(coordinates, i));
    for (size_t i = 0; i < json_array_size(members); i++)
        trace(tracing, json_array_get(members, i));
}

static bool trace_shape(Outline *outline, const Scene *scene, const char *wkt, GError **error)
{
    Tracing tracing = {.outline = outline};
    g_autoptr(Geometry) shape =
        ground_frame(scene, &tracing.frame, error) ? geometry_parse(span_of(wkt), error) : NULL;
    if (!shape)
        return false;
    g_autoptr(GString) text = g_string_new(NULL);
    geometry_append_json(shape, text);
    json_auto_t *json = json_loadb(text->str, text->len, JSON_DECODE_INT_AS_REAL, NULL);
    for (int turn = -1; turn <= 1; turn++) {
        tracing.shift = 360 * turn;
        trace(&tracing, json);
    }
    if (outline->points->len > MAX_POINTS)
        return fail(error, EINVAL, "the shape has more than %d points on this scene", MAX_POINTS);
    if (!ground_to_pixels(scene, (double *)outline->points->data, outline->points->len, error))
        return false;
    return !outline->points->len || isfinite(outline_bounds(outline).east) ||
           fail(error, EINVAL, "part of the shape has no place in the scene's projection");
}

Outline *outline_of_shape(const Scene *scene, const char *wkt, GError **error)
{
    g_autoptr(Outline) outline = outline_new();
    return trace_shape(outline, scene, wkt, error) ? g_steal_pointer(&outline) : NULL;
}

GeoBox outline_bounds(const Outline *outline)
{
    GeoBox bounds = GEO_BOX_EMPTY;
    for (size_t i = 0; i < outline->points->len; i++) {
        const double *point = point_at(outline, i);
        geo_box_widen(&bounds, (GeoBox){point[0], point[1], point[0], point[1]});
    }
    return bounds;
}

/* How many of `count` samples from pixel `first` on have their centres before `limit`. */
static uint32_t samples_before(double limit, double first, uint32_t scale, uint32_t count)
{
    return (uint32_t)fmin(fmax(ceil((limit - first - 0.5) / scale), 0), count);
}

static void cross(const double *from, const double *to, uint32_t polygon, const Cutout *cutout,
                  GArray *crossings)
{
    uint32_t end = samples_before(fmax(from[1], to[1]), cutout->y, cutout->scale, cutout->height);
    for (uint32_t row = samples_before(fmin(from[1], to[1]), cutout->y, cutout->scale, cutout->height);
         row < end; row++) {
        double y = cutout->y + (double)row * cutout->scale + 0.5;
        Crossing crossing = {row, polygon, from[0] + (to[0] - from[0]) * (y - from[1]) / (to[1] - from[1])};
        g_array_append_val(crossings, crossing);
    }
}

static int compare_crossings(const void *a, const void *b)
{
    const Crossing *first = a, *second = b;
    if (first->row != second->row)
        return first->row < second->row ? -1 : 1;
    if (first->polygon != second->polygon)
        return first->polygon < second->polygon ? -1 : 1;
    return (first->x > second->x) - (first->x < second->x);
}

void outline_mask(const Outline *outline, const Cutout *cutout, uint8_t *pixels, const uint8_t *blank,
                  size_t sample_bytes)
{
    g_autoptr(GArray) crossings = g_array_new(FALSE, FALSE, sizeof(Crossing));
    for (uint32_t at = 0, first = 0; at < outline->rings->len; at++) {
        Ring ring = g_array_index(outline->rings, Ring, at);
        for (uint32_t i = first; i < ring.end; i++)
            cross(point_at(outline, i), point_at(outline, i + 1 < ring.end ? i + 1 : first), ring.polygon,
                  cutout, crossings);
        first = ring.end;
    }
    g_array_sort(crossings, compare_crossings);
    g_autofree uint8_t *inside = g_malloc(cutout->width);
    for (uint32_t row = 0, next = 0; row < cutout->height; row++) {
        memset(inside, false, cutout->width);
        for (; next + 1 < crossings->len && g_array_index(crossings, Crossing, next).row == row; next += 2) {
            const Crossing *pair = &g_array_index(crossings, Crossing, next);
            for (uint32_t lap = 0; lap <= (cutout->wrap != 0); lap++) {
                double first = (double)cutout->x - lap * cutout->wrap;
                uint32_t start = samples_before(pair[0].x, first, cutout->scale, cutout->width);
                memset(inside + start, true,
                       samples_before(pair[1].x, first, cutout->scale, cutout->width) - start);
            }
        }
        for (uint32_t i = 0; i < cutout->width; i++, pixels += sample_bytes)
            if (!inside[i])
                memcpy(pixels, blank, sample_bytes);
    }
}
