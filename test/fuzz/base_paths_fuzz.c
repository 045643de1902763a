/* A path is taken for an object's or a chunk's only if it is spelled as one is written. */
#include "base/paths.h"
#include "base/text.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    uint64_t number = 0;
    uint32_t tag = 0;
    if (object_path_parse(text, &number, &tag))
        g_assert_true(g_str_equal(text, object_path(number, tag).text) && path_is_reserved(text));
    if (chunk_path_parse(text, &number, &tag))
        g_assert_true(text_path_is_within(text, chunk_directory_path(number, tag).text));
    if (path_is_clean(text)) {
        g_autofree char *canonical = g_canonicalize_filename(text, "/");
        g_assert_cmpstr(canonical + 1, ==, text);
    }
    return 0;
}
