/* A saved table, in the terms of codec.h: the preamble "ATLT"; varints for the form, gzip, delimiter, decimal
 * comma, data offset and data line; strings for the encoding, the remark and the header; the count and names
 * of the columns; varints for the latitude column, the longitude column, whether that holds geometries, the
 * count of time columns, each of them, clock digits and date order; the time format as a string; a checksum.
 */
#include "geo/records/table.h"

#include "geo/records/codec.h"
#include "geo/records/csv.h"
#include "geo/records/features.h"
#include "geo/records/schema.h"
#include "geo/time_format.h"

#define CLOCK_MAX_DIGITS 6

static const Format FORMAT = {"ATLT", 1, "table description"};

Table *table_new(void)
{
    Table *table = g_new0(Table, 1);
    table->encoding = g_string_new(NULL);
    table->remark = g_string_new(NULL);
    table->header = g_string_new(NULL);
    table->names = g_ptr_array_new_with_free_func(g_free);
    return table;
}

void table_free(Table *table)
{
    if (!table)
        return;
    g_string_free(table->encoding, TRUE);
    g_string_free(table->remark, TRUE);
    g_string_free(table->header, TRUE);
    g_ptr_array_unref(table->names);
    g_free(table->time.format);
    g_free(table);
}

GBytes *table_save(const Table *table)
{
    GString *out = g_string_new(NULL);
    encode_preamble(out, &FORMAT);
    encode_varint(out, table->form);
    encode_varint(out, table->gzip);
    encode_varint(out, (uint8_t)table->delimiter);
    encode_varint(out, table->decimal_comma);
    encode_varint(out, table->data_offset);
    encode_varint(out, table->data_line);
    encode_string(out, span_of_string(table->encoding));
    encode_string(out, span_of_string(table->remark));
    encode_string(out, span_of_string(table->header));
    encode_names(out, table->names);
    encode_varint(out, table->lat);
    encode_varint(out, table->lon);
    encode_varint(out, table->has_geometry);
    encode_varint(out, table->time.count);
    for (size_t i = 0; i < table->time.count; i++)
        encode_varint(out, table->time.columns[i]);
    encode_varint(out, table->time.clock_digits);
    encode_varint(out, table->time.order);
    encode_string(out, span_of(table->time.format ? table->time.format : ""));
    encode_seal(out);
    return g_string_free_to_bytes(out);
}

static size_t decode_column(Decoder *in, const Table *table)
{
    size_t column = decode_varint(in, CSV_MAX_COLUMNS);
    in->failed |= column >= table->names->len;
    return column;
}

static void decode_time_rule(Decoder *in, Table *table)
{
    TimeRule *rule = &table->time;
    rule->count = decode_varint(in, TIME_MAX_COLUMNS);
    for (size_t i = 0; i < rule->count; i++)
        rule->columns[i] = decode_column(in, table);
    rule->clock_digits = decode_varint(in, CLOCK_MAX_DIGITS);
    rule->order = (DateOrder)decode_varint(in, ORDER_MONTH_FIRST);
    Span format = decode_string(in);
    if (format.size) {
        rule->format = g_strndup(format.data, format.size);
        in->failed |= !time_format_check(rule->format, NULL);
    }
}

Table *table_load(const void *data, size_t size, GError **error)
{
    Decoder in = {.rest = {data, size}};
    if (!decode_sealed(&in, &FORMAT, error))
        return NULL;
    g_autoptr(Table) table = table_new();
    table->form = (Form)decode_varint(&in, FORM_GRID);
    table->gzip = decode_varint(&in, 1);
    table->delimiter = (char)decode_varint(&in, INT8_MAX);
    table->decimal_comma = decode_varint(&in, 1);
    table->data_offset = decode_varint(&in, INT64_MAX);
    table->data_line = decode_varint(&in, INT32_MAX);
    string_append(table->encoding, decode_string(&in));
    string_append(table->remark, decode_string(&in));
    string_append(table->header, decode_string(&in));
    decode_names(&in, CSV_MAX_COLUMNS, table->names);
    table->lat = decode_column(&in, table);
    table->lon = decode_column(&in, table);
    table->has_geometry = decode_varint(&in, 1);
    decode_time_rule(&in, table);
    if (!decode_finished(&in) || !span_has_any((Span){&table->delimiter, 1}, CSV_DELIMITERS)) {
        format_damaged(&FORMAT, "a field is out of bounds", error);
        return NULL;
    }
    return g_steal_pointer(&table);
}

uint64_t table_fingerprint(const Table *table)
{
    g_autoptr(GBytes) saved = table_save(table);
    return checksum_of(span_of_bytes(saved), 0);
}

Feed *table_decode(const Table *table, const Input *input)
{
    Feed *bytes = feed_of_file(input->fd, 0, input->size);
    return charset_decode(table->gzip ? feed_of_gzip(bytes) : bytes, table->encoding->str);
}

Feed *table_read(const Table *table, const Input *input, uint64_t start, uint64_t end)
{
    if (table->form == FORM_TEXT && !table->gzip && !table->encoding->len)
        return feed_of_file(input->fd, start, MIN(end, input->size));
    Feed *text = table->form == FORM_GRID && input->render_grid ? input->render_grid(input)
                                                                : table_decode(table, input);
    return feed_of_range(table->form == FORM_FEATURES ? features_as_rows(text, table->names) : text, start,
                         end);
}

static void set_text(json_t *object, const char *key, const char *text)
{
    json_object_set_new(object, key, json_string(text));
}

json_t *table_describe(const Table *table)
{
    static const char *const FORMS[] = {
        [FORM_TEXT] = "text", [FORM_FEATURES] = "GeoJSON", [FORM_GRID] = "grid"};
    static const char *const ORDERS[] = {
        [ORDER_DAY_FIRST] = "day first", [ORDER_MONTH_FIRST] = "month first"};
    json_t *json = json_pack("{s:s, s:b, s:[], s:[]}", "form", FORMS[table->form], "gzip", table->gzip,
                             "columns", "time");
    for (guint i = 0; i < table->names->len; i++)
        json_array_append_new(json_object_get(json, "columns"), json_string(table->names->pdata[i]));
    if (table->form != FORM_GRID)
        set_text(json, "encoding", table->encoding->len ? table->encoding->str : "UTF-8");
    if (table->form == FORM_TEXT) {
        set_text(json, "separator", (const char[]){table->delimiter, '\0'});
        set_text(json, "decimal_mark", table->decimal_comma ? "," : ".");
        json_object_set_new(json, "first_line", json_integer((json_int_t)table->data_line));
    }
    set_text(json, table->has_geometry ? "geometry" : "lat", table->names->pdata[table->lat]);
    if (!table->has_geometry)
        set_text(json, "lon", table->names->pdata[table->lon]);
    for (size_t i = 0; i < table->time.count; i++)
        json_array_append_new(json_object_get(json, "time"),
                              json_string(table->names->pdata[table->time.columns[i]]));
    set_text(json, "time_format", table->time.format);
    set_text(json, "date_order", ORDERS[table->time.order]);
    set_text(json, "remark", table->remark->len ? table->remark->str : NULL);
    return json;
}
