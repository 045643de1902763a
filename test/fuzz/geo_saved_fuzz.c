/* A table or an output that loads can be saved again, and used on a file that it was not made for. */
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"
#include "test/unit/geo_support.h"

static const char TEXT[] = "lat,lon,date,clock\n1,2,2020-01-02,304\n-3;4;02/01/2020\n5\t6\n\"7\",8,,\n";

static void scan(const Table *table, const char *terms, const Output *output)
{
    g_autoptr(GString) rows = g_string_new(NULL);
    g_autoptr(GError) error = NULL;
    g_assert_true(scan_rows(TEXT, strlen(TEXT), table, terms, output, rows, &error) == !error);
}

static void check_table(Table *table)
{
    g_autoptr(GBytes) saved = table_save(table);
    g_autoptr(Table) again = table_load(g_bytes_get_data(saved, NULL), g_bytes_get_size(saved), NULL);
    g_assert_nonnull(again);
    g_autoptr(GBytes) saved_again = table_save(again);
    g_assert_true(g_bytes_equal(saved, saved_again));

    const char *terms = "+bbox=-9,-9,9,9+time=2020";
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new(&table, 1, view, NULL);
    if (output)
        scan(table, terms, output);
}

static void check_output(const Output *output)
{
    g_autoptr(GBytes) saved = output_save(output);
    g_autoptr(Output) again = output_load(g_bytes_get_data(saved, NULL), g_bytes_get_size(saved), NULL);
    g_assert_nonnull(again);
    g_autoptr(GBytes) saved_again = output_save(again);
    g_assert_true(g_bytes_equal(saved, saved_again));

    static const char start[] = "lat,lon,date,clock\n1,2,2020-01-02,304\n";
    g_autoptr(Table) table = detect_bytes(start, strlen(start), "a.csv", NULL, NULL);
    scan(table, "+lat<9", output);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    GError *error = NULL;
    g_autoptr(Table) table = table_load(data, size, &error);
    if (fuzz_outcome(table, &error, EBADMSG, ENOTSUP))
        check_table(table);
    g_autoptr(Output) output = output_load(data, size, &error);
    if (fuzz_outcome(output, &error, EBADMSG, ENOTSUP))
        check_output(output);
    return 0;
}
