/* Files as people save them: read correctly, skipped, or refused with the cause. */
#include "test/unit/geo_support.h"

/* Matches only a row at 10.5 N, 20.25 W within the minute from 2020-02-13T00:40Z. */
#define PINPOINT "+bbox=-20.25,10.5,-20.25,10.5+time=20200213T0040"

static char *read_rows(const char *data, size_t size, const char *name, const TableHints *hints,
                       const char *terms, GError **error)
{
    g_autoptr(Table) table = detect_bytes(data, size, name, hints, error);
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = table ? output_new(&table, 1, view, error) : NULL;
    g_autoptr(GString) rows = g_string_new(NULL);
    return output && scan_rows(data, size, table, terms, output, rows, error) ? g_strdup(rows->str) : NULL;
}

static void assert_rows(const char *text, const TableHints *hints, const char *terms, const char *expected)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *rows = read_rows(text, strlen(text), "a.csv", hints, terms, &error);
    assert_no_error(error);
    assert_string_equal(rows, expected);
}

static void assert_refused(const char *text, const char *name, int code, const char *words)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *rows = read_rows(text, strlen(text), name, NULL, "+bbox=-180,-90,180,90", &error);
    assert_error(error, code, words);
}

static void test_position_and_time_are_found_unaided(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"\ufefflat,lon,time\r\n", "10.5,-20.25,2020-02-13T00:40Z"},
        {"LON;LAT;Datum;Uhrzeit\r", "-20,25;10,5;13.02.2020;00:40"},
        {"decimalLatitude\tdecimalLongitude\teventDate\n", "10.5\t339.75\t2020-02-12T19:40-05:00"},
        {"lat|lng|timestamp\n", "10.5N|20.25W|1581554400"},
        {"lat,lon,time\n", "10.5,-20.25,1581554400123"},
        {"latitude,longitude,acq_date,acq_time\n", "10.5,-20.25,2020-02-13,40"},
        {"lat,lon,year,month,day,hour,minute\n", "10.5,-20.25,2020,2,13,0,40"},
        {"lat,lon,updated,observed\n", "10.5,-20.25,2021-01-01T00:00,2020-02-13T00:40"},
        {"USA_LAT,USA_LON,LAT,LON,date,ISO_TIME\n", "1,1,10.5,-20.25,2020-02-13,2020-02-13 00:40"},
        {"\"n\", \"Site Latitude\", \"Site Longitude\", \"Date\"\n",
         "\"a, b\", \"10.5\", -20.25 , 2/13/2020 0:40"},
        {"A \"title\n# columns: lat, lon, and, more\n\nlat,lon,time\n", "10.5,-20.25,20200213004000"},
        {"# lat,lon,time\n", "10.5,-20.25,2020-02-13 00:40"},
        {"size,lat,lon,time\n", "5\" pipe,10.5,-20.25,2020-02-13 00:40"},
        {"note,lat,lon,time\n", "\"two\r\nlines\",10.5,-20.25,2020-02-13 00:40"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *text = g_strconcat(cases[i][0], cases[i][1], NULL);
        g_autofree char *expected = g_strconcat(cases[i][1], "\n", NULL);
        assert_rows(text, NULL, PINPOINT, expected);
    }
}

static void test_only_data_rows_appear(void **state G_GNUC_UNUSED)
{
    assert_rows("id,lat,lon\n,degrees_north,degrees_east\n\n1,2,3\r\n  \n,,\n# note\nid,lat,lon\n#7,,\n8\n",
                NULL, "+.csv", "1,2,3\n#7,,\n8\n");
    assert_rows("id,lat,lon\nfirst,n/a,n/a\n1,2,3\n", NULL, "+.csv", "first,n/a,n/a\n1,2,3\n");
    assert_rows("id,lat,lon,rain\n,-,-,[mm]\n1,2,3,4\n", NULL, "+.csv", "1,2,3,4\n");
    assert_rows("lat,lon,acq_date,acq_time\n", NULL, "+time=2020", "");
}

static void test_wide_encodings_come_out_as_utf8(void **state G_GNUC_UNUSED)
{
    const char *encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    g_autoptr(GString) rows = g_string_new(NULL);
    /* Enough rows that pairs of surrogates straddle reads. */
    for (int i = 0; i < 30000; i++)
        g_string_append_printf(rows, "1,2,å\U0001f30d\U0001f30d%d\n", i);
    g_autofree char *text = g_strconcat("\ufefflat,lon,name\r\n", rows->str, NULL);
    for (size_t i = 0; i < G_N_ELEMENTS(encodings); i++) {
        size_t size;
        g_autofree char *wide = g_convert(text, -1, encodings[i], "UTF-8", NULL, &size, NULL);
        g_autofree char *read = read_rows(wide, size, "a.txt", NULL, "+.csv", NULL);
        assert_true(read && g_str_equal(read, rows->str));
    }
}

static void test_a_late_date_settles_day_and_month(void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) text = g_string_new("lat,lon,date\n");
    for (int i = 0; i < 3000; i++)
        g_string_append(text, "1,2,01/02/2024\n");
    assert_refused(text->str, "a.csv", EINVAL, "time_format");
    g_string_append(text, "1,2,03/04/2024\n1,2,13/01/2024\n");
    assert_rows(text->str, NULL, "+time=2024-04", "1,2,03/04/2024\n");
}

static void test_a_late_row_that_breaks_the_pattern_fails_the_view(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"1,2,01/13/2024\n", "line 2002: \"01/13/2024\" has day and month in another order"},
        {"1,2,1581554400\n", "another format"},
        {"1,2,13/01/2024,\xcc\xee\xf1\xea\xe2\xe0\n", "policy key encoding"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GString) text = g_string_new("lat,lon,date,name\n");
        for (int k = 0; k < 2000; k++)
            g_string_append(text, "1,2,13/01/2024\n");
        g_string_append(text, cases[i][0]);
        g_autoptr(GError) error = NULL;
        assert_null(read_rows(text->str, text->len, "a.csv", NULL, "+time=2024", &error));
        assert_error(error, EINVAL, cases[i][1]);
    }
}

static void test_hints_settle_what_detection_cannot(void **state G_GNUC_UNUSED)
{
    assert_rows("y,x,d,h\n10.5,-20.25,13/02/20,40\n",
                &(TableHints){"Y", "x", "d,h", .time_format = "%d/%m/%y %H%M"}, PINPOINT,
                "10.5,-20.25,13/02/20,40\n");
    assert_rows("lat,lon,time\n1,2,3\n", &(TableHints){.time = "none"}, "+.csv", "1,2,3\n");
    assert_rows("lat,lon,time\n1,2,3\n", &(TableHints){.time_format = "epoch"}, "+t<4", "1,2,3\n");
}

static void test_doubt_is_refused_with_its_cause(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"a,b\n1,2\n", "policy keys lat and lon"},
        {"1.5 2.5 3\n4.5 5.5 6\n", "policy keys lat and lon"},
        {"from_lat,from_lon,to_lat,to_lon\n1,2,3,4\n", "more than one column"},
        {"lat,lon (W)\n1,2\n", "policy keys lat and lon"},
        {"lat,lon\n6100000,500000\n", "decimal degrees"},
        {"lat,lon\n12°30'N,3°10'E\n", "decimal degrees"},
        {"lat,lon,start,end\n1,2,2020-01-01,2020-01-02\n", "policy key time"},
        {"lat,lon,date\n1,2,44104\n", "time_format"},
        {"lat,lon,time\n1,2,2020010112\n", "time_format"},
        {"lat,lon,time\n1,2,2020-01-01 12:00 CST\n", "time zone"},
        {"lat,lon,name\n1,2,\xcc\xee\xf1\xea\xe2\xe0\n", "policy key encoding"},
        {"name,lat,lon\na,1,2\nb,c,1,2\n", "line 3 has 4 fields"},
        {"lat,lon,name\n1,2,\"a\n3,4,\"b\"\n", "line 2 opens a quote"},
        {"1,2\nlat,lon\n3,4\n", "before the header"},
        {"// sites\n{\"type\": \"Point\",\n\"coordinates\": []}", "not GeoJSON"},
        {"\x1f\x8b\x08", "gzip"},
        {"\x89HDF\r\n", "HDF5"},
        {"{\"type\": \"FeatureCollection\", \"features\": [{", "feature"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_refused(cases[i][0], "readings", EINVAL, cases[i][1]);
}

static void test_what_hides_no_rows_is_skipped(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"", "a.csv"},
        {"\ufeff\r\n\r\n", "a.csv"},
        {"Readings from 2020, by station.\nAsk us, or don't.\n", "notes.txt"},
        {"The columns are time, lat, lon\nand nothing else.\n", "notes.txt"},
        {"An example:\n\nlat,lon\n1,2\n", "README"},
        {"\x89PNG\r\n\x1a\n\1\2\3", "map.png"},
        {"{\"title\": \"Readings\"}\n", "about.json"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_refused(cases[i][0], cases[i][1], ENODATA, "not a table");
}

static void test_rows_past_the_limits_are_refused(void **state G_GNUC_UNUSED)
{
    g_autofree char *commas = g_strnfill(5000, ',');
    g_autofree char *wide = g_strconcat("lat,lon\n1,2", commas, NULL);
    assert_refused(wide, "a.csv", EINVAL, "more than 4096 fields");
    g_autofree char *letters = g_strnfill(16 * MIB, 'x');
    g_autofree char *lengthy = g_strconcat("lat,lon,name\n1,2,", letters, NULL);
    assert_refused(lengthy, "a.csv", EINVAL, "longer than 16 MiB");
}

static void test_mangled_files_organise_as_they_scan_or_fail_cleanly(void **state G_GNUC_UNUSED)
{
    const char noise[] = ",;\t\"\"\r\n #.-/:09eE\xc3\xff";
    g_autoptr(GRand) random = g_rand_new_with_seed(5);
    const char *terms = "+.csv";
    g_autoptr(View) view = view_parse(terms, NULL);
    for (int i = 0; i < 1500; i++) {
        g_autoptr(GString) text = g_string_new("n,lat,lon,date,time\n\"a\nb\",1.5,2,13/01/2020,12:00\r\n"
                                               "c,-3,200,14/01/2020,0100\n\"d\",,,,\n");
        for (int k = i % 4; k >= 0; k--)
            text->str[g_rand_int(random) % text->len] = noise[g_rand_int(random) % sizeof noise];
        g_autoptr(GError) error = NULL;
        g_autoptr(Table) table = detect_bytes(text->str, text->len, "a.csv", NULL, &error);
        if (!table) {
            assert_true(error_is(error, EINVAL) && g_utf8_validate(error->message, -1, NULL));
            continue;
        }
        g_autoptr(Output) output = output_new(&table, 1, view, NULL);
        g_autoptr(GArray) chunks = organize_text(text, table, (OrganizeSizes){MIB, KIB, KIB});
        g_autoptr(GString) scanned = g_string_new(NULL);
        g_autoptr(GString) gathered = g_string_new(NULL);
        assert_true(scan_rows(text->str, text->len, table, terms, output, scanned, NULL));
        assert_true(chunk_rows(chunks, table, terms, output, random, gathered, &(uint64_t){0}, NULL));
        assert_true(g_string_equal(scanned, gathered));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_position_and_time_are_found_unaided),
        cmocka_unit_test(test_only_data_rows_appear),
        cmocka_unit_test(test_wide_encodings_come_out_as_utf8),
        cmocka_unit_test(test_a_late_date_settles_day_and_month),
        cmocka_unit_test(test_a_late_row_that_breaks_the_pattern_fails_the_view),
        cmocka_unit_test(test_hints_settle_what_detection_cannot),
        cmocka_unit_test(test_doubt_is_refused_with_its_cause),
        cmocka_unit_test(test_what_hides_no_rows_is_skipped),
        cmocka_unit_test(test_rows_past_the_limits_are_refused),
        cmocka_unit_test(test_mangled_files_organise_as_they_scan_or_fail_cleanly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
