/* Numbers are read as the C library reads them, and coordinates lie on the globe. */
#include "geo/number.h"
#include "test/fuzz/fuzz.h"

#include <math.h>

#define MILLIONTHS 6

static void check_number(Span text, double value)
{
    g_autoptr(GString) copy = g_string_new_len(text.data, (gssize)text.size);
    g_string_replace(copy, "\u2212", "-", 0);
    g_string_replace(copy, ",", ".", 0);
    g_assert_cmpfloat(value, ==, g_ascii_strtod(copy->str, NULL));
    int64_t scaled;
    bool exact;
    if (number_parse_scaled(text, MILLIONTHS, &scaled, &exact))
        g_assert_cmpfloat(fabs((double)scaled - value * 1e6), <=, !exact + fabs(value) * 1e-9);
    else
        g_assert_cmpfloat(fabs(value), >=, 1e12);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    Span text = {(const char *)data, size};
    double value;
    if (number_parse(text, false, &value) || number_parse(text, true, &value))
        check_number(text, value);
    double degrees;
    if (coordinate_parse(text, AXIS_LAT, &degrees) == COORDINATE_OK)
        g_assert_cmpfloat(fabs(degrees), <=, 90);
    if (coordinate_parse(text, AXIS_LON, &degrees) == COORDINATE_OK) {
        g_assert_cmpfloat(fabs(degrees), <=, 180);
        if (number_parse(text, false, &value))
            g_assert_cmpfloat(fabs(remainder(value - degrees, 360)), <, 1e-12);
    }
    return 0;
}
