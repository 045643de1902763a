/* A row does not depend on where a read ends, and a value survives being written as a field. */
#include "geo/records/csv.h"
#include "test/fuzz/fuzz.h"

static CsvRow row, other;

static void check_value(Span value, char delimiter)
{
    g_autoptr(GString) field = g_string_new(NULL);
    g_autoptr(GString) scratch = g_string_new(NULL);
    csv_append(field, value, delimiter);
    g_assert_true(csv_split((Span){field->str, field->len}, true, delimiter, &other) == CSV_ROW);
    g_assert_true(other.count == 1 && other.consumed == field->len);
    g_assert_true(span_compare(csv_cell(&other, 0, scratch), value) == 0);
}

static void check_row(Span text, char delimiter)
{
    if (csv_split(text, true, delimiter, &row) != CSV_ROW)
        return;
    for (size_t size = row.consumed - MIN(row.consumed, 3); size <= MIN(row.consumed + 1, text.size);
         size++) {
        CsvResult result = csv_split((Span){text.data, size}, false, delimiter, &other);
        g_assert_true(result == CSV_NEED_MORE || (result == CSV_ROW && other.consumed == row.consumed &&
                                                  other.count == row.count && other.lines == row.lines));
    }
    g_autoptr(GString) scratch = g_string_new(NULL);
    for (size_t i = 0; i < row.count; i++)
        check_value(csv_cell(&row, i, scratch), delimiter);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    for (const char *delimiter = CSV_DELIMITERS; *delimiter; delimiter++)
        check_row((Span){(const char *)data, size}, *delimiter);
    return 0;
}
