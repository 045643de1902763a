/* Random rows and random views: scanning and chunks both give what a brute-force model does. */
#include "test/unit/geo_support.h"

#include <math.h>
#include <time.h>

#define START_SECONDS 1580515200
#define SPAN_SECONDS 100000

static const OrganizeSizes SMALL_SIZES = {40 * KIB, 2 * KIB, 512};

/* NaN stands for a missing value. */
typedef struct {
    double lat, lon, seconds, depth;
    char text[160];
    bool matches;
} Reading;

typedef struct {
    GRand *random;
    Reading *readings;
    int count;
    GString *text;
    Table *table;
} World;

static void world_clear(World *world)
{
    g_rand_free(world->random);
    g_free(world->readings);
    g_string_free(world->text, TRUE);
    table_free(world->table);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(World, world_clear)

static int roll(World *world, int sides)
{
    return g_rand_int_range(world->random, 0, sides);
}

/* Mostly the ends of the axis, the edges of cells, their neighbours, and one dense cluster. */
static double random_degrees(World *world, double limit)
{
    int steps = 1 << (1 + roll(world, 12));
    double edge = roll(world, steps + 1) * 2 * limit / steps - limit;
    switch (roll(world, 8)) {
    case 0:
        return roll(world, 2) ? limit : -limit;
    case 1:
        return edge;
    case 2:
        return nextafter(edge, roll(world, 2) ? limit : -limit);
    case 3:
        return g_rand_double_range(world->random, -limit, limit);
    default:
        return limit / 4 + roll(world, 50) / 100.0;
    }
}

static void append_number(GString *out, double number, const char *after)
{
    if (!isnan(number))
        g_string_append_printf(out, "%.17g", number);
    g_string_append(out, after);
}

static void append_time(GString *out, double seconds, const char *format, const char *after)
{
    g_autoptr(GDateTime) time = isnan(seconds) ? NULL : g_date_time_new_from_unix_utc((gint64)seconds);
    g_autofree char *text = time ? g_date_time_format(time, format) : g_strdup("");
    g_string_append_printf(out, "%s%s", text, after);
}

static World world_new(guint32 seed, int count)
{
    const char *notes[] = {"plain", "\"a, b\"", "\"two\nlines\"", "5\" pipe", "", " padded "};
    World world = {g_rand_new_with_seed(seed), g_new(Reading, (size_t)count), count,
                   g_string_new("note,lon,lat,time,depth\n"), NULL};
    for (Reading *reading = world.readings; reading < world.readings + count; reading++) {
        reading->lat = roll(&world, 30) ? random_degrees(&world, 90) : NAN;
        reading->lon = random_degrees(&world, 180);
        reading->seconds = roll(&world, 30) ? (double)(START_SECONDS + roll(&world, SPAN_SECONDS)) : NAN;
        reading->depth = roll(&world, 10) ? roll(&world, 40) / 4.0 : NAN;
        g_autoptr(GString) row = g_string_new(notes[roll(&world, G_N_ELEMENTS(notes))]);
        g_string_append_c(row, ',');
        append_number(row, reading->lon, ",");
        append_number(row, reading->lat, ",");
        append_time(row, reading->seconds, "%FT%TZ", ",");
        append_number(row, reading->depth, "");
        g_strlcpy(reading->text, row->str, sizeof reading->text);
        g_string_append_printf(world.text, "%s%s", row->str, roll(&world, 4) ? "\n" : "\r\n");
    }
    world.table = detect_bytes(world.text->str, world.text->len, "a.csv", NULL, NULL);
    assert_non_null(world.table);
    return world;
}

/* The textbook encoding, by halving. */
static void model_cell(const Reading *reading, bool hexadecimal, int length, char *cell)
{
    double low[] = {-180, -90}, high[] = {180, 90}, value[] = {reading->lon, reading->lat};
    int axis = hexadecimal;
    for (int i = 0; i < length; i++) {
        int digit = 0;
        for (int bit = 0; bit < (hexadecimal ? 4 : 5); bit++, axis = !axis) {
            double middle = (low[axis] + high[axis]) / 2;
            digit = digit * 2 + (value[axis] >= middle);
            (value[axis] >= middle ? low : high)[axis] = middle;
        }
        cell[i] = (hexadecimal ? "0123456789abcdef" : "0123456789bcdefghjkmnpqrstuvwxyz")[digit];
    }
    cell[length] = '\0';
}

/* By the angle between two vectors, which shares nothing with the haversine. */
static double model_distance_km(const Reading *a, const Reading *b)
{
    double p = a->lat * G_PI / 180, q = b->lat * G_PI / 180, turn = (b->lon - a->lon) * G_PI / 180;
    double cross = hypot(cos(q) * sin(turn), cos(p) * sin(q) - sin(p) * cos(q) * cos(turn));
    return 6371.0088 * atan2(cross, sin(p) * sin(q) + cos(p) * cos(q) * cos(turn));
}

static const Reading *random_whole_reading(World *world)
{
    for (;;) {
        const Reading *reading = &world->readings[roll(world, world->count)];
        if (!isnan(reading->lat + reading->seconds + reading->depth))
            return reading;
    }
}

/* Adds a term whose limits come from the rows, and strikes out the rows that it excludes. */
static void add_random_term(World *world, GString *terms)
{
    const Reading *a = random_whole_reading(world), *b = random_whole_reading(world);
    double south = MIN(a->lat, b->lat), north = MAX(a->lat, b->lat), radius = 1.37 * (1 << roll(world, 15));
    double from = MIN(a->seconds, b->seconds), to = MAX(a->seconds, b->seconds);
    enum {
        BOX,
        NEAR,
        CELL,
        OTHER_CELL,
        CELL16,
        TIME,
        AFTER,
        DEEPER,
        OTHER_DEPTH,
        KINDS
    };
    int kind = roll(world, KINDS), length = 1 + roll(world, roll(world, 2) ? 3 : 12);
    char cell[16], other[16];
    model_cell(a, kind == CELL16, length, cell);
    if (kind == BOX) {
        g_string_append_printf(terms, "+bbox=%.17g,%.17g,%.17g,%.17g", a->lon, south, b->lon, north);
    } else if (kind == NEAR) {
        g_string_append_printf(terms, "+near=%.17g,%.17g,%.17g", a->lon, a->lat, radius);
    } else if (kind <= CELL16) {
        g_string_append_printf(terms, "+%s=%s",
                               kind == CELL     ? "geohash"
                               : kind == CELL16 ? "g"
                                                : "geohash!",
                               cell);
    } else if (kind == TIME) {
        append_time(terms, from, "+time=%Y%m%dT%H%M%SZ", "..");
        append_time(terms, to, "%FT%T", "");
    } else if (kind == AFTER) {
        g_string_append_printf(terms, "+t>%.0f", to);
    } else {
        g_string_append_printf(terms, "+depth%s%g", kind == DEEPER ? ">" : "!=", a->depth);
    }
    for (Reading *r = world->readings; r < world->readings + world->count; r++) {
        bool east = r->lon >= a->lon, west = r->lon <= b->lon;
        model_cell(r, kind == CELL16, length, other);
        bool inside = g_str_equal(cell, other);
        bool holds[KINDS] = {
            [BOX] = r->lat >= south && r->lat <= north && (a->lon > b->lon ? east || west : east && west),
            [NEAR] = kind == NEAR && model_distance_km(a, r) <= radius,
            [CELL] = !isnan(r->lat) && inside,
            [OTHER_CELL] = !isnan(r->lat) && !inside,
            [CELL16] = !isnan(r->lat) && inside,
            [TIME] = from <= r->seconds && r->seconds < to,
            [AFTER] = to<r->seconds, [DEEPER] = r->depth> a->depth,
            [OTHER_DEPTH] = r->depth < a->depth || r->depth > a->depth,
        };
        r->matches &= holds[kind];
    }
}

static void test_a_view_equals_brute_force_however_it_is_answered(void **state G_GNUC_UNUSED)
{
    for (guint32 seed = 1; seed <= 4; seed++) {
        g_auto(World) world = world_new(seed, 1500);
        g_autoptr(GArray) chunks = organize_text(world.text, world.table, SMALL_SIZES);
        for (int round = 0; round < 100; round++) {
            g_autoptr(GString) terms = g_string_new(NULL);
            g_autoptr(GString) expected = g_string_new(NULL);
            g_autoptr(GString) scanned = g_string_new(NULL);
            g_autoptr(GString) gathered = g_string_new(NULL);
            for (int i = 0; i < world.count; i++)
                world.readings[i].matches = true;
            for (int i = round % 3; i >= 0; i--)
                add_random_term(&world, terms);
            for (int i = 0; i < world.count; i++) {
                if (world.readings[i].matches)
                    g_string_append_printf(expected, "%s\n", world.readings[i].text);
            }
            g_autoptr(View) view = view_parse(terms->str, NULL);
            g_autoptr(Output) output = output_new(&world.table, 1, view, NULL);
            assert_true(
                scan_rows(world.text->str, world.text->len, world.table, terms->str, output, scanned, NULL));
            assert_true(chunk_rows(chunks, world.table, terms->str, output, world.random, gathered,
                                   &(uint64_t){0}, NULL));
            if (!g_string_equal(scanned, expected) || !g_string_equal(gathered, expected))
                fail_msg("seed %u, view %s", seed, terms->str);
        }
    }
}

static void test_rearranged_rows_are_the_same_from_chunks(void **state G_GNUC_UNUSED)
{
    g_auto(World) world = world_new(5, 12000);
    const char other[] = "depth;wind;lat;lon\n";
    g_autoptr(Table) first = detect_bytes(other, strlen(other), "b.csv", NULL, NULL);
    const char *terms = "+.csv";
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new((Table *[]){first, world.table}, 2, view, NULL);
    g_autoptr(GArray) chunks = organize_text(world.text, world.table, (OrganizeSizes){MIB, 8 * KIB, KIB});
    g_autoptr(GString) scanned = g_string_new(NULL);
    g_autoptr(GString) gathered = g_string_new(NULL);
    assert_true(scan_rows(world.text->str, world.text->len, world.table, terms, output, scanned, NULL));
    assert_true(chunk_rows(chunks, world.table, terms, output, world.random, gathered, &(uint64_t){0}, NULL));
    assert_true(scanned->len > 512 * KIB && g_string_equal(scanned, gathered));
}

static void test_a_small_view_reads_little(void **state G_GNUC_UNUSED)
{
    g_auto(World) world = world_new(6, 20000);
    g_autoptr(GArray) chunks =
        organize_text(world.text, world.table, (OrganizeSizes){8 * MIB, 8 * MIB, 4 * KIB});
    uint64_t rows = 0, stored = 0, read = 0;
    for (guint i = 0; i < chunks->len; i++) {
        rows += g_array_index(chunks, Chunk, i).summary.rows;
        stored += g_array_index(chunks, Chunk, i).bytes->len;
    }
    assert_int_equal(rows, world.count);
    const char *terms = "+bbox=45.1,22.6,45.12,22.62+time=20200201T03";
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new(&world.table, 1, view, NULL);
    g_autoptr(GString) gathered = g_string_new(NULL);
    assert_true(chunk_rows(chunks, world.table, terms, output, world.random, gathered, &read, NULL));
    assert_true(read > 0 && read < stored / 30);
}

static void test_a_damaged_chunk_never_gives_other_rows(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(7);
    g_autoptr(GString) text = g_string_new("lat,lon,depth\n1,2,3\n1,2,4\n1,2,5\n");
    g_autoptr(Table) table = detect_bytes(text->str, text->len, "a.csv", NULL, NULL);
    const char *terms = "+lat>0+lon>0+depth>0";
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new(&table, 1, view, NULL);
    g_autoptr(GArray) chunks = organize_text(text, table, (OrganizeSizes){KIB, KIB, 12});
    GString *bytes = g_array_index(chunks, Chunk, 0).bytes;
    g_autoptr(GString) rows = g_string_new(NULL);
    for (size_t i = bytes->len - g_array_index(chunks, Chunk, 0).summary.graph_bytes; i-- > 0;) {
        g_autoptr(GError) error = NULL;
        bytes->str[i] ^= 0x10;
        assert_false(chunk_rows(chunks, table, terms, output, random, rows, &(uint64_t){0}, &error));
        assert_int_equal(error->code, i >= 4 && i < 8 ? ENOTSUP : EBADMSG);
        bytes->str[i] ^= 0x10;
    }
    while (bytes->len > 1) {
        g_autoptr(GError) error = NULL;
        g_string_truncate(bytes, bytes->len - 1);
        assert_false(chunk_rows(chunks, table, terms, output, random, rows, &(uint64_t){0}, &error));
        assert_error(error, EBADMSG, "damaged chunk");
    }
}

static void test_a_chunk_is_refused_under_another_table(void **state G_GNUC_UNUSED)
{
    g_auto(World) world = world_new(8, 10);
    g_autoptr(GArray) chunks = organize_text(world.text, world.table, SMALL_SIZES);
    g_autoptr(Table) other =
        detect_bytes(world.text->str, world.text->len, "a.csv", &(TableHints){.time = "none"}, NULL);
    const char *terms = "+.csv";
    g_autoptr(View) view = view_parse(terms, NULL);
    g_autoptr(Output) output = output_new(&other, 1, view, NULL);
    g_autoptr(GString) rows = g_string_new(NULL);
    g_autoptr(GError) error = NULL;
    assert_false(chunk_rows(chunks, other, terms, output, world.random, rows, &(uint64_t){0}, &error));
    assert_true(error_is(error, ESTALE));
}

static void test_a_damaged_or_repeated_piece_is_refused(void **state G_GNUC_UNUSED)
{
    g_auto(World) world = world_new(9, 3);
    g_autoptr(View) view = view_parse("+.csv", NULL);
    g_autoptr(Output) output = output_new(&world.table, 1, view, NULL);
    g_autoptr(GString) piece = scan_piece(span_of_string(world.text), world.table, "+.csv", output);
    g_autoptr(GString) rows = g_string_new(NULL);
    Span whole = span_of_string(piece);
    assert_true(merge_pieces(&whole, 1, 1, rows, NULL));
    assert_false(merge_pieces((Span[]){whole, whole}, 2, 1, rows, NULL));
    for (size_t i = 0; i < piece->len; i++) {
        piece->str[i] ^= 0x10;
        assert_null(piece_open(whole, NULL));
        piece->str[i] ^= 0x10;
    }
    assert_null(piece_open((Span){whole.data, whole.size + 1}, NULL));
    for (size_t size = 0; size < whole.size; size++) {
        g_autoptr(GError) error = NULL;
        assert_null(piece_open((Span){whole.data, size}, &error));
        assert_error(error, EBADMSG, "damaged piece");
    }
}

static void test_a_damaged_or_newer_table_is_refused(void **state G_GNUC_UNUSED)
{
    g_auto(World) world = world_new(10, 3);
    size_t size;
    g_autofree char *saved = g_bytes_unref_to_data(table_save(world.table), &size);
    for (size_t i = 0; i < size; i++) {
        g_autoptr(GError) error = NULL;
        assert_null(table_load(saved, i, NULL));
        saved[i] ^= 0x10;
        assert_null(table_load(saved, size, &error));
        assert_int_equal(error->code, i >= 4 && i < 8 ? ENOTSUP : EBADMSG);
        saved[i] ^= 0x10;
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_view_equals_brute_force_however_it_is_answered),
        cmocka_unit_test(test_rearranged_rows_are_the_same_from_chunks),
        cmocka_unit_test(test_a_small_view_reads_little),
        cmocka_unit_test(test_a_damaged_chunk_never_gives_other_rows),
        cmocka_unit_test(test_a_chunk_is_refused_under_another_table),
        cmocka_unit_test(test_a_damaged_or_repeated_piece_is_refused),
        cmocka_unit_test(test_a_damaged_or_newer_table_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
