/* A time that is read is the same when GLib writes it and it is read again. The input is a line with a
 * format, and then a time. */
#include "geo/instant.h"
#include "geo/time_format.h"
#include "test/fuzz/fuzz.h"

static void check_round_trip(int64_t time)
{
    g_assert_true(time != TIME_NONE);
    g_autoptr(GDateTime) epoch = g_date_time_new_from_unix_utc(0);
    g_autoptr(GDateTime) date = g_date_time_add(epoch, time);
    if (!date)
        return;
    g_autofree char *rest = g_date_time_format(date, "%m-%dT%H:%M:%S.%fZ");
    g_autofree char *text = g_strdup_printf("%04d-%s", g_date_time_get_year(date), rest);
    Instant instant;
    g_assert_true(instant_parse(span_of(text), ORDER_UNKNOWN, &instant) == INSTANT_OK);
    g_assert_cmpint(instant.time, ==, time);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *format = fuzz_take_line(&data, &size);
    Span text = {(const char *)data, size};
    GError *error = NULL;
    int64_t time;
    if (fuzz_outcome(time_format_check(format, &error), &error, EINVAL, EINVAL) &&
        time_format_parse(format, text, &time))
        check_round_trip(time);

    Instant unordered, ordered;
    bool plain = instant_parse(text, ORDER_UNKNOWN, &unordered) == INSTANT_OK;
    for (DateOrder order = ORDER_DAY_FIRST; order <= ORDER_MONTH_FIRST; order++) {
        if (instant_parse(text, order, &ordered) != INSTANT_OK)
            continue;
        g_assert_true(!plain || ordered.time == unordered.time);
        check_round_trip(ordered.time);
    }
    return 0;
}
