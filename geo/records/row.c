#include "geo/records/row.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/time_format.h"

#include <inttypes.h>

Row *row_new(const Table *table)
{
    Row *row = g_new(Row, 1);
    row->table = table;
    row->line = 0;
    row->scratch = g_string_new(NULL);
    row->joined = g_string_new(NULL);
    row->recoded = g_string_new(NULL);
    row->csv.count = 0;
    return row;
}

void row_free(Row *row)
{
    g_string_free(row->scratch, TRUE);
    g_string_free(row->joined, TRUE);
    g_string_free(row->recoded, TRUE);
    g_free(row);
}

bool row_load(Row *row, uint64_t line, Span text)
{
    row->line = line;
    return csv_split(text, true, row->table->delimiter, &row->csv) == CSV_ROW;
}

static bool row_refuse(const Row *row, Span value, const char *cause, GError **error)
{
    return fail(error, EINVAL, "line %" PRIu64 ": \"%s\" %s", row->line, span_excerpt(value).text, cause);
}

static inline bool read_coordinate(Row *row, Axis axis, double *degrees, GError **error)
{
    Span text = row_cell(row, axis == AXIS_LAT ? row->table->lat : row->table->lon);
    CoordinateResult result = coordinate_parse(text, axis, degrees);
    if (result != COORDINATE_OK)
        *degrees = NAN;
    return result != COORDINATE_FOREIGN ||
           row_refuse(row, text, "is not in decimal degrees, such as -12.5: " ROW_REMEDY, error);
}

static bool read_geometry(Row *row, Place *place, GError **error)
{
    Span text = row_cell(row, row->table->lat);
    if (!span_has_digit(text))
        return true;
    g_autoptr(GError) cause = NULL;
    place->geometry = geometry_parse(text, &cause);
    if (place->geometry) {
        place->box = geometry_box(place->geometry);
        return true;
    }
    g_autofree char *why =
        g_strdup_printf("is not a geometry in WKT, WKB or GeoJSON (%s): " ROW_REMEDY, cause->message);
    return row_refuse(row, text, why, error);
}

bool place_of_row(Row *row, Place *place, GError **error)
{
    *place = (Place){GEO_BOX_EMPTY, NULL};
    if (row->table->has_geometry)
        return read_geometry(row, place, error);
    double lat, lon;
    if (!read_coordinate(row, AXIS_LAT, &lat, error) || !read_coordinate(row, AXIS_LON, &lon, error))
        return false;
    if (!isnan(lat) && !isnan(lon))
        place->box = (GeoBox){lon, lat, lon, lat};
    return true;
}

Span row_time_text(Row *row)
{
    const TimeRule *rule = &row->table->time;
    if (rule->count == 1)
        return row_cell(row, rule->columns[0]);
    g_string_truncate(row->joined, 0);
    for (size_t i = 0; i < rule->count; i++) {
        Span part = row_cell(row, rule->columns[i]);
        if (part.size == 0)
            return part;
        if (i > 0)
            g_string_append_c(row->joined, ' ');
        if (i + 1 == rule->count && span_digits(part) == part.size) {
            for (size_t digits = part.size; digits < rule->clock_digits; digits++)
                g_string_append_c(row->joined, '0');
        }
        string_append(row->joined, part);
    }
    return span_of_string(row->joined);
}

/* A model's calendar may have a 29 or 30 February where ours has none. It stays in its month. */
static int64_t end_of_february(Span text)
{
    CivilTime march = {.month = 3, .day = 1};
    int64_t time;
    bool read = calendar_take_number(&text, 4, 4, &march.year) && span_take_word(&text, "-02-") &&
                calendar_time(&march, &time);
    return read ? time - 1 : TIME_NONE;
}

bool row_time(Row *row, int64_t *time, GError **error)
{
    static const char *const CAUSES[] = {
        [INSTANT_AMBIGUOUS] =
            "could have the day or the month first: set the policy key time_format, such as "
            "%d/%m/%Y or %m/%d/%Y",
        [INSTANT_CONTRARY] = "has day and month in another order than other rows: set the policy key "
                             "time_format, or mend the file",
        [INSTANT_ZONE] = "names a time zone that is unknown or has several meanings: write an offset such as "
                         "-05:00, or set the policy key time=none",
    };
    const TimeRule *rule = &row->table->time;
    Span text = row_time_text(row);
    if (rule->format && time_format_parse(rule->format, text, time))
        return true;
    Instant instant;
    InstantResult result = instant_parse(text, rule->order, &instant);
    *time = result == INSTANT_OK ? instant.time : TIME_NONE;
    if (result == INSTANT_OK && !rule->format)
        return true;
    if (row->table->form == FORM_GRID) {
        *time = end_of_february(text);
        return true;
    }
    /* To call this a row with no time would hide it from every view of its period. */
    double number;
    bool epoch = result == INSTANT_NONE && number_parse(text, true, &number) && number >= EPOCH_MIN_SECONDS;
    if (epoch || (rule->format && result != INSTANT_NONE))
        return row_refuse(
            row, text,
            "is a time in another format than expected: set the policy key time_format, or mend the file",
            error);
    return result == INSTANT_OK || result == INSTANT_NONE || row_refuse(row, text, CAUSES[result], error);
}

RowReader row_reader_of_file(const Input *input, const Table *table)
{
    return (RowReader){row_new(table), table->data_offset, table->data_line,
                       .source = source_of(table_read(table, input, table->data_offset, FEED_TO_END))};
}

RowReader row_reader_of_text(Span text, uint64_t line, const Table *table)
{
    return (RowReader){row_new(table), table->data_offset, line, .source.window = text};
}

RowReader row_reader_of_slice(int fd, uint64_t offset, bool final, const Table *table)
{
    return (RowReader){row_new(table), offset, offset ? 1 : table->data_line, .goes_on = !final,
                       .source = source_of(charset_decode(feed_of_stream(fd), table->encoding->str))};
}

void row_reader_clear(RowReader *reader)
{
    g_clear_pointer(&reader->row, row_free);
    source_clear(&reader->source);
}

static bool is_blank_from(Row *row, size_t column)
{
    for (; column < row->csv.count; column++) {
        if (row_cell(row, column).size)
            return false;
    }
    return true;
}

static bool is_data(Row *row)
{
    Span text = row->csv.text;
    if (is_blank_from(row, 0))
        return false;
    /* With every field there, "#12" is as likely an identifier as a comment. */
    if (*text.data == '#' && row->csv.count != row->table->names->len)
        return false;
    if (row->csv.count == 1 && (*text.data == '\x1a' || span_take_word(&text, "```")))
        return false;
    if (*text.data & 0x80)
        span_take_word(&text, BYTE_ORDER_MARK);
    return text.size != row->table->header->len ||
           span_compare(text, span_of_string(row->table->header)) != 0;
}

/* Returns whether the row is UTF-8 now. */
static bool ensure_utf8(Row *row)
{
    row->was_recoded = false;
    if (row->csv.ascii || span_is_utf8(row->csv.text))
        return true;
    row->was_recoded = !row->table->encoding->len &&
                       charset_recode(row->csv.text, g_string_truncate(row->recoded, 0)) &&
                       row_load(row, row->line, span_of_string(row->recoded));
    return row->was_recoded;
}

static bool check_row(Row *row, bool is_utf8, GError **error)
{
    if (!is_utf8)
        return fail(error, EINVAL, "line %" PRIu64 " is not valid %s: " CHARSET_REMEDY, row->line,
                    row->table->encoding->len ? row->table->encoding->str : CHARSET_GUESSES);
    /* A separator too many shifts the columns after it, so nothing in the row can be trusted. */
    if (!is_blank_from(row, row->table->names->len))
        return fail(error, EINVAL, "line %" PRIu64 " has %zu fields but the header has %u: " ROW_REMEDY,
                    row->line, row->csv.count, row->table->names->len);
    return true;
}

/* Splits the row at the front of the window, reading on as needed. Sets `*cut` if it does not end. */
static bool split_next(RowReader *reader, bool *cut, GError **error)
{
    Source *source = &reader->source;
    Row *row = reader->row;
    for (;;) {
        CsvResult result = csv_split(source->window, source_is_final(source) && !reader->goes_on,
                                     row->table->delimiter, &row->csv);
        if (result == CSV_OPEN_QUOTE)
            return fail(error, EINVAL, "line %" PRIu64 " opens a quote that is not closed: " ROW_REMEDY,
                        row->line);
        if (result == CSV_TOO_WIDE)
            return fail(error, EINVAL, "line %" PRIu64 " has more than %d fields: " ROW_REMEDY, row->line,
                        CSV_MAX_COLUMNS);
        /* The window may end in the CR of a line end. */
        if (result == CSV_ROW ? row->csv.text.size > CSV_MAX_ROW_BYTES
                              : source->window.size > CSV_MAX_ROW_BYTES + 1)
            return fail(error, EINVAL, "line %" PRIu64 " starts a row longer than %d MiB: " ROW_REMEDY,
                        row->line, CSV_MAX_ROW_MIB);
        *cut = result != CSV_ROW;
        if (!*cut || source_is_final(source))
            return true;
        if (!source_read(source, error))
            return false;
    }
}

int row_reader_next(RowReader *reader, GError **error)
{
    Source *source = &reader->source;
    Row *row = reader->row;
    while (source->window.size || !source_is_final(source)) {
        if (source->window.size == 0 && !source_read(source, error))
            return -1;
        if (reader->offset < row->table->data_offset) {
            size_t skipped = MIN(row->table->data_offset - reader->offset, source->window.size);
            span_skip(&source->window, skipped);
            reader->offset += skipped;
            continue;
        }
        row->line = reader->next_line;
        bool cut = false;
        if (!split_next(reader, &cut, error))
            return -1;
        if (cut)
            break;
        span_skip(&source->window, row->csv.consumed);
        reader->offset += row->csv.consumed;
        reader->next_line += row->csv.lines;
        bool is_utf8 = ensure_utf8(row);
        if (is_data(row))
            return check_row(row, is_utf8, error) ? 1 : -1;
    }
    return 0;
}
