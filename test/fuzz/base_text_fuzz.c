/* Any text can be made printable, and a quantity or a time that is accepted fits an int64_t. */
#include "base/text.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = fuzz_text(data, size);
    g_autofree char *shown = text_printable(text);
    g_autofree char *again = text_printable(shown);
    g_assert_true(g_utf8_validate(shown, -1, NULL) && !strpbrk(shown, "\r\n\033"));
    g_assert_cmpstr(shown, ==, again);

    GError *error = NULL;
    double quantity = 0;
    if (fuzz_outcome(text_parse_quantity(text, &quantity, &error), &error, EINVAL, EINVAL))
        g_assert_true(quantity >= 0 && quantity < (double)INT64_MAX);
    if (fuzz_outcome(text_parse_duration(text, &quantity, &error), &error, EINVAL, EINVAL))
        g_assert_true(quantity >= 0 && quantity * 1e9 < (double)INT64_MAX);
    if (fuzz_outcome(text_check_name(text, &error), &error, EINVAL, EINVAL))
        g_assert_true(*text && !strpbrk(text, "/.:, ") && g_str_equal(text, shown));
    return 0;
}
