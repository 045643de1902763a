#include "geo/apps/columns.h"

#include "base/error.h"
#include "geo/number.h"
#include "geo/records/header.h"
#include "geo/records/names.h"

typedef struct {
    const Wanted *wanted;
    Span text;
    bool final;
    Row *row;
} Search;

/* A line that could be the header, or the first row. */
typedef struct {
    Span rest;
    uint64_t line;
    char delimiter;
    size_t count; /* of its fields; 0 if it will not do */
} Candidate;

static bool split(const Search *search, Span rest, char delimiter)
{
    return csv_split(rest, search->final, delimiter, &search->row->csv) == CSV_ROW;
}

static bool place(const Wanted *wanted, const GPtrArray *names, bool by_number)
{
    for (size_t i = 0; i < wanted->count; i++) {
        guint64 number = 0;
        int found = by_number ? NAME_ABSENT : names_find(names, wanted->names[i]);
        if (found < 0 &&
            (!by_number || !g_ascii_string_to_unsigned(wanted->names[i], 10, 1, names->len, &number, NULL)))
            return false;
        wanted->places[i] = found < 0 ? number - 1 : (size_t)found;
    }
    return true;
}

static Candidate examine(const Search *search, Span rest, uint64_t line, bool by_number)
{
    Candidate best = {rest, line, ',', 0};
    for (const char *delimiter = CSV_DELIMITERS; *delimiter; delimiter++) {
        g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
        if (!split(search, rest, *delimiter))
            continue;
        header_read_names(search->row, names);
        /* Beside another separator, a comma is more likely a decimal mark. */
        bool better = names->len > best.count || (names->len > 1 && best.delimiter == ',' && by_number);
        if (better && place(search->wanted, names, by_number))
            best = (Candidate){rest, line, *delimiter, names->len};
    }
    return best;
}

/* A title may be just a column's name, so a line of one field is taken only if there is no other. */
static Candidate find_line(const Search *search, bool by_number)
{
    Candidate best = {0};
    Span rest = search->text;
    while (span_take_word(&rest, BYTE_ORDER_MARK))
        continue;
    for (uint64_t line = 1; rest.size && line <= HEADER_MAX_LINES && best.count < 2;
         line++, header_skip_line(&rest)) {
        Candidate next =
            by_number && strchr("#\r\n", *rest.data) ? best : examine(search, rest, line, by_number);
        best = next.count > best.count ? next : best;
    }
    return best;
}

static bool are_numbers(const Wanted *wanted)
{
    for (size_t i = 0; i < wanted->count; i++)
        if (!g_ascii_string_to_unsigned(wanted->names[i], 10, 1, CSV_MAX_COLUMNS, NULL, NULL))
            return false;
    return true;
}

static void take_header(const Search *search, const Candidate *found, bool by_number, Table *table)
{
    const Wanted *wanted = search->wanted;
    const CsvRow *csv = &search->row->csv;
    table->delimiter = found->delimiter;
    split(search, found->rest, found->delimiter);
    header_read_names(search->row, table->names);
    place(wanted, table->names, by_number);
    bool is_header = !by_number || wanted->key_count < wanted->count;
    for (size_t i = wanted->key_count; by_number && i < wanted->count; i++) {
        Span cell = row_cell(search->row, wanted->places[i]);
        is_header &= cell.size && !number_parse(cell, span_has_any(cell, ","), &(double){0});
    }
    if (is_header)
        string_append(table->header, csv->text);
    table->data_offset = (uint64_t)(found->rest.data - search->text.data) + (is_header ? csv->consumed : 0);
    table->data_line = found->line + (is_header ? csv->lines : 0);
}

/* A comma before exactly three digits, as in "20,000", may group thousands and is not counted. */
static bool uses_decimal_comma(const Search *search, const Table *table)
{
    const Wanted *wanted = search->wanted;
    Span rest = search->text;
    size_t commas = 0;
    size_t points = 0;
    for (span_skip(&rest, table->data_offset); rest.size && split(search, rest, table->delimiter);
         span_skip(&rest, search->row->csv.consumed)) {
        for (size_t i = wanted->key_count; i < wanted->count; i++) {
            Span cell = row_cell(search->row, wanted->places[i]);
            const char *comma = memchr(cell.data, ',', cell.size);
            commas += comma && cell.data + cell.size - comma != sizeof(",000") - 1 && span_has_digit(cell);
            points += span_has_any(cell, ".") && span_has_digit(cell);
        }
    }
    return commas > points;
}

Table *columns_find(Span head, bool final, const Wanted *wanted, GError **error)
{
    g_autoptr(Table) table = table_new();
    g_autoptr(Row) row = row_new(table);
    g_string_assign(table->encoding, charset_sniff(head));
    g_auto(Source) source = source_of(charset_decode(feed_of_bytes(head), table->encoding->str));
    if (!source_read(&source, error))
        return NULL;
    Search search = {wanted, source.window, final, row};
    bool by_number = are_numbers(wanted);
    Candidate found = find_line(&search, by_number);
    if (!found.count) {
        g_autoptr(GString) names = g_string_new(NULL);
        for (size_t i = 0; i < wanted->count; i++)
            g_string_append_printf(names, "%s'%s'", i ? " and " : "", wanted->names[i]);
        error_set(error, EINVAL, "found no header with just one column %s (line 1 is \"%s\")", names->str,
                  span_excerpt((Span){search.text.data, strcspn(search.text.data, "\r\n")}).text);
        return NULL;
    }
    take_header(&search, &found, by_number, table);
    table->decimal_comma = uses_decimal_comma(&search, table);
    return g_steal_pointer(&table);
}

bool columns_read_number(const Table *table, Span cell, double *value, GError **error)
{
    if (number_parse(cell, table->decimal_comma, value))
        return true;
    *value = NAN;
    if (!span_has_digit(cell))
        return true;
    return fail(error, EINVAL, "\"%s\" is not a number such as -12%c5", span_excerpt(cell).text,
                table->decimal_comma ? ',' : '.');
}
