/* The feature graph never rules out a row that it was given, however it is coarsened, ordered or changed. */
#include "test/unit/geo_support.h"

#define VALUES 3

typedef struct {
    double values[VALUES];
} Sample;

static const char *const NAMES[VALUES] = {"a", "b", "c"};

static double random_value(GRand *random, int kind)
{
    const double odd[] = {NAN, 0, -0.0, 1e300, -1e300, 5e-324, -5e-324, 0.1 + 0.2, -9999};
    if (g_rand_int_range(random, 0, 50) == 0)
        return odd[g_rand_int(random) % G_N_ELEMENTS(odd)];
    return kind == 0 ? g_rand_int_range(random, -30, 30) / 10.0
                     : g_rand_double_range(random, -1, 1) * pow(1000, kind);
}

static PathSet *random_set(GRand *random, uint64_t scope, GArray *samples)
{
    PathLayout layout = {scope, .count = VALUES};
    for (size_t i = 0; i < VALUES; i++) {
        layout.features[i] = (Feature){FEATURE_COLUMN, g_rand_int_range(random, -3, 3),
                                       .unit = g_rand_boolean(random) ? 1 : 0.1};
        g_strlcpy(layout.features[i].name, NAMES[i], FEATURE_NAME_BYTES);
    }
    PathSet *set = paths_new(&layout);
    for (int count = g_rand_int_range(random, 1, 200); count > 0; count--) {
        Sample sample;
        Path path = {{0}};
        for (int i = 0; i < VALUES; i++)
            path.ticks[i] = feature_tick(&layout.features[i], sample.values[i] = random_value(random, i));
        g_array_append_val(samples, sample);
        g_array_append_val(set->paths, path);
    }
    return set;
}

static bool holds(GBytes *graph, uint64_t scope, const char *terms)
{
    g_autoptr(View) view = view_parse(terms, NULL);
    assert_non_null(view);
    return graph_may_hold(span_of_bytes(graph), scope, view);
}

static bool holds_sample(GBytes *graph, uint64_t scope, const Sample *sample)
{
    g_autoptr(GString) terms = g_string_new("+partial");
    for (size_t i = 0; i < VALUES; i++)
        if (!isnan(sample->values[i]))
            g_string_append_printf(terms, "+%c=%.17e", g_ascii_toupper(*NAMES[i]), sample->values[i]);
    g_string_replace(terms, "e+", "e", 0);
    return holds(graph, scope, terms->str);
}

static void test_a_graph_fits_its_limit_and_holds_every_row(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned round = 0; round < 24; round++) {
        size_t limit = (size_t)64 << round % 12;
        g_autoptr(GraphBuilder) builder = graph_builder_new(limit, round % 2 ? "C, b" : "");
        g_autoptr(GArray) samples = g_array_new(FALSE, FALSE, sizeof(Sample));
        for (int i = 0; i < 12; i++)
            graph_builder_take(builder, random_set(random, 7, samples));
        g_autoptr(GBytes) graph = graph_builder_finish(builder);
        assert_true(g_bytes_get_size(graph) <= limit && graph_check(span_of_bytes(graph), NULL));
        for (guint i = 0; i < samples->len; i += 3)
            assert_true(holds_sample(graph, 7, &g_array_index(samples, Sample, i)));
        assert_true(limit < 4096 || !holds(graph, 8, "+.csv"));
    }
}

static GBytes *graph_of_text(const GString *text, const char *index, size_t limit)
{
    g_autoptr(Table) table = detect_bytes(text->str, text->len, "a.csv", NULL, NULL);
    g_auto(Fd) fd = memory_file(text->str, text->len);
    g_autoptr(GArray) chunks = chunks_new();
    Organizing organizing = {table,
                             &(Input){fd, text->len, .name = "a.csv"},
                             .take_chunk = keep_chunk,
                             .take_segment = pass_segment,
                             .context = chunks,
                             .index = index,
                             .cell_length = 2};
    assert_true(records_organize(&organizing, NULL));
    g_autoptr(GraphBuilder) builder = graph_builder_new(limit, "");
    for (guint i = 0; i < chunks->len; i++) {
        const Chunk *chunk = &g_array_index(chunks, Chunk, i);
        graph_builder_add(builder,
                          (Span){chunk->bytes->str + chunk->bytes->len - chunk->summary.graph_bytes,
                                 chunk->summary.graph_bytes},
                          1);
    }
    return graph_builder_finish(builder);
}

static void test_a_path_joins_its_features(void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) text = g_string_new("lat,lon,time,Heat,wet,T,t\n37,-122,2020-01-01,300.5,10,1,2\n37,-"
                                           "122,2020-06-01,280,90,1,2\n-33,151,2020-01-01,,50,1,2\n");
    const char *found[] = {
        "+heat>300+wet<20", "+heat=280+time=2020-06", "+geohash=r6+wet=50", "+heat!=5", "+T=7", "+wet=dry"};
    const char *absent[] = {"+heat>310",         "+heat>300+wet>80", "+heat=280+time=2020-01",
                            "+geohash=r+heat>0", "+geohash=9r",      "+time=2021"};
    const char *indexes[] = {"auto", "wet:5, HEAT:1, time:86400, T, nothing"};
    for (size_t k = 0; k < G_N_ELEMENTS(indexes); k++) {
        g_autoptr(GBytes) graph = graph_of_text(text, indexes[k], MIB);
        for (size_t i = 0; i < G_N_ELEMENTS(found); i++)
            assert_true(holds(graph, 1, found[i]) && !holds(graph, 1, absent[i]));
    }
}

static void test_a_column_of_ever_new_values_is_coarsened_and_spares_the_rest(void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) text = g_string_new("lat,lon,serial,heat\n");
    for (int i = 0; i < 50000; i++)
        g_string_append_printf(text, "1,2,%d,%d\n", i * 1000, 280 + i % 5 * 2);
    g_autoptr(GBytes) graph = graph_of_text(text, "serial:1,heat:1", 600);
    assert_true(g_bytes_get_size(graph) <= 600 && holds(graph, 1, "+serial=49999000+heat=288"));
    assert_false(holds(graph, 1, "+heat=283") || holds(graph, 1, "+serial>1e8"));
}

static void test_a_change_turns_one_graph_into_the_other(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    g_autoptr(GArray) samples = g_array_new(FALSE, FALSE, sizeof(Sample));
    g_autoptr(GraphBuilder) builder = graph_builder_new(8 * KIB, "");
    GBytes *before = g_bytes_new(NULL, 0);
    for (int round = 0; round < 80; round++) {
        graph_builder_take(builder, random_set(random, 1 + (uint64_t)round % 2, samples));
        GBytes *after = graph_builder_finish(builder);
        g_autoptr(GBytes) change = graph_toggle(span_of_bytes(before), span_of_bytes(after));
        g_autoptr(GBytes) forward = graph_toggle(span_of_bytes(before), span_of_bytes(change));
        g_autoptr(GBytes) back = graph_toggle(span_of_bytes(after), span_of_bytes(change));
        assert_true(g_bytes_equal(forward, after) && g_bytes_equal(back, before));
        g_bytes_unref(before);
        before = after;
    }
    g_bytes_unref(before);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_graph_fits_its_limit_and_holds_every_row),
        cmocka_unit_test(test_a_path_joins_its_features),
        cmocka_unit_test(test_a_column_of_ever_new_values_is_coarsened_and_spares_the_rest),
        cmocka_unit_test(test_a_change_turns_one_graph_into_the_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
