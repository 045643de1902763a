/* Detection works on the start of a file. What a later row could contradict, row.c checks on every row. */
#include "geo/records/table.h"

#include "base/arena.h"
#include "base/error.h"
#include "base/io.h"
#include "geo/records/features.h"
#include "geo/records/file_kind.h"
#include "geo/records/header.h"
#include "geo/records/names.h"
#include "geo/records/sample.h"

#include <inttypes.h>

#define SAMPLE_MAX_BYTES MIB
#define SAMPLE_MAX_CELLS 200000

static bool not_a_table(GError **error)
{
    return fail(error, ENODATA, "the file is not a table");
}

static bool is_blank(Span text)
{
    span_take_word(&text, BYTE_ORDER_MARK);
    while (text.size && (g_ascii_isspace(*text.data) || span_has_any((Span){text.data, 1}, CSV_DELIMITERS)))
        span_skip(&text, 1);
    return text.size == 0;
}

static bool refuse_headless(Span text, NamedKind named, const TableHints *hints, GError **error)
{
    if (named == NAMED_DOCUMENT || (named != NAMED_TABLE && !file_kind_has_rows(text)))
        return not_a_table(error);
    Excerpt lat = span_excerpt(span_of(hints->lat ? hints->lat : "latitude"));
    Excerpt lon = span_excerpt(span_of(hints->lon ? hints->lon : "longitude"));
    Span first = {text.data, MIN(text.size, strcspn(text.data, "\r\n"))};
    return fail(error, EINVAL,
                "found no header with columns for %s and %s, or over geometries (at most %d columns, between "
                "commas, semicolons, "
                "tabs or bars; line 1 is \"%s\"): name them with the policy keys lat and lon, " DETECT_IGNORE,
                lat.text, lon.text, CSV_MAX_COLUMNS, span_excerpt(first).text);
}

static Span keep(Arena *arena, Span text)
{
    return (Span){arena_copy(arena, text.data, text.size), text.size};
}

/* Only the table's header need be known. The rows before a failure are kept. */
static bool read_sample(Sample *sample, const Table *table, Arena *arena, GError **error)
{
    g_auto(RowReader) reader = row_reader_of_file(sample->input, table);
    size_t columns = table->names->len;
    while (sample->count < MIN(SAMPLE_MAX_ROWS, SAMPLE_MAX_CELLS / columns) &&
           reader.offset < table->data_offset + SAMPLE_MAX_BYTES) {
        int status = row_reader_next(&reader, error);
        if (status <= 0)
            return status == 0;
        Span *cells = arena_alloc(arena, columns * sizeof(Span));
        for (size_t i = 0; i < columns; i++)
            cells[i] = keep(arena, row_cell(reader.row, i));
        sample->rows[sample->count++] = (SampleRow){reader.row->line, keep(arena, reader.row->csv.text),
                                                    cells, reader.offset, reader.next_line};
    }
    return true;
}

/* The table's rows then start after it. */
static void drop_first_row(Sample *sample, Table *table)
{
    table->data_offset = sample->rows[0].next_offset;
    table->data_line = sample->rows[0].next_line;
    memmove(sample->rows, sample->rows + 1, --sample->count * sizeof *sample->rows);
}

static bool has_position_digits(const Sample *sample, const Table *table)
{
    for (size_t i = 0; i < sample->count; i++) {
        const Span *cells = sample->rows[i].cells;
        if (span_has_digit(cells[table->lat]) && span_has_digit(cells[table->lon]))
            return true;
    }
    return false;
}

/* A row with no position must not be mistaken for units, so this asks for a unit of angle, or for nothing but
 * bracketed words and single signs. */
static bool is_units_row(const SampleRow *row, const Table *table)
{
    Span lat = row->cells[table->lat];
    double degrees;
    if (coordinate_parse(lat, AXIS_LAT, &degrees) != COORDINATE_NONE)
        return false;
    g_autofree char *name = g_strndup(lat.data, lat.size);
    if (name_has_word(name, "deg degree degrees degn dd decimal") || strstr(name, "\u00b0"))
        return true;
    for (size_t i = 0; i < table->names->len; i++) {
        Span cell = row->cells[i];
        if (cell.size && !span_has_any((Span){cell.data, 1}, "([") &&
            !(cell.size == 1 && g_ascii_ispunct(*cell.data)))
            return false;
    }
    return true;
}

/* The coordinates decide, since "20,000" proves nothing. If they are whole numbers, any column may. */
static bool uses_decimal_comma(const Sample *sample, const Table *table)
{
    size_t commas = 0, points = 0;
    for (size_t i = 0; !table->has_geometry && i < sample->count; i++) {
        const Span *cells = sample->rows[i].cells;
        commas += span_has_any(cells[table->lat], ",") || span_has_any(cells[table->lon], ",");
        points += span_has_any(cells[table->lat], ".") || span_has_any(cells[table->lon], ".");
    }
    if (commas || points)
        return commas > points;
    for (size_t i = 0; i < sample->count; i++) {
        for (size_t column = 0; column < table->names->len; column++) {
            Span cell = sample->rows[i].cells[column];
            const char *comma = memchr(cell.data, ',', cell.size);
            double number;
            if (!number_parse(cell, comma != NULL, &number))
                continue;
            commas += comma && cell.data + cell.size - comma != sizeof ",000" - 1;
            points += span_has_any(cell, ".");
        }
    }
    return commas > points;
}

typedef struct {
    const Input *input;
    NamedKind named;
    Source start;
    HeaderPlace header;
    bool has_coordinates;
    Table *table;
} Detection;

static bool check_header(const Detection *detection, GError **error)
{
    HeaderPlace header = detection->header;
    const GString *encoding = detection->table->encoding;
    if (!span_is_utf8(span_of_string(detection->table->header)))
        return fail(error, EINVAL, "the header on line %" PRIu64 " is not valid %s: " CHARSET_REMEDY,
                    header.line, encoding->len ? encoding->str : CHARSET_GUESSES);
    return !header.lost_line ||
           fail(error, EINVAL,
                "line %" PRIu64 " looks like a row but comes before the header on line %" PRIu64
                ": put the header first, " DETECT_IGNORE,
                header.lost_line, header.line);
}

static bool examine_rows(const Detection *detection, GError **error)
{
    Table *table = detection->table;
    g_autoptr(Arena) arena = arena_new();
    Sample *sample = arena_alloc(arena, sizeof(Sample));
    sample->input = detection->input;
    g_autoptr(GError) cause = NULL;
    read_sample(sample, table, arena, &cause);
    sample_choose_place(sample, detection->has_coordinates, table, cause ? NULL : &cause);
    if (cause && !error_is(cause, EINVAL))
        return error_move(error, &cause);
    /* Prose can name latitude and longitude between commas. */
    if (table->form == FORM_TEXT && detection->named != NAMED_TABLE && !has_position_digits(sample, table) &&
        (detection->named == NAMED_DOCUMENT || !file_kind_has_rows(detection->start.window)))
        return not_a_table(error);
    if (cause)
        return error_move(error, &cause);
    if (!check_header(detection, error))
        return false;
    if (!table->has_geometry && sample->count && is_units_row(&sample->rows[0], table))
        drop_first_row(sample, table);
    table->decimal_comma = table->form == FORM_TEXT && uses_decimal_comma(sample, table);
    return sample_check_places(sample, table, error) && sample_detect_time(sample, table, error);
}

static bool detect_features(Detection *detection, GError **error)
{
    Table *table = detection->table;
    table->form = FORM_FEATURES;
    table->delimiter = ',';
    table->data_line = 1;
    if (!features_list_columns(table_decode(table, detection->input), table->names, error))
        return false;
    for (guint i = 0; i < table->names->len; i++)
        csv_append(g_string_append(table->header, i ? "," : ""), span_of(table->names->pdata[i]), ',');
    return examine_rows(detection, error);
}

static bool detect_grid(const Input *input, Table *table, GError **error)
{
    g_auto(Source) start = source_of(input->render_grid(input));
    if (!source_read(&start, error))
        return false;
    Span rest = start.window;
    int columns[3] = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(columns); i++) {
        calendar_take_number(&rest, 1, 4, &columns[i]);
        span_take(&rest, ' ');
    }
    g_autofree char *remark = g_utf8_make_valid(rest.data, (gssize)strcspn(rest.data, "\n"));
    header_skip_line(&rest);
    g_autoptr(Row) row = row_new(table);
    table->delimiter = ',';
    if (!row_load(row, 0, rest) || !span_is_utf8(row->csv.text) || !columns[0] || !columns[1] ||
        (size_t)MAX(MAX(columns[0], columns[1]), columns[2]) > row->csv.count)
        return fail(error, EINVAL, "the names of its variables cannot be read: " ROW_REMEDY);
    table->form = FORM_GRID;
    g_string_assign(table->remark, remark);
    header_read_names(row, table->names);
    string_append(table->header, row->csv.text);
    table->data_offset = start.window.size - rest.size + row->csv.consumed;
    table->data_line = 1;
    table->lat = (size_t)columns[0] - 1;
    table->lon = (size_t)columns[1] - 1;
    table->time = (TimeRule){.count = columns[2] > 0, .columns = {(size_t)MAX(columns[2], 1) - 1}};
    return true;
}

static bool read_start(Detection *detection, GError **error)
{
    source_clear(&detection->start);
    detection->start = source_of(table_decode(detection->table, detection->input));
    return source_read(&detection->start, error);
}

/* A directory's code page does not count for a file that shows itself to be in another encoding. */
static const char *choose_encoding(Span start, const char *hint)
{
    const char *shown = charset_sniff(start);
    if (*shown || !hint)
        return shown;
    const char *end = memrchr(start.data, '\n', start.size);
    Span lines = {start.data, end ? (size_t)(end - start.data) : start.size};
    bool ascii = true;
    for (size_t i = 0; i < lines.size; i++)
        ascii &= !(lines.data[i] & 0x80);
    return !ascii && span_is_utf8(lines) ? "" : hint;
}

/* A first row may be a polygon of megabytes. */
static bool find_header_over_geometry(Detection *detection, GError **error)
{
    Source *start = &detection->start;
    for (;;) {
        detection->header =
            header_find_over_geometry(start->window, source_is_final(start), detection->table);
        if (detection->header.line || source_is_final(start) || start->window.size > CSV_MAX_ROW_BYTES ||
            csv_count_lines(start->window) > HEADER_MAX_LINES)
            return true;
        if (!source_read(start, error))
            return false;
    }
}

static bool detect_text(Detection *detection, GError **error)
{
    const TableHints *hints = &detection->input->hints;
    const Source *start = &detection->start;
    Span text = start->window;
    if (source_is_final(start) && is_blank(text))
        return not_a_table(error);
    span_take_word(&text, BYTE_ORDER_MARK);
    if (detection->named != NAMED_DOCUMENT && features_are_in(text))
        return detect_features(detection, error);
    if (detection->named == NAMED_OTHER && !file_kind_check_markup(text, error))
        return false;
    detection->header = header_find(start->window, source_is_final(start), hints, detection->table);
    detection->has_coordinates = detection->header.line;
    if (!detection->header.line && detection->named != NAMED_DOCUMENT &&
        !find_header_over_geometry(detection, error))
        return false;
    /* A table further down in a document is an example. */
    if (!detection->header.line || (detection->named == NAMED_DOCUMENT && detection->header.line > 1)) {
        text = start->window;
        span_take_word(&text, BYTE_ORDER_MARK);
        return refuse_headless(text, detection->named, hints, error);
    }
    return examine_rows(detection, error);
}

static bool detect(Detection *detection, GError **error)
{
    const Input *input = detection->input;
    Table *table = detection->table;
    if (!read_start(detection, error))
        return false;
    if (input->render_grid && detection->named != NAMED_DOCUMENT &&
        file_kind_is_grid(input->name, detection->start.window))
        return detect_grid(input, table, error);
    table->gzip = detection->named != NAMED_DOCUMENT && file_kind_is_gzip(detection->start.window);
    if ((table->gzip && !read_start(detection, error)) ||
        (detection->named != NAMED_DOCUMENT && !file_kind_check_container(detection->start.window, error)))
        return false;
    g_string_assign(table->encoding, choose_encoding(detection->start.window, input->hints.encoding));
    return (!table->encoding->len || read_start(detection, error)) && detect_text(detection, error);
}

Table *table_detect(const Input *input, GError **error)
{
    Input own = *input;
    const char **hints[] = {&own.hints.lat,         &own.hints.lon,      &own.hints.time,
                            &own.hints.time_format, &own.hints.geometry, &own.hints.encoding,
                            &own.hints.variables};
    for (size_t i = 0; i < G_N_ELEMENTS(hints); i++)
        *hints[i] = *hints[i] && **hints[i] ? *hints[i] : NULL;
    g_autoptr(Table) table = table_new();
    Detection detection = {&own, file_kind_named(own.name), .table = table};
    bool ok = detect(&detection, error);
    source_clear(&detection.start);
    return ok ? g_steal_pointer(&table) : NULL;
}
