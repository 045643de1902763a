#include "geo/records/shapes.h"

#include "base/error.h"
#include "geo/geometry.h"
#include "geo/records/charset.h"
#include "geo/records/features.h"
#include "geo/spelling.h"

static bool read_all(Feed *feed, GString *text, GError **error)
{
    bool ok = feed_fill(feed, text, SHAPES_MAX_BYTES + 1, error);
    feed_free(feed);
    return ok &&
           (text->len <= SHAPES_MAX_BYTES || fail(error, EINVAL, "it is larger than %d MiB", SHAPES_MAX_MIB));
}

static bool starts_polygon(Span text)
{
    span_take_word(&text, "MULTI");
    if (!span_take_word(&text, "POLYGON"))
        return false;
    while (text.size && (g_ascii_isspace(*text.data) || span_has_any((Span){text.data, 1}, "ZMzm")))
        span_skip(&text, 1);
    if (!span_take(&text, '('))
        return false;
    span_skip_white(&text);
    return text.size == 0 || *text.data == '(';
}

static bool collect_polygons(Span text, GString *wkt, GError **error)
{
    size_t count = 0;
    for (size_t size = 1; text.size; span_skip(&text, size)) {
        size = 1;
        if (!starts_polygon(text))
            continue;
        size = spelling_wkt_size(text);
        if (size == 0)
            return fail(error, EINVAL, "the brackets of polygon %zu do not close", count + 1);
        string_append(g_string_append(wkt, count++ ? "," : "GEOMETRYCOLLECTION("), (Span){text.data, size});
    }
    g_string_append_c(wkt, ')');
    return count || fail(error, EINVAL, "it has no polygon, in GeoJSON or WKT");
}

char *shapes_read(Span bytes, GError **error)
{
    g_autoptr(GString) text = g_string_new(NULL);
    g_autoptr(GString) rows = g_string_new(NULL);
    g_autoptr(GString) wkt = g_string_new(NULL);
    g_autoptr(GPtrArray) only_geometry = g_ptr_array_new();
    g_ptr_array_add(only_geometry, "geometry");
    if (!read_all(charset_decode(feed_of_bytes(bytes), charset_sniff(bytes)), text, error))
        return NULL;
    bool json = features_are_in(span_of_string(text));
    if ((json &&
         !read_all(features_as_rows(feed_of_bytes(span_of_string(text)), only_geometry), rows, error)) ||
        !collect_polygons(span_of_string(json ? rows : text), wkt, error))
        return NULL;
    g_autoptr(Geometry) shape = geometry_parse(span_of_string(wkt), error);
    if (shape && geo_box_is_empty(geometry_box(shape)))
        error_set(error, EINVAL, "its coordinates are not degrees of longitude and latitude");
    else if (shape)
        return g_string_free(g_steal_pointer(&wkt), FALSE);
    return NULL;
}
