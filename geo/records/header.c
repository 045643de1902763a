#include "geo/records/header.h"

#include "base/error.h"
#include "geo/records/names.h"

#define NAME_MAX_BYTES 1024

typedef struct {
    Fit fit;
    size_t column;
    bool tied;
} Choice;

typedef struct {
    const TableHints *hints;
    bool final;
    Row *row;
} Search;

/* A line that could be the header. */
typedef struct {
    Span text; /* From the start of the line on. */
    uint64_t line;
    char delimiter;
    size_t count, lat, lon;
    unsigned score;
} Candidate;

static Choice choose(const GPtrArray *names, const TableHints *hints, Axis axis)
{
    const char *hint = axis == AXIS_LAT ? hints->lat : hints->lon;
    if (hint) {
        int found = names_find(names, hint);
        return (Choice){found == NAME_ABSENT ? FIT_NONE : FIT_WHOLE, (size_t)MAX(found, 0), found < 0};
    }
    Choice best = {0};
    for (size_t i = 0; i < names->len; i++) {
        Fit fit = strlen(names->pdata[i]) <= NAME_MAX_BYTES ? name_fit_axis(names->pdata[i], axis) : FIT_NONE;
        if (fit > best.fit)
            best = (Choice){fit, i, false};
        else if (fit == best.fit)
            best.tied = true;
    }
    return best;
}

void header_read_names(Row *row, GPtrArray *names)
{
    for (size_t i = 0; i < row->csv.count; i++) {
        Span name = row_cell(row, i);
        /* Some writers put the header in a comment. */
        if (i == 0 && name.size > 1 && span_take(&name, '#'))
            span_take(&name, ' ');
        g_autoptr(GString) recoded = span_is_utf8(name) ? NULL : g_string_new(NULL);
        if (recoded && charset_recode(name, recoded))
            name = span_of_string(recoded);
        g_ptr_array_add(names, g_utf8_make_valid(name.data, (gssize)name.size));
    }
}

static bool split(Search *search, Span text, char delimiter)
{
    return csv_split(text, search->final, delimiter, &search->row->csv) == CSV_ROW;
}

static Candidate examine(Search *search, Span text, uint64_t line)
{
    Candidate best = {0};
    for (const char *delimiter = CSV_DELIMITERS; *delimiter; delimiter++) {
        if (!split(search, text, *delimiter) || search->row->csv.count < 2)
            continue;
        g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
        header_read_names(search->row, names);
        Choice lat = choose(names, search->hints, AXIS_LAT);
        Choice lon = lat.fit ? choose(names, search->hints, AXIS_LON) : lat;
        if (!lon.fit || (lat.column == lon.column && !lat.tied && !lon.tied))
            continue;
        unsigned score = (lat.fit + lon.fit) * (CSV_MAX_COLUMNS + 1) + names->len;
        if (score > best.score)
            best = (Candidate){text, line, *delimiter, names->len, lat.column, lon.column, score};
    }
    return best;
}

/* Whether the line at the start of `text` has a position where `header` says. */
static bool is_row_of(Search *search, Span text, const Candidate *header)
{
    double degrees;
    return *text.data != '#' && split(search, text, header->delimiter) &&
           search->row->csv.count >= header->count &&
           coordinate_parse(row_cell(search->row, header->lat), AXIS_LAT, &degrees) == COORDINATE_OK &&
           coordinate_parse(row_cell(search->row, header->lon), AXIS_LON, &degrees) == COORDINATE_OK;
}

void header_skip_line(Span *text)
{
    while (text->size && *text->data != '\n' && *text->data != '\r')
        span_skip(text, 1);
    span_take(text, '\r');
    span_take(text, '\n');
}

/* A title or a comment can mention latitude and longitude too, so a later line may take its place, until a
 * row has confirmed it. */
static Candidate find_best(Search *search, Span text)
{
    Candidate best = {0};
    for (uint64_t line = 1; text.size && line <= HEADER_MAX_LINES; line++, header_skip_line(&text)) {
        if (best.line && is_row_of(search, text, &best))
            break;
        Candidate next = examine(search, text, line);
        if (!next.line)
            continue;
        if (!best.line || next.score > best.score || (*best.text.data == '#' && *text.data != '#'))
            best = next;
    }
    return best;
}

static void take_header(Search *search, const Candidate *header, const char *start, Table *table)
{
    split(search, header->text, header->delimiter);
    header_read_names(search->row, table->names);
    Span text = search->row->csv.text;
    if (span_is_utf8(text) || table->encoding->len || !charset_recode(text, table->header))
        string_append(g_string_truncate(table->header, 0), text);
    table->delimiter = header->delimiter;
    table->data_offset = (uint64_t)(header->text.data - start) + search->row->csv.consumed;
    table->data_line = header->line + search->row->csv.lines;
}

HeaderPlace header_find(Span text, bool final, const TableHints *hints, Table *table)
{
    g_autoptr(Row) row = row_new(table);
    Search search = {hints, final, row};
    const char *start = text.data;
    while (span_take_word(&text, BYTE_ORDER_MARK))
        continue;
    Candidate header = find_best(&search, text);
    HeaderPlace place = {.line = header.line};
    if (!header.line)
        return place;
    for (uint64_t line = 1; line < header.line && !place.lost_line; line++, header_skip_line(&text)) {
        if (is_row_of(&search, text, &header))
            place.lost_line = line;
    }
    take_header(&search, &header, start, table);
    return place;
}

/* The first field of the line that is a geometry, as `lat`; `count` is 0 if there is none. */
static Candidate find_geometry(Search *search, Span text, uint64_t line)
{
    Candidate best = {0};
    for (const char *delimiter = CSV_DELIMITERS; *delimiter; delimiter++) {
        if (!split(search, text, *delimiter) || search->row->csv.count <= best.count)
            continue;
        for (size_t i = search->row->csv.count; i-- > 0;) {
            if (geometry_is_spelled(row_cell(search->row, i)))
                best = (Candidate){text, line, *delimiter, search->row->csv.count, .lat = i};
        }
    }
    return best;
}

/* Rows with no geometry may come between, so it is the first line of that width that is no comment. */
static Candidate find_above(Search *search, Span text, const Candidate *row)
{
    Candidate best = {0};
    text.size = (size_t)(row->text.data - text.data);
    search->final = true;
    for (uint64_t line = 1; text.size; line++, header_skip_line(&text)) {
        if (split(search, text, row->delimiter) && search->row->csv.count >= row->count &&
            row_cell(search->row, row->lat).size && (!best.line || *best.text.data == '#' || row->count == 1))
            best = (Candidate){text, line, row->delimiter, .count = search->row->csv.count};
    }
    return best;
}

HeaderPlace header_find_over_geometry(Span text, bool final, Table *table)
{
    g_autoptr(Row) fields = row_new(table);
    Search search = {.row = fields};
    const char *start = text.data;
    while (span_take_word(&text, BYTE_ORDER_MARK))
        continue;
    Candidate row = {0};
    Span rest = text;
    for (uint64_t line = 1; !row.count && rest.size && line <= HEADER_MAX_LINES; line++) {
        Span one = rest;
        header_skip_line(&rest);
        one.size -= rest.size;
        search.final = final || rest.size;
        row = find_geometry(&search, one, line);
    }
    Candidate header = row.count ? find_above(&search, text, &row) : row;
    if (header.line)
        take_header(&search, &header, start, table);
    return (HeaderPlace){.line = header.line};
}

bool header_choose_position(Table *table, const TableHints *hints, GError **error)
{
    Choice lat = choose(table->names, hints, AXIS_LAT), lon = choose(table->names, hints, AXIS_LON);
    table->lat = lat.column;
    table->lon = lon.column;
    if (!lat.tied && !lon.tied)
        return true;
    g_autofree char *list = names_list(table->names);
    return fail(error, EINVAL,
                "more than one column could be the %s: choose with the policy keys lat and lon among %s",
                lat.tied ? "latitude" : "longitude", list);
}
