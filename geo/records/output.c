/* A saved output, in the terms of codec.h: the preamble "ATLO"; varints for the kind of output (0 for CSV, 1
 * for GeoJSON) and the delimiter; the header line as a string; the count and names of the columns; a
 * checksum. */
#include "geo/records/output.h"

#include "base/error.h"
#include "geo/records/codec.h"
#include "geo/records/mapping.h"
#include "geo/records/names.h"
#include "geo/terms.h"

static const Format FORMAT = {"ATLO", 1, "description of a view's columns"};

static Output *output_empty(void)
{
    Output *output = g_new(Output, 1);
    *output = (Output){false, ',', g_string_new(NULL), g_ptr_array_new_with_free_func(g_free)};
    return output;
}

static bool add_columns(Output *output, const Table *table, GError **error)
{
    bool paired[CSV_MAX_COLUMNS] = {0};
    g_free(mapping_pair_columns(table->names, output, paired));
    for (size_t i = 0; i < table->names->len; i++) {
        if (!paired[i])
            g_ptr_array_add(output->names, g_strdup(table->names->pdata[i]));
    }
    return output->names->len <= CSV_MAX_COLUMNS ||
           fail(error, EINVAL, "the files have more than %d different columns between them", CSV_MAX_COLUMNS);
}

static bool check_column(const Output *output, const char *name, GError **error)
{
    int found = names_find(output->names, name);
    if (found >= 0)
        return true;
    g_autofree char *list = names_list(output->names);
    return fail(error, EINVAL, "%s is named \"%s\"; the columns are %s",
                found == NAME_ABSENT ? "no column" : "more than one column", span_excerpt(span_of(name)).text,
                list);
}

static bool build(Output *output, Table *const *tables, size_t count, const View *view, GError **error)
{
    bool timed = false;
    for (size_t i = 0; i < count; i++) {
        if (!add_columns(output, tables[i], error))
            return false;
        timed |= tables[i]->time.count > 0;
    }
    if (view->has_time && !timed)
        return fail(error, EINVAL, "no file has a column of times: name one with the policy key time");
    for (size_t i = 0; i < view->column_count; i++) {
        if (!check_column(output, view->columns[i].column, error))
            return false;
    }
    output->delimiter = tables[0]->delimiter;
    string_append(output->header, span_of_string(tables[0]->header));
    for (size_t i = tables[0]->names->len; i < output->names->len; i++) {
        g_string_append_c(output->header, output->delimiter);
        csv_append(output->header, span_of(output->names->pdata[i]), output->delimiter);
    }
    g_string_append_c(output->header, '\n');
    return true;
}

Output *output_new(Table *const *tables, size_t count, const View *view, GError **error)
{
    g_autoptr(Output) output = output_empty();
    output->geojson = view->geojson;
    return count == 0 || build(output, tables, count, view, error) ? g_steal_pointer(&output) : NULL;
}

void output_free(Output *output)
{
    if (!output)
        return;
    g_string_free(output->header, TRUE);
    g_ptr_array_unref(output->names);
    g_free(output);
}

Framing output_framing(const Output *output)
{
    if (output->geojson)
        return (Framing){span_of("{\"type\":\"FeatureCollection\",\"features\":["), span_of(",\n"),
                         span_of(""), span_of("\n]}\n"), true};
    return (Framing){span_of_string(output->header), span_of(""), span_of("\n"), span_of(""), false};
}

GBytes *output_save(const Output *output)
{
    GString *out = g_string_new(NULL);
    encode_preamble(out, &FORMAT);
    encode_varint(out, output->geojson);
    encode_varint(out, (uint8_t)output->delimiter);
    encode_string(out, span_of_string(output->header));
    encode_names(out, output->names);
    encode_seal(out);
    return g_string_free_to_bytes(out);
}

Output *output_load(const void *data, size_t size, GError **error)
{
    Decoder in = {.rest = {data, size}};
    if (!decode_sealed(&in, &FORMAT, error))
        return NULL;
    g_autoptr(Output) output = output_empty();
    output->geojson = decode_varint(&in, 1);
    output->delimiter = (char)decode_varint(&in, INT8_MAX);
    string_append(output->header, decode_string(&in));
    decode_names(&in, CSV_MAX_COLUMNS, output->names);
    if (!decode_finished(&in) || !span_has_any((Span){&output->delimiter, 1}, CSV_DELIMITERS)) {
        format_damaged(&FORMAT, "a field is out of bounds", error);
        return NULL;
    }
    return g_steal_pointer(&output);
}
