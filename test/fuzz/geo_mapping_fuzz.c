/* A row keeps its values when it is rearranged for a view of two files. The input is the two files, with
 * a form feed between them. */
#include "geo/records/mapping.h"
#include "geo/records/names.h"
#include "test/fuzz/fuzz.h"

static CsvRow mapped;

static Span cell_of(Row *row, int column)
{
    return column < 0 ? span_of("") : row_cell(row, (size_t)column);
}

/* Reads the view's header as a program would, and compares each row under it with its source. */
static void check_rows(const Input *input, const Table *table, const Output *output, char delimiter)
{
    Span line = output_framing(output).header;
    g_assert_true(csv_split(line, true, delimiter, &mapped) == CSV_ROW && mapped.consumed == line.size);
    g_autoptr(GString) scratch = g_string_new(NULL);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    for (size_t i = 0; i < mapped.count; i++) {
        Span name = csv_cell(&mapped, i, scratch);
        if (i == 0 && name.size > 1 && span_take(&name, '#'))
            span_take(&name, ' ');
        g_ptr_array_add(names, g_utf8_make_valid(name.data, (gssize)name.size));
    }

    g_autoptr(Mapping) mapping = mapping_new(table, output, NULL);
    g_assert_nonnull(mapping);
    g_auto(RowReader) reader = row_reader_of_file(input, table);
    while (row_reader_next(&reader, NULL) > 0) {
        Span text;
        g_assert_true(mapping_apply(mapping, reader.row, &text, NULL));
        g_assert_true(csv_split(text, true, delimiter, &mapped) == CSV_ROW && mapped.text.size == text.size);
        g_assert_true(mapping->verbatim || mapped.count == names->len);
        for (size_t i = 0; i < names->len; i++) {
            if (names_find(names, names->pdata[i]) != (int)i)
                continue;
            Span value = cell_of(reader.row, mapping_find(mapping, names->pdata[i]));
            g_assert_true(span_compare(csv_cell(&mapped, i, scratch), value) == 0);
        }
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const uint8_t *feed = memchr(data, '\f', size);
    if (!feed)
        return 0;
    size_t sizes[] = {(size_t)(feed - data), size - (size_t)(feed - data) - 1};
    g_auto(Fd) first_fd = fuzz_file(data, sizes[0]);
    g_auto(Fd) second_fd = fuzz_file(feed + 1, sizes[1]);
    Input inputs[] = {{first_fd, sizes[0], .name = "a.csv"}, {second_fd, sizes[1], .name = "b.csv"}};
    g_autoptr(Table) first = table_detect(inputs, NULL);
    g_autoptr(Table) second = first ? table_detect(inputs + 1, NULL) : NULL;
    g_autoptr(View) view = view_parse("+.csv", NULL);
    g_autoptr(Output) output = second ? output_new((Table *[]){first, second}, 2, view, NULL) : NULL;
    if (output) {
        check_rows(inputs, first, output, first->delimiter);
        check_rows(inputs + 1, second, output, first->delimiter);
    }
    return 0;
}
