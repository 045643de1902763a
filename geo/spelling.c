#include "geo/spelling.h"

#include "base/error.h"
#include "geo/geometry.h"
#include "geo/number.h"
#include "geo/records/codec.h"

#define WKB_HEADER_DIGITS 10
#define WKB_HAS_Z 0x80000000
#define WKB_HAS_M 0x40000000
#define WKB_HAS_SRID 0x20000000
#define WKB_ISO_STEP 1000

/* By their numbers in WKB. */
enum {
    POINT = 1,
    LINE,
    POLYGON,
    COLLECTION = 7
};

static const struct {
    const char *json, *wkt;
    int depth; /* of the arrays around a position */
} TYPES[] = {[POINT] = {"Point", "POINT", 0},
             {"LineString", "LINESTRING", 1},
             {"Polygon", "POLYGON", 2},
             {"MultiPoint", "MULTIPOINT", 1},
             {"MultiLineString", "MULTILINESTRING", 2},
             {"MultiPolygon", "MULTIPOLYGON", 3},
             {"GeometryCollection", "GEOMETRYCOLLECTION", 0}};

static bool append_position(const json_t *position, GString *out)
{
    size_t count = MIN(json_array_size(position), 3);
    for (size_t i = 0; i < count; i++) {
        const json_t *number = json_array_get(position, i);
        if (!json_is_number(number))
            return i == 2;
        if (i)
            g_string_append_c(out, ' ');
        number_append(out, json_number_value(number), false);
    }
    return count >= 2;
}

static bool append_coordinates(const json_t *list, int depth, GString *out)
{
    if (depth == 0)
        return append_position(list, out);
    g_string_append(out, json_array_size(list) ? "(" : "EMPTY");
    for (size_t i = 0; i < json_array_size(list); i++) {
        if (!append_coordinates(json_array_get(list, i), depth - 1, out))
            return false;
        g_string_append(out, i + 1 < json_array_size(list) ? ", " : ")");
    }
    return json_is_array(list);
}

static bool append_geometry(const json_t *geometry, int depth, GString *out)
{
    const char *name = json_string_value(json_object_get(geometry, "type"));
    size_t type = POINT;
    while (type <= COLLECTION && g_strcmp0(name, TYPES[type].json) != 0)
        type++;
    const json_t *list = json_object_get(geometry, type == COLLECTION ? "geometries" : "coordinates");
    if (type > COLLECTION || !json_is_array(list) || depth > GEOMETRY_MAX_DEPTH)
        return false;
    g_string_append_printf(out, "%s ", TYPES[type].wkt);
    if (json_array_size(list) == 0 || (type != POINT && type != COLLECTION))
        return append_coordinates(list, MAX(TYPES[type].depth, 1), out);
    g_string_append_c(out, '(');
    for (size_t i = 0; type == COLLECTION && i < json_array_size(list); i++) {
        if (!append_geometry(json_array_get(list, i), depth + 1, g_string_append(out, i ? ", " : "")))
            return false;
    }
    return (type == COLLECTION || append_position(list, out)) && g_string_append_c(out, ')');
}

bool spelling_json_to_wkt(const json_t *geometry, GString *out, GError **error)
{
    return append_geometry(geometry, 0, out) ||
           fail(error, EINVAL, "its type and coordinates are not those of a GeoJSON geometry");
}

size_t spelling_wkt_size(Span text)
{
    Span rest = text;
    size_t type = POINT;
    while (type <= COLLECTION && !span_take_word(&rest, TYPES[type].wkt))
        type++;
    if (type > COLLECTION)
        return 0;
    span_skip_white(&rest);
    span_take_word(&rest, "Z");
    span_take_word(&rest, "M");
    span_skip_white(&rest);
    if (span_take_word(&rest, "EMPTY"))
        return text.size - rest.size;
    for (size_t depth = span_take(&rest, '('); depth && depth <= GEOMETRY_MAX_DEPTH && rest.size;) {
        char c = *rest.data;
        span_skip(&rest, 1);
        depth += c == '(';
        if (c == ')' && --depth == 0)
            return text.size - rest.size;
    }
    return 0;
}

static uint32_t take_word(Decoder *in, bool big_endian)
{
    uint32_t word = decode_u32(in);
    return big_endian ? GUINT32_SWAP_LE_BE(word) : word;
}

/* GEOS would follow collections of collections until its stack ran out. */
static bool skip_wkb(Decoder *in, int depth)
{
    bool big_endian = *decode_bytes(in, 1).data == 0;
    uint32_t word = take_word(in, big_endian), code = word & UINT16_MAX, type = code % WKB_ISO_STEP;
    bool has_z = word & WKB_HAS_Z || code / WKB_ISO_STEP & 1,
         has_m = word & WKB_HAS_M || code / WKB_ISO_STEP & 2;
    size_t point_bytes = sizeof(double) * (2u + has_z + has_m);
    if (word & WKB_HAS_SRID)
        take_word(in, big_endian);
    if (type < POINT || type > COLLECTION || code / WKB_ISO_STEP > 3 || depth > GEOMETRY_MAX_DEPTH)
        return false;
    for (uint32_t parts = type > LINE ? take_word(in, big_endian) : 1; parts && !in->failed; parts--) {
        if (type > POLYGON)
            in->failed |= !skip_wkb(in, depth + 1);
        else
            decode_bytes(in, point_bytes * (type == POINT ? 1 : take_word(in, big_endian)));
    }
    return !in->failed;
}

static bool append_unhexed(Span text, GString *out)
{
    for (size_t i = 0; i + 1 < text.size; i += 2) {
        int high = g_ascii_xdigit_value(text.data[i]), low = g_ascii_xdigit_value(text.data[i + 1]);
        if (high < 0 || low < 0)
            return false;
        g_string_append_c(out, (char)(high << 4 | low));
    }
    return text.size % 2 == 0;
}

/* PostgreSQL and SQL Server put these in front. */
static Span without_prefix(Span text)
{
    if (!span_take_word(&text, "\\x"))
        span_take_word(&text, "0x");
    return text;
}

bool spelling_hex_to_wkb(Span text, GString *out)
{
    if (!append_unhexed(without_prefix(text), out))
        return false;
    Decoder in = {.rest = span_of_string(out)};
    return skip_wkb(&in, 0) && decode_finished(&in);
}

bool spelling_starts_as_wkb(Span text)
{
    text = without_prefix(text);
    g_autoptr(GString) start = g_string_new(NULL);
    if (text.size < WKB_HEADER_DIGITS + 2 * sizeof(uint32_t) ||
        !append_unhexed((Span){text.data, WKB_HEADER_DIGITS}, start) || (uint8_t)*start->str > 1)
        return false;
    uint32_t word = take_word(&(Decoder){.rest = {start->str + 1, sizeof word}}, *start->str == 0);
    uint32_t code = word & ~(uint32_t)(WKB_HAS_Z | WKB_HAS_M | WKB_HAS_SRID);
    return code / WKB_ISO_STEP <= 3 && code % WKB_ISO_STEP >= POINT && code % WKB_ISO_STEP <= COLLECTION;
}
