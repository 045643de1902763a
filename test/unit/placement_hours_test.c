#include "placement/hours.h"

#include "test/unit/support.h"

#include <math.h>

enum {
    DAY_MINUTES = 24 * 60,
    DAY_S = 86400
};

static Hours parsed(const char *text)
{
    Hours hours = {0};
    assert_true(hours_parse(text, &hours, NULL));
    return hours;
}

static void hours_wrap_around_midnight(void **state G_GNUC_UNUSED)
{
    Hours night = parsed("22:00-6:30");
    assert_true(hours_include(night, 22 * 3600) && hours_include(night, DAY_S + 6 * 3600 + 1799));
    assert_false(hours_include(night, 22 * 3600 - 1) || hours_include(night, 6 * 3600 + 1800));
    assert_true(hours_include(parsed("23:00-24:00"), DAY_S - 1) && hours_include((Hours){0}, 12345));
    assert_true(isinf(hours_time_needed(night, parsed("12:00-13:00"), 0, 1)));
    static const char *const bad[] = {"",           "22-06", "25:00-01:00", "1:60-2:00", "1:00-2:00\n",
                                      "0:00-24:00", "\xff"};
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_false(hours_parse(bad[i], &night, NULL));
}

static void the_time_needed_is_that_of_counting_seconds(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(18);
    for (int round = 0; round < 40; round++) {
        Hours one = {g_rand_int_range(random, 0, DAY_MINUTES), g_rand_int_range(random, 0, DAY_MINUTES)};
        Hours other = {one.from, g_rand_int_range(random, 0, DAY_MINUTES)};
        int64_t now_s = g_rand_int(random), end_s = now_s;
        int work_s = g_rand_int_range(random, 1, DAY_S / 4);
        for (int left_s = work_s; left_s; end_s++)
            left_s -= hours_include(one, end_s) && hours_include(other, end_s);
        assert_int_equal((int64_t)hours_time_needed(one, other, now_s, work_s), end_s - now_s);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(hours_wrap_around_midnight),
                                       cmocka_unit_test(the_time_needed_is_that_of_counting_seconds)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
