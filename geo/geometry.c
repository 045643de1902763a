/* A geometry is tested part by part, and by GEOS's prepared predicates: those cope with the overlapping parts
 * and the self-crossing rings of real files, where its others throw. */
#include "geo/geometry.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/spelling.h"

#define GEOS_USE_ONLY_R_API
#include <geos_c.h>

/* An edge is halved at most this often in search of its nearest point: to a millionth of its length. */
#define MAX_HALVINGS 20

typedef struct {
    GEOSContextHandle_t handle;
    GEOSWKTReader *wkt;
    GEOSWKBReader *wkb;
    char error_text[120];
} Library;

/* A point, a line or a polygon. */
typedef struct {
    const GEOSGeometry *geos;
    const GEOSPreparedGeometry *prepared;
    GeoBox box;
} Part;

struct Geometry {
    GEOSContextHandle_t handle;
    GEOSGeometry *whole;
    GEOSGeometry *turned; /* If it reaches past 180: the same, 360 further west. */
    GArray *parts;
    GeoBox box;
};

static void note_error(const char *message, void *library)
{
    g_strlcpy(((Library *)library)->error_text, message, sizeof((Library *)library)->error_text);
}

static void library_free(void *data)
{
    g_autofree Library *library = data;
    GEOSWKTReader_destroy_r(library->handle, library->wkt);
    GEOSWKBReader_destroy_r(library->handle, library->wkb);
    GEOS_finish_r(library->handle);
}

static Library *library_of_thread(void)
{
    static GPrivate own = G_PRIVATE_INIT(library_free);
    Library *library = g_private_get(&own);
    if (!library) {
        library = g_new0(Library, 1);
        library->handle = GEOS_init_r();
        library->wkt = GEOSWKTReader_create_r(library->handle);
        library->wkb = GEOSWKBReader_create_r(library->handle);
        GEOSContext_setErrorMessageHandler_r(library->handle, note_error, library);
        g_private_set(&own, library);
    }
    return library;
}

static Span without_srid(Span text)
{
    Span rest = text;
    if (!span_take_word(&rest, "SRID="))
        return text;
    span_skip(&rest, span_digits(rest));
    return span_take(&rest, ';') ? rest : text;
}

static bool is_json(Span text)
{
    return text.size && *text.data == '{' && text.data[text.size - 1] == '}';
}

static bool has_word(Span text, const char *word)
{
    return memmem(text.data, text.size, word, strlen(word));
}

bool geometry_is_spelled(Span text)
{
    text = without_srid(text);
    if (is_json(text))
        return has_word(text, "\"coordinates\"") || has_word(text, "\"geometries\"");
    return (text.size && spelling_wkt_size(text) == text.size) || spelling_starts_as_wkb(text);
}

static GEOSGeometry *read_text(Library *library, Span text, GError **error)
{
    g_autoptr(GString) spelled = g_string_new(NULL);
    GEOSGeometry *geos = NULL;
    g_strlcpy(library->error_text, "it is cut short, or nested too deeply", sizeof library->error_text);
    if (is_json(text)) {
        json_auto_t *json = json_loadb(text.data, text.size, JSON_DECODE_INT_AS_REAL, NULL);
        if (!spelling_json_to_wkt(json, spelled, error))
            return NULL;
        geos = GEOSWKTReader_read_r(library->handle, library->wkt, spelled->str);
    } else if (spelling_wkt_size(text) == text.size) {
        string_append(spelled, text);
        geos = GEOSWKTReader_read_r(library->handle, library->wkt, spelled->str);
    } else if (spelling_hex_to_wkb(text, spelled)) {
        geos =
            GEOSWKBReader_read_r(library->handle, library->wkb, (const uint8_t *)spelled->str, spelled->len);
    }
    if (!geos)
        error_set(error, EINVAL, "%s", span_excerpt(span_of(library->error_text)).text);
    return geos;
}

typedef bool (*EdgeTest)(const double from[2], const double to[2], void *context);

/* Whether the test holds for any edge of a part. A point is an edge from itself to itself. */
static bool any_edge(GEOSContextHandle_t handle, const GEOSGeometry *part, EdgeTest test, void *context)
{
    if (GEOSGeomTypeId_r(handle, part) == GEOS_POLYGON) {
        for (int i = 0; i < GEOSGetNumInteriorRings_r(handle, part); i++) {
            if (any_edge(handle, GEOSGetInteriorRingN_r(handle, part, i), test, context))
                return true;
        }
        part = GEOSGetExteriorRing_r(handle, part);
    }
    const GEOSCoordSequence *points = GEOSGeom_getCoordSeq_r(handle, part);
    unsigned count = 0;
    GEOSCoordSeq_getSize_r(handle, points, &count);
    double from[2] = {0}, to[2] = {0};
    for (unsigned i = 0; i < count; i++) {
        GEOSCoordSeq_getXY_r(handle, points, i, &to[0], &to[1]);
        if (test(i ? from : to, to, context))
            return true;
        memcpy(from, to, sizeof from);
    }
    return false;
}

static bool widen_or_refuse(const double from[2] G_GNUC_UNUSED, const double to[2], void *box)
{
    geo_box_widen(box, (GeoBox){to[0], to[1], to[0], to[1]});
    /* Files often round their way just past an edge of the map. */
    return !(to[0] >= -181 && to[0] <= 361 && fabs(to[1]) <= 91);
}

/* Returns false if it is not in degrees. */
static bool add_parts(Geometry *geometry, const GEOSGeometry *geos)
{
    GEOSContextHandle_t handle = geometry->handle;
    if (GEOSGeomTypeId_r(handle, geos) >= GEOS_MULTIPOINT) {
        for (int i = 0; i < GEOSGetNumGeometries_r(handle, geos); i++) {
            if (!add_parts(geometry, GEOSGetGeometryN_r(handle, geos, i)))
                return false;
        }
        return true;
    }
    if (GEOSisEmpty_r(handle, geos))
        return true;
    Part part = {geos, NULL, GEO_BOX_EMPTY};
    bool refused = any_edge(handle, geos, widen_or_refuse, &part.box);
    g_array_append_val(geometry->parts, part);
    return !refused || geometry->turned;
}

static int turn_west(double *x, double *y G_GNUC_UNUSED, void *unused G_GNUC_UNUSED)
{
    *x -= 360;
    return true;
}

static void measure(Geometry *geometry)
{
    geometry->box = GEO_BOX_EMPTY;
    for (guint i = 0; i < geometry->parts->len; i++) {
        GeoBox box = g_array_index(geometry->parts, Part, i).box;
        box = (GeoBox){MAX(box.west, -180), MAX(box.south, -90), MIN(box.east, 180), MIN(box.north, 90)};
        if (box.west <= box.east && box.south <= box.north)
            geo_box_widen(&geometry->box, box);
    }
}

Geometry *geometry_parse(Span text, GError **error)
{
    Library *library = library_of_thread();
    GEOSGeometry *whole = read_text(library, without_srid(text), error);
    if (!whole)
        return NULL;
    Geometry *geometry = g_new(Geometry, 1);
    *geometry = (Geometry){library->handle, whole, .parts = g_array_new(FALSE, FALSE, sizeof(Part))};
    double east = 0;
    if (!add_parts(geometry, whole))
        g_array_set_size(geometry->parts, 0);
    for (guint i = 0; i < geometry->parts->len; i++)
        east = MAX(east, g_array_index(geometry->parts, Part, i).box.east);
    if (east > 180)
        geometry->turned = GEOSGeom_transformXY_r(library->handle, whole, turn_west, NULL);
    if (geometry->turned)
        add_parts(geometry, geometry->turned);
    measure(geometry);
    return geometry;
}

void geometry_free(Geometry *geometry)
{
    if (!geometry)
        return;
    for (guint i = 0; i < geometry->parts->len; i++)
        GEOSPreparedGeom_destroy_r(geometry->handle, g_array_index(geometry->parts, Part, i).prepared);
    g_array_unref(geometry->parts);
    GEOSGeom_destroy_r(geometry->handle, geometry->whole);
    GEOSGeom_destroy_r(geometry->handle, geometry->turned);
    g_free(geometry);
}

GeoBox geometry_box(const Geometry *geometry)
{
    return geometry->box;
}

static GEOSGeometry *make_box(GEOSContextHandle_t handle, GeoBox box)
{
    if (box.west < box.east && box.south < box.north)
        return GEOSGeom_createRectangle_r(handle, box.west, box.south, box.east, box.north);
    if (box.west == box.east && box.south == box.north)
        return GEOSGeom_createPointFromXY_r(handle, box.west, box.south);
    const double ends[] = {box.west, box.south, box.east, box.north};
    return GEOSGeom_createLineString_r(handle, GEOSCoordSeq_copyFromBuffer_r(handle, ends, 2, false, false));
}

static bool part_touches(GEOSContextHandle_t handle, Part *part, const GEOSGeometry *other)
{
    if (!part->prepared)
        part->prepared = GEOSPrepare_r(handle, part->geos);
    return GEOSPreparedIntersects_r(handle, part->prepared, other) == 1;
}

bool geometry_touches_box(Geometry *geometry, GeoBox box)
{
    GEOSGeometry *geos = NULL;
    bool touches = false;
    for (guint i = 0; !touches && i < geometry->parts->len; i++) {
        Part *part = &g_array_index(geometry->parts, Part, i);
        touches = geo_box_encloses(box, part->box);
        if (touches || !geo_box_touches(box, part->box))
            continue;
        geos = geos ? geos : make_box(geometry->handle, box);
        touches = part_touches(geometry->handle, part, geos);
    }
    GEOSGeom_destroy_r(geometry->handle, geos);
    return touches;
}

bool geometry_touches(Geometry *shape, const Geometry *other)
{
    for (guint i = 0; i < shape->parts->len; i++) {
        Part *part = &g_array_index(shape->parts, Part, i);
        for (guint k = 0; k < other->parts->len; k++) {
            const Part *second = &g_array_index(other->parts, Part, k);
            if (geo_box_touches(part->box, second->box) && part_touches(shape->handle, part, second->geos))
                return true;
        }
    }
    return false;
}

typedef struct {
    double lat, lon, km;
} Circle;

static bool nears(const double from[2], const double to[2], const Circle *circle, int halvings)
{
    double middle[] = {(from[0] + to[0]) / 2, (from[1] + to[1]) / 2};
    double gap = geo_distance_km(circle->lat, circle->lon, middle[1], middle[0]) - circle->km;
    /* No point of the edge is further from its middle than this. */
    double reach = hypot(to[0] - from[0], to[1] - from[1]) / 2 * KM_PER_DEGREE;
    if (gap <= 0 || gap > reach || halvings == 0)
        return gap <= 0;
    return nears(from, middle, circle, halvings - 1) || nears(middle, to, circle, halvings - 1);
}

static bool edge_nears(const double from[2], const double to[2], void *circle)
{
    return nears(to, to, circle, 0) || nears(from, to, circle, MAX_HALVINGS);
}

bool geometry_is_near(Geometry *geometry, double lat, double lon, double km)
{
    for (guint i = 0; i < geometry->parts->len; i++) {
        if (any_edge(geometry->handle, g_array_index(geometry->parts, Part, i).geos, edge_nears,
                     &(Circle){lat, lon, km}))
            return true;
    }
    return geometry_touches_box(geometry, (GeoBox){lon, lat, lon, lat});
}

static bool append_position(const double from[2] G_GNUC_UNUSED, const double to[2], void *context)
{
    GString *out = context;
    g_string_append(out, out->str[out->len - 1] == ']' ? ",[" : "[");
    number_append(out, to[0], false);
    number_append(g_string_append_c(out, ','), to[1], false);
    g_string_append_c(out, ']');
    return false;
}

static void append_geometry(GEOSContextHandle_t handle, const GEOSGeometry *geos, GString *out);

static void append_coordinates(GEOSContextHandle_t handle, const GEOSGeometry *geos, GString *out)
{
    int type = GEOSGeomTypeId_r(handle, geos);
    bool listed = type != GEOS_POINT || GEOSisEmpty_r(handle, geos);
    g_string_append(out, listed ? "[" : "");
    if (type < GEOS_POLYGON) {
        any_edge(handle, geos, append_position, out);
    } else if (type == GEOS_POLYGON && !GEOSisEmpty_r(handle, geos)) {
        append_coordinates(handle, GEOSGetExteriorRing_r(handle, geos), out);
        for (int i = 0; i < GEOSGetNumInteriorRings_r(handle, geos); i++)
            append_coordinates(handle, GEOSGetInteriorRingN_r(handle, geos, i), g_string_append_c(out, ','));
    }
    for (int i = 0; type > GEOS_POLYGON && i < GEOSGetNumGeometries_r(handle, geos); i++)
        (type == GEOS_GEOMETRYCOLLECTION ? append_geometry : append_coordinates)(
            handle, GEOSGetGeometryN_r(handle, geos, i), g_string_append(out, i ? "," : ""));
    g_string_append(out, listed ? "]" : "");
}

static void append_geometry(GEOSContextHandle_t handle, const GEOSGeometry *geos, GString *out)
{
    static const char *const NAMES[] = {"Point",        "LineString",        "LineString",
                                        "Polygon",      "MultiPoint",        "MultiLineString",
                                        "MultiPolygon", "GeometryCollection"};
    int type = GEOSGeomTypeId_r(handle, geos);
    g_string_append_printf(out, "{\"type\":\"%s\",\"%s\":", NAMES[type],
                           type == GEOS_GEOMETRYCOLLECTION ? "geometries" : "coordinates");
    append_coordinates(handle, geos, out);
    g_string_append_c(out, '}');
}

void geometry_append_json(const Geometry *geometry, GString *out)
{
    double west = 0;
    GEOSGeom_getXMin_r(geometry->handle, geometry->whole, &west);
    append_geometry(geometry->handle, geometry->turned && west >= 180 ? geometry->turned : geometry->whole,
                    out);
}
