#include "geo/records/feature_writer.h"

#include "geo/number.h"

/* A whole number of more digits is a code, which a reader's double would round. */
#define MAX_INTEGER_DIGITS 15

struct FeatureWriter {
    const int *sources;
    GPtrArray *keys; /* Each in quotes, with its colon. */
};

static void append_string(GString *out, Span text)
{
    g_string_append_c(out, '"');
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if (c == '"' || c == '\\')
            g_string_append_c(out, '\\');
        if (c < ' ')
            g_string_append_printf(out, "\\u%04x", c);
        else
            g_string_append_c(out, (char)c);
    }
    g_string_append_c(out, '"');
}

FeatureWriter *feature_writer_new(const GPtrArray *names, const int *sources)
{
    FeatureWriter writer = {sources, g_ptr_array_new_with_free_func(g_free)};
    g_autoptr(GHashTable) repeats = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < names->len; i++) {
        char *name = names->pdata[i];
        g_autofree char *unique =
            g_hash_table_add(repeats, name) ? g_strdup(name) : g_strdup_printf("%s_%u", name, i + 1);
        GString *key = g_string_new(NULL);
        append_string(key, span_of(unique));
        g_ptr_array_add(writer.keys, g_string_free(g_string_append_c(key, ':'), FALSE));
    }
    return g_memdup2(&writer, sizeof writer);
}

void feature_writer_free(FeatureWriter *writer)
{
    g_ptr_array_unref(writer->keys);
    g_free(writer);
}

/* "007" is a code too. */
static bool is_code(Span text)
{
    span_take(&text, '-');
    size_t digits = span_digits(text);
    return (digits > 1 && *text.data == '0') || (digits == text.size && digits > MAX_INTEGER_DIGITS);
}

static void append_value(GString *out, Span value, bool decimal_comma)
{
    double number;
    if (value.size == 0 || span_compare(value, span_of("NaN")) == 0 ||
        span_compare(value, span_of("nan")) == 0)
        g_string_append(out, "null");
    else if (number_parse(value, decimal_comma, &number) && !is_code(value))
        number_append(out, number, false);
    else
        append_string(out, value);
}

bool feature_writer_append(const FeatureWriter *writer, Row *row, GString *out, GError **error)
{
    g_auto(Place) place;
    if (!place_of_row(row, &place, error))
        return false;
    string_append(out, span_of("{\"type\":\"Feature\",\"geometry\":"));
    if (geo_box_is_empty(place.box)) {
        string_append(out, span_of("null"));
    } else if (place.geometry) {
        geometry_append_json(place.geometry, out);
    } else {
        string_append(out, span_of("{\"type\":\"Point\",\"coordinates\":["));
        number_append(out, place.box.west, false);
        number_append(g_string_append_c(out, ','), place.box.south, false);
        string_append(out, span_of("]}"));
    }
    string_append(out, span_of(",\"properties\":{"));
    for (size_t i = 0, count = 0; i < writer->keys->len; i++) {
        size_t column = (size_t)writer->sources[i];
        if (writer->sources[i] < 0 || (row->table->has_geometry && column == row->table->lat))
            continue;
        if (count++)
            g_string_append_c(out, ',');
        string_append(out, span_of(writer->keys->pdata[i]));
        append_value(out, row_cell(row, column), row->table->decimal_comma);
    }
    string_append(out, span_of("}}"));
    return true;
}
