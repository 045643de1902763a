/* Pieces merge to the same rows in either order. The input is one piece, or two with "||" between them. */
#include "test/fuzz/fuzz.h"
#include "test/fuzz/zero_checksums.h"
#include "test/unit/geo_support.h"

static bool merge(Span first, Span second, GString *rows)
{
    g_autoptr(GError) error = NULL;
    bool ok = merge_pieces((Span[]){first, second}, second.data ? 2 : 1, 2, rows, &error);
    g_assert_true(ok == !error);
    return ok;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *text = (const char *)data, *mark = memmem(text, size, "||", 2);
    Span first = {text, mark ? (size_t)(mark - text) : size};
    Span second = {mark ? mark + 2 : NULL, mark ? size - first.size - 2 : 0};
    g_autoptr(GString) rows = g_string_new(NULL);
    g_autoptr(GString) reversed = g_string_new(NULL);
    bool merged = merge(first, second, rows);
    g_assert_true(!mark || merged == merge(second, first, reversed));
    g_assert_true(!mark || !merged || g_string_equal(rows, reversed));
    return 0;
}
