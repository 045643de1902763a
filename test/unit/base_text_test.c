/* Quantities, names and addresses, as people type them. */
#include "base/address.h"
#include "base/text.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static void test_quantities_take_decimal_and_binary_units(void **state G_GNUC_UNUSED)
{
    static const struct {
        const char *text;
        double value;
    } cases[] = {{"0", 0},     {"512", 512},  {"1.5G", 1.5e9},        {"200MB", 2e8}, {"25MB/s", 25e6},
                 {"2k", 2000}, {"2Ki", 2048}, {"1.5GiB", 1610612736}, {"3P", 3e15},   {"1e6", 1e6}};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        double value = -1;
        if (!text_parse_quantity(cases[i].text, &value, NULL) || value != cases[i].value)
            fail_msg("%s gave %g", cases[i].text, value);
    }
}

static void test_what_is_no_quantity_is_refused(void **state G_GNUC_UNUSED)
{
    /* "Mb" may mean bits. */
    const char *cases[] = {"", "M", "-1", "nan", "inf", "1,5G", "1X", "1MM", "1i", "10Mb", "1e400", "99999P"};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        if (text_parse_quantity(cases[i], &(double){0}, NULL))
            fail_msg("'%s' was taken", cases[i]);
}

static void test_names_are_safe_in_paths_and_lists(void **state G_GNUC_UNUSED)
{
    g_autofree char *too_long = g_strnfill(49, 'x');
    assert_true(text_check_name("Oslo-2_b", NULL));
    assert_true(text_check_name(too_long + 1, NULL));
    const char *cases[] = {"",   "-a",  "_a",  "a b",           "a,b",   "a/b",
                           "..", "a.b", "a\n", "troms\xc3\xb8", too_long};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        if (text_check_name(cases[i], NULL))
            fail_msg("'%s' was taken", cases[i]);
}

static void test_any_bytes_become_one_line_of_utf8(void **state G_GNUC_UNUSED)
{
    g_autofree char *example = text_printable("troms\xc3\xb8\n\xff\x1b");
    assert_string_equal(example, "troms\xc3\xb8\\x0a\\xff\\x1b");
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < 20000; round++) {
        char bytes[12] = {0};
        for (size_t i = 0; i + 1 < sizeof(bytes); i++)
            bytes[i] = (char)g_rand_int(random);
        g_autofree char *text = text_printable(bytes);
        assert_true(g_utf8_validate(text, -1, NULL));
        for (const char *next = text; *next; next = g_utf8_next_char(next))
            assert_false(g_unichar_iscntrl(g_utf8_get_char(next)));
    }
}

static void assert_splits(const char *address, const char *expected_host, uint16_t expected_port)
{
    g_autofree char *host = NULL;
    uint16_t port = 1;
    assert_true(address_split(address, &host, &port, NULL));
    assert_string_equal(host, expected_host);
    assert_int_equal(port, expected_port);
}

static void test_addresses_split_as_they_were_joined(void **state G_GNUC_UNUSED)
{
    const char *hosts[] = {"192.0.2.1", "oslo.example", "::1", "2001:db8::7400", "fe80::1%eth0"};
    for (size_t i = 0; i < G_N_ELEMENTS(hosts); i++) {
        g_autofree char *joined = address_join(hosts[i], UINT16_MAX);
        assert_splits(joined, hosts[i], UINT16_MAX);
        assert_splits(hosts[i], hosts[i], 0);
    }
    assert_splits("[::1]", "::1", 0);
}

static void test_what_is_no_address_is_refused(void **state G_GNUC_UNUSED)
{
    const char *cases[] = {"",     ":80",   "host:",   "host:65536", "host:-1",     "host:http",
                           "[::1", "[]:80", "[::1]80", "a b",        "https://host"};
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *host = NULL;
        if (address_split(cases[i], &host, &(uint16_t){0}, NULL))
            fail_msg("'%s' was taken", cases[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_quantities_take_decimal_and_binary_units),
        cmocka_unit_test(test_what_is_no_quantity_is_refused),
        cmocka_unit_test(test_names_are_safe_in_paths_and_lists),
        cmocka_unit_test(test_any_bytes_become_one_line_of_utf8),
        cmocka_unit_test(test_addresses_split_as_they_were_joined),
        cmocka_unit_test(test_what_is_no_address_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
