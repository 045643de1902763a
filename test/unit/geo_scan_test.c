/* The fast ways of reading, sorting and writing give what the plain ways do. */
#include "geo/number.h"
#include "geo/order.h"
#include "geo/records/csv.h"
#include "geo/records/marks.h"
#include "test/unit/geo_support.h"

static void test_every_instruction_set_marks_the_same_bytes(void **state G_GNUC_UNUSED)
{
    const char bytes[] = ",;\"\r\n\ta0\x80\xff\xac\x8a";
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
#if defined(__x86_64__) || defined(__AARCH64EL__)
    assert_non_null(marks_choices()[1]);
#endif
    for (size_t round = 0; round < 4000; round++) {
        /* At every alignment, and ending where its allocation does. */
        g_autofree char *buffer = g_malloc(round % 33 + MARKS_BYTES);
        char *text = buffer + round % 33;
        /* Every other round has any bytes and any delimiter, since char is signed on x86 but not on ARM. */
        bool any = round % 2;
        char delimiter =
            (char)(any ? (int)(round / 2 % 256) : CSV_DELIMITERS[round / 2 % strlen(CSV_DELIMITERS)]);
        Marks expected = {0};
        for (unsigned i = 0; i < MARKS_BYTES; i++) {
            char c = text[i] =
                (char)(any ? g_rand_int_range(random, 0, 256) : bytes[g_rand_int(random) % sizeof bytes]);
            expected.delimiters |= (uint64_t)(c == delimiter) << i;
            expected.quotes |= (uint64_t)(c == '"') << i;
            expected.feeds |= (uint64_t)(c == '\n') << i;
            expected.returns |= (uint64_t)(c == '\r') << i;
            expected.high |= (uint64_t)((uint8_t)c >> 7) << i;
        }
        for (const Marker *marker = marks_choices(); *marker; marker++) {
            Marks found;
            (*marker)(text, delimiter, &found);
            assert_memory_equal(&found, &expected, sizeof found);
        }
    }
}

/* A row that ends the text is too near its end to be read many bytes at a time. */
static void test_a_row_splits_alike_whatever_follows_it(void **state G_GNUC_UNUSED)
{
    const char *cells[] = {
        "",           "a",        " 1.5 ",    "\"q\"",    "\"a,b\"",
        "\"x\"\"y\"", "\"l\nm\"", "5\" pipe", "\xc3\xa5", "0123456789012345678901234567890"};
    const char *ends[] = {"\n", "\r\n", "\r"};
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    static CsvRow alone, followed;
    for (int round = 0; round < 20000; round++) {
        g_autoptr(GString) text = g_string_new("n");
        size_t count = 1 + (size_t)round % 12;
        for (size_t i = 1; i < count; i++)
            g_string_append_printf(text, ",%s",
                                   cells[g_rand_int(random) % (round % 2 ? 3 : G_N_ELEMENTS(cells))]);
        size_t size = g_string_append(text, ends[round % 3])->len;
        g_string_append_printf(text, "x,\"%0200d\"\n", 0);
        assert_int_equal(csv_split((Span){text->str, size}, true, ',', &alone), CSV_ROW);
        assert_int_equal(csv_split(span_of_string(text), true, ',', &followed), CSV_ROW);
        assert_true(alone.count == count && followed.count == count && followed.consumed == size &&
                    alone.lines == followed.lines);
        g_autoptr(GString) one = g_string_new(NULL);
        g_autoptr(GString) other = g_string_new(NULL);
        for (size_t i = 0; i < count; i++)
            assert_int_equal(span_compare(csv_cell(&alone, i, one), csv_cell(&followed, i, other)), 0);
    }
}

static void test_keys_are_sorted_and_equal_ones_keep_their_order(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    for (unsigned round = 0; round < 256; round++) {
        uint32_t count = g_rand_int(random) % (round % 8 ? 100 : 20000);
        g_autofree Keyed *items = g_new(Keyed, count * 2 + 1);
        uint64_t sum = 0;
        for (uint32_t i = 0; i < count; i++) {
            uint64_t key = ((uint64_t)g_rand_int(random) << 32 | g_rand_int(random)) >> round % 64;
            items[i] = (Keyed){key << g_rand_int(random) % 3 * 20, i, 0};
            sum += items[i].key * i;
        }
        order_by_key(items, items + count, count);
        for (uint32_t i = 0; i < count; i++) {
            assert_true(!i || items[i - 1].key < items[i].key ||
                        (items[i - 1].key == items[i].key && items[i - 1].index < items[i].index));
            sum -= items[i].key * items[i].index;
        }
        assert_int_equal(sum, 0);
    }
}

static void test_a_written_number_reads_back_as_itself(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    for (int round = 0; round < 50000; round++) {
        double value = round % 2
                           ? g_rand_int_range(random, -9999999, 9999999) / pow(10, round % 9)
                           : ldexp(g_rand_double_range(random, -1, 1), g_rand_int_range(random, -90, 90));
        g_autoptr(GString) text = g_string_new(NULL);
        number_append(text, value, false);
        assert_true(g_ascii_strtod(text->str, NULL) == value && (round % 2 == 0 || text->len <= 14));
        number_append(g_string_truncate(text, 0), (float)value, true);
        assert_true(strtof(text->str, NULL) == (float)value);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_instruction_set_marks_the_same_bytes),
        cmocka_unit_test(test_a_row_splits_alike_whatever_follows_it),
        cmocka_unit_test(test_keys_are_sorted_and_equal_ones_keep_their_order),
        cmocka_unit_test(test_a_written_number_reads_back_as_itself),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
