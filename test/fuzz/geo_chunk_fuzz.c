/* The input is a chunk of a file with the columns of TEXT. It gives rows or an error. */
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"
#include "test/unit/geo_support.h"

static const char TEXT[] = "lat,lon,time,mag\n1,2,2020-01-02,3\n";
static const char OTHER_TEXT[] = "lon;lat;depth\n2;1;0\n";

static void filter(const GArray *chunks, Table *const *tables, size_t count, const char *terms)
{
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new(tables, count, view, NULL);
    g_autofree int *dealt = g_new0(int, chunks->len);
    g_autoptr(GString) piece = chunk_piece(chunks, dealt, 0, tables[count - 1], terms, output);
    g_autoptr(GString) rows = g_string_new(NULL);
    g_autoptr(GError) error = NULL;
    bool ok = merge_pieces(&(Span){piece->str, piece->len}, 1, 1, rows, &error);
    g_assert_true(ok == !error);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static Table *tables[2];
    if (!tables[0]) {
        tables[0] = detect_bytes(OTHER_TEXT, strlen(OTHER_TEXT), "a.csv", NULL, NULL);
        tables[1] = detect_bytes(TEXT, strlen(TEXT), "b.csv", NULL, NULL);
    }
    g_autoptr(GArray) chunks = chunks_new();
    keep_chunk(&(ChunkSummary){0}, (Span){(const char *)data, size}, chunks, NULL);
    filter(chunks, tables, 2, "+.csv");
    filter(chunks, tables + 1, 1, "+.geojson");
    filter(chunks, tables + 1, 1, "+near=2,1,900+time=2020+mag=1..5");
    return 0;
}
