/* A view has the same rows whether a file is scanned or organised, and a table that is detected can be
 * saved. The input is a line VIEW|NAME|LAT|LON|TIME|TIME_FORMAT, which may stop short, and then the file. */
#include "geo/span.h"
#include "test/fuzz/fuzz.h"
#include "test/unit/geo_support.h"

/* Small enough that a few rows make several of each. */
static const OrganizeSizes SIZES = {.segment_bytes = 512, .chunk_bytes = 96, .stripe_bytes = 24};

enum {
    FIELD_VIEW,
    FIELD_NAME,
    FIELD_LAT,
    FIELD_LON,
    FIELD_TIME,
    FIELD_TIME_FORMAT,
    FIELD_COUNT
};

static void check_rows(const char *data, size_t size, Table *table, const char *terms)
{
    g_autoptr(View) view = view_parse(terms, NULL);
    GError *error = NULL;
    g_autoptr(Output) output = output_new(&table, 1, view, &error);
    if (!fuzz_outcome(output, &error, EINVAL, EINVAL))
        return;
    g_autoptr(GBytes) saved = table_save(table);
    g_autoptr(Table) loaded = table_load(g_bytes_get_data(saved, NULL), g_bytes_get_size(saved), &error);
    g_assert_no_error(error);

    g_autoptr(GString) scanned = g_string_new(NULL);
    bool readable =
        fuzz_outcome(scan_rows(data, size, table, terms, output, scanned, &error), &error, EINVAL, EINVAL);
    g_assert_true(!readable || span_is_utf8((Span){scanned->str, scanned->len}));
    g_autoptr(GArray) chunks = organize_bytes((Span){data, size}, loaded, SIZES, &error);
    if (!fuzz_outcome(chunks, &error, EINVAL, EINVAL))
        return;
    g_assert_true(readable);

    g_autoptr(GString) organized = g_string_new(NULL);
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    uint64_t bytes_read = 0;
    chunk_rows(chunks, table, terms, output, random, organized, &bytes_read, &error);
    g_assert_no_error(error);
    g_assert_true(g_string_equal(scanned, organized));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *line = fuzz_take_line(&data, &size);
    if (!g_utf8_validate(line, -1, NULL))
        return 0;
    g_auto(GStrv) parts = g_strsplit(line, "|", FIELD_COUNT);
    const char *fields[FIELD_COUNT] = {"", "a.csv"};
    for (size_t i = 0; parts[i]; i++)
        fields[i] = parts[i];
    TableHints hints = {fields[FIELD_LAT], fields[FIELD_LON], fields[FIELD_TIME],
                        .time_format = fields[FIELD_TIME_FORMAT]};

    GError *error = NULL;
    g_autoptr(Table) table = detect_bytes((const char *)data, size, fields[FIELD_NAME], &hints, &error);
    g_assert_true(!error || g_utf8_validate(error->message, -1, NULL));
    if (!fuzz_outcome(table, &error, EINVAL, ENODATA))
        return 0;
    g_autoptr(View) view = view_parse(fields[FIELD_VIEW], NULL);
    check_rows((const char *)data, size, table,
               view && !view_shape_name(view, 0) ? fields[FIELD_VIEW] : "+.csv");
    return 0;
}
