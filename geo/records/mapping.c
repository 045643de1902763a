#include "geo/records/mapping.h"

#include "base/error.h"
#include "geo/records/feature_writer.h"
#include "geo/records/names.h"

struct Mapping {
    const Output *output;
    int *sources; /* For each column of the output, the table's column or NAME_ABSENT. */
    bool verbatim;
    GString *text;
    FeatureWriter *features; /* NULL for CSV. */
};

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
        mapping->features = feature_writer_new(output->names, mapping->sources);
    return g_steal_pointer(&mapping);
}

void mapping_free(Mapping *mapping)
{
    g_clear_pointer(&mapping->features, feature_writer_free);
    g_free(mapping->sources);
    g_string_free(mapping->text, TRUE);
    g_free(mapping);
}

int mapping_find(const Mapping *mapping, const char *name)
{
    int column = names_find(mapping->output->names, name);
    return column < 0 ? column : mapping->sources[column];
}

bool mapping_is_verbatim(const Mapping *mapping)
{
    return mapping->verbatim;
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

bool mapping_apply(Mapping *mapping, Row *row, Span *text, GError **error)
{
    *text = row->csv.text;
    if (mapping->verbatim)
        return true;
    GString *out = g_string_truncate(mapping->text, 0);
    if (!mapping->features)
        rearrange(mapping, row, out);
    else if (!feature_writer_append(mapping->features, row, out, error))
        return false;
    *text = span_of_string(out);
    return true;
}
