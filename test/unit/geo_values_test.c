/* Cells, numbers and times, against published values and the C library. */
#include "test/unit/geo_support.h"

#include "geo/geohash.h"
#include "geo/instant.h"
#include "geo/number.h"
#include "geo/time_format.h"

#include <math.h>
#include <time.h>

/* 2020-02-13T15:04:05Z */
#define THURSDAY (INT64_C(1581606245) * SECOND_US)
#define THURSDAY_MIDNIGHT (THURSDAY / DAY_US * DAY_US)

static void assert_cell(double lat, double lon, const char *expected)
{
    char cell[GEOHASH_MAX_LENGTH + 1];
    geohash_format(geohash_key(lat, lon), (unsigned)strlen(expected), cell);
    assert_string_equal(cell, expected);
}

static void test_cells_have_their_published_names(void **state G_GNUC_UNUSED)
{
    assert_cell(57.64911, 10.40744, "u4pruydqqvj");
    GeoBox box;
    assert_true(geohash16_bounds("8f9398bf", &box, NULL));
    assert_true(box.south <= 40.559167 && 40.559167 < box.north);
    assert_true(box.west <= -105.078056 && -105.078056 < box.east);
}

static void test_a_point_on_an_edge_lies_north_and_east_of_it(void **state G_GNUC_UNUSED)
{
    assert_cell(0, 0, "s00000000000");
    assert_cell(-1e-300, -1e-300, "7zzzzzzzzzzz");
    assert_cell(90, 180, "zzzzzzzzzzzz");
    assert_cell(-90, -180, "000000000000");
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned i = 0; i < 20000; i++) {
        char cell[GEOHASH_MAX_LENGTH + 1];
        geohash_format((uint64_t)g_rand_int(random) << 28 ^ g_rand_int(random), i % 12 + 1, cell);
        GeoBox box = geohash_points(geohash_bounds(cell));
        assert_cell(box.south, box.west, cell);
        assert_cell(box.north, box.east, cell);
    }
}

static void test_only_cells_pass_the_check(void **state G_GNUC_UNUSED)
{
    assert_true(geohash_check("9q", NULL));
    assert_false(geohash_check("", NULL) || geohash_check("9a", NULL) || geohash_check("9Q", NULL));
    assert_false(geohash_check("9999999999999", NULL));
    assert_true(geohash_overlap("9", "9q") && geohash_overlap("9q", "9"));
    assert_false(geohash_overlap("9q", "9r") || geohash_overlap("", "9") || geohash_overlap("", ""));
}

static void test_numbers_round_as_strtod_does(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autoptr(GString) text = g_string_new(NULL);
    for (int i = 0; i < 100000; i++) {
        g_string_assign(text, i % 2 ? "-" : "");
        int digits = g_rand_int_range(random, 1, 26), point = g_rand_int_range(random, 0, 30);
        for (int k = 0; k < digits; k++)
            g_string_append_printf(text, k == point ? ".%d" : "%d", g_rand_int_range(random, 0, 10));
        if (i % 3 == 0)
            g_string_append_printf(text, "e%d", g_rand_int_range(random, -340, 280) / (i % 5 * 7 + 1));
        double value;
        assert_true(number_parse(span_of(text->str), false, &value));
        if (value != g_ascii_strtod(text->str, NULL))
            fail_msg("%s", text->str);
    }
}

static void test_a_long_number_keeps_an_exponent_with_a_typeset_minus(void **state G_GNUC_UNUSED)
{
    const char *vanishing = "44444444444444444444444444444444444444644000000000000009000000e\u2212"
                            "000000000000004444444444444444444444444444444400000044444444444444444444444";
    double value;
    assert_true(number_parse(span_of(vanishing), false, &value) && value == 0);
    assert_true(number_parse(span_of("1,25000000000000000001e\u22121"), true, &value) && value == 0.125);
}

static void test_what_is_not_plainly_a_number_is_none(void **state G_GNUC_UNUSED)
{
    const char *texts[] = {"",    "-",    ".",      "1e",    "1e+",   "NaN",
                           "inf", "0x10", "20,000", "1.2.3", "1e999", "6.0NRT"};
    double value;
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        assert_false(number_parse(span_of(texts[i]), false, &value));
    assert_false(number_parse(span_of("20.000"), true, &value));
    assert_true(number_parse(span_of("20,000"), true, &value) && value == 20);
}

static void test_coordinates_are_read_as_written(void **state G_GNUC_UNUSED)
{
    const struct {
        const char *text;
        double degrees;
    } cases[] = {{"200.1", -159.9}, {"360", 0},       {"180", 180},    {"12,5", 12.5},
                 {"12.5 W", -12.5}, {"E 3.25", 3.25}, {"7.5°W", -7.5}, {"\u22124", -4}};
    double degrees;
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        assert_int_equal(coordinate_parse(span_of(cases[i].text), AXIS_LON, &degrees), COORDINATE_OK);
        assert_true(degrees == cases[i].degrees);
    }
    assert_int_equal(coordinate_parse(span_of("90.01"), AXIS_LAT, &degrees), COORDINATE_NONE);
    assert_int_equal(coordinate_parse(span_of("12 E"), AXIS_LAT, &degrees), COORDINATE_NONE);
    assert_int_equal(coordinate_parse(span_of("12°30'N"), AXIS_LAT, &degrees), COORDINATE_FOREIGN);
}

static void test_the_calendar_agrees_with_gmtime(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    for (int i = 0; i < 20000; i++) {
        time_t seconds = (time_t)g_rand_double_range(random, -3e10, 2.5e11);
        struct tm parts;
        char text[64];
        gmtime_r(&seconds, &parts);
        strftime(text, sizeof text, "%Y-%m-%dT%H:%M:%SZ", &parts);
        Instant instant;
        assert_int_equal(instant_parse(span_of(text), ORDER_UNKNOWN, &instant), INSTANT_OK);
        assert_int_equal(instant.time, seconds * SECOND_US);
    }
}

static void test_usual_spellings_give_one_instant(void **state G_GNUC_UNUSED)
{
    const char *texts[] = {"2020-02-13 15:04:05",
                           "20200213T150405Z",
                           "20200213150405",
                           "2020/2/13 3:04:05 PM",
                           "2020-02-13T20:34:05+05:30",
                           "2020-02-13 10:04:05.000 -0500",
                           "13.02.2020 15:04:05 UTC",
                           "2/13/2020, 15:04:05",
                           "Thu, 13 Feb 2020 15:04:05 GMT",
                           "February 13, 2020 16:04:05+01",
                           "2020-02-13T15:04:05.0000009Z"};
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++) {
        Instant instant;
        if (instant_parse(span_of(texts[i]), ORDER_UNKNOWN, &instant) != INSTANT_OK ||
            instant.time != THURSDAY)
            fail_msg("%s", texts[i]);
    }
}

static void test_doubtful_times_are_not_guessed(void **state G_GNUC_UNUSED)
{
    Instant instant;
    assert_int_equal(instant_parse(span_of("01/02/2024"), ORDER_UNKNOWN, &instant), INSTANT_AMBIGUOUS);
    assert_int_equal(instant_parse(span_of("13/02/2024"), ORDER_MONTH_FIRST, &instant), INSTANT_CONTRARY);
    assert_int_equal(instant_parse(span_of("2024-02-01 12:00 CST"), ORDER_UNKNOWN, &instant), INSTANT_ZONE);
    const char *texts[] = {"", "-06-20", "2023-02-29", "2020-13-01", "2020-02-01T25:00", "1/2/24", "2020"};
    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        assert_int_equal(instant_parse(span_of(texts[i]), ORDER_UNKNOWN, &instant), INSTANT_NONE);
}

static void test_a_stated_format_is_followed(void **state G_GNUC_UNUSED)
{
    const struct {
        const char *format, *text;
        int64_t time;
    } cases[] = {
        {"%Y-%m-%dT%H:%M:%S.%fZ", "2020-02-13T15:04:05.25Z", THURSDAY + 250000},
        {"%d %b %y %I:%M:%S %p %z", "13 feb 20 4:04:05 pm +0100", THURSDAY},
        {"%Y%j", "2020044", THURSDAY_MIDNIGHT},
        {"%F %T", "2020-02-13 15:04:05", THURSDAY},
        {"epoch", "1581606245.000001", THURSDAY + 1},
        {"epoch_ms", "-1", -1000},
        {"%s", "1581606245", THURSDAY},
        {"%s.%f", "-1.5", -1500000},
        {"%s.%f", "-0.5", -500000},
    };
    int64_t time;
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        assert_true(time_format_check(cases[i].format, NULL));
        assert_true(time_format_parse(cases[i].format, span_of(cases[i].text), &time));
        assert_int_equal(time, cases[i].time);
    }
    assert_false(time_format_parse("%Y%m%d", span_of("2020213"), &time));
    assert_false(time_format_check("%Y%", NULL) || time_format_check("%Y %Q", NULL));
    assert_false(time_format_check("YYYY-MM-DD", NULL));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_cells_have_their_published_names),
        cmocka_unit_test(test_a_point_on_an_edge_lies_north_and_east_of_it),
        cmocka_unit_test(test_only_cells_pass_the_check),
        cmocka_unit_test(test_numbers_round_as_strtod_does),
        cmocka_unit_test(test_a_long_number_keeps_an_exponent_with_a_typeset_minus),
        cmocka_unit_test(test_what_is_not_plainly_a_number_is_none),
        cmocka_unit_test(test_coordinates_are_read_as_written),
        cmocka_unit_test(test_the_calendar_agrees_with_gmtime),
        cmocka_unit_test(test_usual_spellings_give_one_instant),
        cmocka_unit_test(test_doubtful_times_are_not_guessed),
        cmocka_unit_test(test_a_stated_format_is_followed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
