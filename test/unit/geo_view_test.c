/* The grammar of views, and views over files whose columns differ. */
#include "test/unit/geo_support.h"

static const char READINGS[] = "id,lat,lon,time,T,t,Site name,version\n"
                               "a,0,0,2020-01-31T23:59:59.999999Z,5,1,x+y,1\n"
                               "b,90,180,2020-02-01,7.5,2,NA,2\n"
                               "c,-10,-179.5,2020-02-29T12:00:00.25Z,NaN,3,\"p, \"\"q\"\"\",3\n"
                               "d,,,2020-03-01,1e1,4,,4\n"
                               "e,37.8,-122.4,,n/a,5, x_1 ,5\n";

/* The header and rows of a view over some files, with everything passed through its saved form. */
static char *read_view(const char *const *files, size_t count, const char *terms, GError **error)
{
    g_autoptr(GPtrArray) tables = g_ptr_array_new_with_free_func((GDestroyNotify)table_free);
    for (size_t i = 0; i < count; i++) {
        g_autoptr(Table) table = detect_bytes(files[i], strlen(files[i]), "a.csv", NULL, NULL);
        assert_non_null(table);
        g_autoptr(GBytes) saved = table_save(table);
        g_ptr_array_add(tables, table_load(g_bytes_get_data(saved, NULL), g_bytes_get_size(saved), NULL));
    }
    g_autoptr(View) view = view_parse(terms, error);
    g_autoptr(Output) planned = view ? output_new((Table **)tables->pdata, count, view, error) : NULL;
    if (!planned)
        return NULL;
    g_autoptr(GBytes) saved = output_save(planned);
    g_autoptr(Output) output = output_load(g_bytes_get_data(saved, NULL), g_bytes_get_size(saved), NULL);
    GString *text = g_string_new(NULL);
    string_append(text, output_framing(output).header);
    for (size_t i = 0; i < count; i++)
        assert_true(scan_rows(files[i], strlen(files[i]), tables->pdata[i], terms, output, text, NULL));
    return g_string_free(text, FALSE);
}

static void test_each_term_selects_its_rows(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"+.csv", "abcde"},
        {"+partial", "abcde"},
        {"+bbox=-180,-90,180,90.csv", "abce"},
        {"+bbox=179_-10_-179.5_90", "bc"},
        {"+near=179.9,-10,70", "c"},
        {"+near=0,90,1", "b"},
        {"+geohash=9q", "e"},
        {"+geohash!=s&geohash!=z", "ce"},
        {"+g=c", "a"},
        {"+geohash16=ff", "b"},
        {"+time=2020-02", "bc"},
        {"+time=2020", "abcd"},
        {"+time=2020-02-01", "b"},
        {"+time=..2020-02.csv", "a"},
        {"+time=2020-02-01...csv", "bcd"},
        {"+time=20200229T120000.250Z..20200301", "c"},
        {"+time=2020-02-29T13:00%2B01:00", "c"},
        {"+t>1580515200", "cd"},
        {"+timestamp>=1580515200", "bcd"},
        {"+t<1580515200", "a"},
        {"+t<=1580515199.9999985", ""},
        {"+T=5..7.5", "ab"},
        {"+T=10", "d"},
        {"+T!=5", "bd"},
        {"+T>5+T<10", "b"},
        {"+col.t<=2", "ab"},
        {"+col.version=4..", "de"},
        {"+ID=b..d", "bcd"},
        {"+site%20NAME=x%2By", "a"},
        {"+site name=NA", "b"},
        {"+site name=p, \"q\"", "c"},
        {"+site name=x_1", "e"},
        {"+site name!=NA", "ace"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_autofree char *text = read_view((const char *[]){READINGS}, 1, cases[i][0], &error);
        assert_no_error(error);
        g_autoptr(GString) ids = g_string_new(NULL);
        for (const char *at = strchr(text, '\n'); at[1]; at = strchr(at + 1, '\n'))
            g_string_append_c(ids, at[1]);
        if (!g_str_equal(ids->str, cases[i][1]))
            fail_msg("%s gave \"%s\"", cases[i][0], ids->str);
    }
}

static void test_a_malformed_view_says_why(void **state G_GNUC_UNUSED)
{
    const char *cases[][2] = {
        {"+", "no term"},
        {"+T=1++T=2", "term \"\""},
        {"+oops.csv", "term \"oops\""},
        {"+bbox=1,2,3", "4 numbers"},
        {"+bbox=0,5,1,4", "south is above north"},
        {"+bbox=0,0,1,91", "latitude"},
        {"+bbox=0,0,181,1", "longitude"},
        {"+bbox=nan,0,1,1", "4 numbers"},
        {"+near=0,0,-1", "negative"},
        {"+geohash=9a", "not a geohash"},
        {"+geohash>9", "= or !="},
        {"+time=2020-02-30", "not a time"},
        {"+time=2021..2020", "ends before"},
        {"+time>2020", "time=A..B"},
        {"+time=20200101T000000.0000001", "microsecond"},
        {"+t=5", "col.t"},
        {"+T=", "no value"},
        {"+T==5", "comparisons"},
        {"+T=9..3", "ends before"},
        {"+T=3..x", "one end"},
        {"+T=1...5", "two dots"},
        {"+T=%zz", "hexadecimal"},
        {"+=5", "no column"},
        {"+within=", "no value"},
        {"+window=0,0,5,5", "not for records"},
        {"+depth>5", "no column is named \"depth\""},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        assert_null(read_view((const char *[]){READINGS}, 1, cases[i][0], &error));
        assert_error(error, EINVAL, cases[i][1]);
    }
}

static void test_terms_are_limited_in_number(void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) terms = g_string_new(NULL);
    for (int i = 0; i < 64; i++)
        g_string_append(terms, "+a=1");
    g_autoptr(View) view = view_parse(terms->str, NULL);
    assert_false(view_has_extension(view) || view_is_partial(view));
    g_autoptr(GError) error = NULL;
    assert_null(view_parse(g_string_append(terms, "+a=1")->str, &error));
    assert_error(error, EINVAL, "64 terms");
}

static void test_files_are_matched_by_column_name(void **state G_GNUC_UNUSED)
{
    const char *files[] = {"lat,lon,name\n1,2,\"a\"\n", "LON;Lat;depth, m;Name\n4,5;3,5;9;b \"c\", d\n"};
    g_autofree char *all = read_view(files, 2, "+.csv", NULL);
    assert_string_equal(all, "lat,lon,name,\"depth, m\"\n1,2,\"a\",\n\"3,5\",\"4,5\",\"b \"\"c\"\", d\",9\n");
    g_autofree char *deep = read_view(files, 2, "+depth, m!=0+lon=4.5", NULL);
    assert_string_equal(strchr(deep, '\n'), "\n\"3,5\",\"4,5\",\"b \"\"c\"\", d\",9\n");
}

static void test_a_time_term_needs_a_file_with_times(void **state G_GNUC_UNUSED)
{
    g_autoptr(GError) error = NULL;
    assert_null(read_view((const char *[]){"lat,lon\n1,2\n"}, 1, "+time=2020", &error));
    assert_error(error, EINVAL, "policy key time");
}

static void test_a_view_of_no_files_is_empty(void **state G_GNUC_UNUSED)
{
    g_autofree char *text = read_view(NULL, 0, "+depth>5+time=2020.csv", NULL);
    assert_string_equal(text, "");
}

static void test_random_names_parse_or_fail_cleanly(void **state G_GNUC_UNUSED)
{
    const char *parts[] = {"+", "&", "bbox", "near", "g",   "geohash", "time", "t",    "col.",
                           "=", "=", "!=",   "<",    "..",  ",",       "_",    "%",    "%41",
                           "1", "-", "2020", "T",    "e99", ".",       "Z",    "\xff", ".csv"};
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    for (int i = 0; i < 30000; i++) {
        g_autoptr(GString) name = g_string_new("+");
        for (int k = i % 9; k >= 0; k--)
            g_string_append(name, parts[g_rand_int_range(random, 0, G_N_ELEMENTS(parts))]);
        g_autoptr(GError) error = NULL;
        g_autoptr(View) view = view_parse(name->str, &error);
        assert_true(view ? !error : error_is(error, EINVAL) && g_utf8_validate(error->message, -1, NULL));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_each_term_selects_its_rows),
        cmocka_unit_test(test_a_malformed_view_says_why),
        cmocka_unit_test(test_terms_are_limited_in_number),
        cmocka_unit_test(test_files_are_matched_by_column_name),
        cmocka_unit_test(test_a_time_term_needs_a_file_with_times),
        cmocka_unit_test(test_a_view_of_no_files_is_empty),
        cmocka_unit_test(test_random_names_parse_or_fail_cleanly),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
