#include "geo/records/mapping.h"

#include "base/error.h"
#include "geo/records/names.h"

/* A whole number of more digits is a code, which a reader's double would round. */
#define MAX_INTEGER_DIGITS 15

int *mapping_pair_columns(const GPtrArray *names, const Output *output, bool *paired)
{
    size_t count = output->names->len;
    int *sources = g_new(int, count + 1);
    size_t same = 0;
    while (same < MIN(count, names->len) && g_str_equal(names->pdata[same], output->names->pdata[same]))
        paired[same++] = true;
    for (size_t i = 0; i < count; i++)
        sources[i] = i < same ? (int)i : NAME_ABSENT;
    for (int fold = 0; fold <= 1 && same < names->len; fold++) {
        g_autoptr(GPtrArray) keys = g_ptr_array_new_with_free_func(g_free);
        for (size_t i = 0; i < count; i++)
            g_ptr_array_add(keys,
                            fold ? name_fold(output->names->pdata[i]) : g_strdup(output->names->pdata[i]));
        for (size_t name = same; name < names->len; name++) {
            g_autofree char *key = fold ? name_fold(names->pdata[name]) : g_strdup(names->pdata[name]);
            for (size_t i = same; i < count && !paired[name]; i++) {
                paired[name] = sources[i] == NAME_ABSENT && g_str_equal(keys->pdata[i], key);
                if (paired[name])
                    sources[i] = (int)name;
            }
        }
    }
    return sources;
}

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

static GPtrArray *make_keys(const GPtrArray *names)
{
    GPtrArray *keys = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GHashTable) repeats = g_hash_table_new(g_str_hash, g_str_equal);
    for (guint i = 0; i < names->len; i++) {
        char *name = names->pdata[i];
        g_autofree char *unique =
            g_hash_table_add(repeats, name) ? g_strdup(name) : g_strdup_printf("%s_%u", name, i + 1);
        GString *key = g_string_new(NULL);
        append_string(key, span_of(unique));
        g_ptr_array_add(keys, g_string_free(g_string_append_c(key, ':'), FALSE));
    }
    return keys;
}

Mapping *mapping_new(const Table *table, const Output *output, GError **error)
{
    bool paired[CSV_MAX_COLUMNS] = {0};
    g_autoptr(Mapping) mapping = g_new(Mapping, 1);
    *mapping =
        (Mapping){output, mapping_pair_columns(table->names, output, paired),
                  table->delimiter == output->delimiter && !output->geojson, .text = g_string_new(NULL)};
    for (size_t i = 0; i < table->names->len; i++) {
        if (!paired[i]) {
            error_set(error, ESTALE, "the file has a column that the view was not planned with");
            return NULL;
        }
    }
    for (size_t i = 0; i < output->names->len; i++)
        mapping->verbatim &= mapping->sources[i] == (int)i;
    if (output->geojson)
        mapping->keys = make_keys(output->names);
    return g_steal_pointer(&mapping);
}

void mapping_free(Mapping *mapping)
{
    g_clear_pointer(&mapping->keys, g_ptr_array_unref);
    g_free(mapping->sources);
    g_string_free(mapping->text, TRUE);
    g_free(mapping);
}

int mapping_find(const Mapping *mapping, const char *name)
{
    int column = names_find(mapping->output->names, name);
    return column < 0 ? column : mapping->sources[column];
}

static void rearrange(const Mapping *mapping, Row *row, GString *out)
{
    char delimiter = mapping->output->delimiter;
    for (size_t i = 0; i < mapping->output->names->len; i++) {
        if (i > 0)
            g_string_append_c(out, delimiter);
        int source = mapping->sources[i];
        if (source < 0 || (size_t)source >= row->csv.count)
            continue;
        Span field = row->csv.fields[source];
        if (delimiter == row->table->delimiter || !memchr(field.data, delimiter, field.size))
            string_append(out, field);
        else
            csv_append(out, row_cell(row, (size_t)source), delimiter);
    }
}

/* Whether digits are an identifier and must stay a string: too many for a double, or with a leading zero. */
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

static bool append_feature(const Mapping *mapping, Row *row, GString *out, GError **error)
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
    for (size_t i = 0, count = 0; i < mapping->keys->len; i++) {
        size_t column = (size_t)mapping->sources[i];
        if (mapping->sources[i] < 0 || (row->table->has_geometry && column == row->table->lat))
            continue;
        if (count++)
            g_string_append_c(out, ',');
        string_append(out, span_of(mapping->keys->pdata[i]));
        append_value(out, row_cell(row, column), row->table->decimal_comma);
    }
    string_append(out, span_of("}}"));
    return true;
}

bool mapping_apply(Mapping *mapping, Row *row, Span *text, GError **error)
{
    *text = row->csv.text;
    if (mapping->verbatim)
        return true;
    GString *out = g_string_truncate(mapping->text, 0);
    if (!mapping->keys)
        rearrange(mapping, row, out);
    else if (!append_feature(mapping, row, out, error))
        return false;
    *text = span_of_string(out);
    return true;
}
