/* What a policy's keys may be set to, and what they then mean. */
#include "placement/policy.h"

#include <errno.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static int check(const char *name, const char *value)
{
    g_autoptr(GError) error = NULL;
    PolicyKey key = 0;
    if (policy_find_key(name, &key, &error) && policy_check_value(key, value, &error))
        return 0;
    assert_non_null(strstr(error->message, name));
    return error->code;
}

static void test_values_are_taken_or_refused_by_name(void **state G_GNUC_UNUSED)
{
    static const struct {
        const char *key, *value;
        int code;
    } cases[] = {
        {"layout", "records", 0},
        {"layout", "cubes", EINVAL},
        {"layout", "", EINVAL},
        {"layout", "raster", 0},
        {"access", "lines", 0},
        {"access", "rows", EINVAL},
        {"placement", "geo", 0},
        {"sites", "a, b-2", 0},
        {"sites", "a,,b", EINVAL},
        {"sites", "a,", EINVAL},
        {"sites", "a b", EINVAL},
        {"replicas", "0", EINVAL},
        {"replicas", "-1", EINVAL},
        {"replicas", "1x", EINVAL},
        {"replicas", "2", 0},
        {"replicas", "9", EINVAL},
        {"trash", "7d", 0},
        {"trash", "7", EINVAL},
        {"quota", "1.5Gi", 0},
        {"quota", "0", EINVAL},
        {"quota_files", "none", 0},
        {"lat", "Site Latitude", 0},
        {"lat", "\xff", EINVAL},
        {"time", "date,hour", 0},
        {"time_format", "epoch_ms", 0},
        {"time_format", "%d/%m/%Y", 0},
        {"time_format", "%Q", EINVAL},
        {"colour", "red", EINVAL},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        if (check(cases[i].key, cases[i].value) != cases[i].code)
            fail_msg("%s=%s", cases[i].key, cases[i].value);
    g_autofree char *endless = g_strnfill(5000, 'x');
    assert_int_equal(check("ignore", endless), EINVAL);
}

static void test_every_default_can_be_set_by_its_name(void **state G_GNUC_UNUSED)
{
    Policy policy = policy_defaults();
    assert_false(policy_has_records(&policy));
    for (PolicyKey key = 0; key < POLICY_KEY_COUNT; key++) {
        PolicyKey found = POLICY_KEY_COUNT;
        assert_true(policy_find_key(policy_key_name(key), &found, NULL));
        assert_int_equal(found, key);
        assert_true(!*policy.values[key] || policy_check_value(key, policy.values[key], NULL));
    }
}

static void test_sites_are_all_or_a_list(void **state G_GNUC_UNUSED)
{
    assert_null(policy_site_names("all"));
    assert_null(policy_site_names("All"));
    g_auto(GStrv) names = policy_site_names("oslo, allentown");
    assert_true(g_strv_equal((const char *const *)names, (const char *[]){"oslo", "allentown", NULL}));
}

static void test_hidden_temporary_and_ignored_names_are_not_data(void **state G_GNUC_UNUSED)
{
    Policy policy = policy_defaults();
    assert_true(policy_ignores(&policy, ".a.csv.swp"));
    assert_true(policy_ignores(&policy, "_temporary"));
    assert_true(policy_ignores(&policy, "a.csv._COPYING_"));
    assert_false(policy_ignores(&policy, "notes.md"));
    policy.values[POLICY_IGNORE] = "*.md, draft-?";
    assert_true(policy_ignores(&policy, "notes.md"));
    assert_true(policy_ignores(&policy, "draft-1"));
    assert_false(policy_ignores(&policy, "draft-10"));
    assert_false(policy_ignores(&policy, "notes.md.csv"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_values_are_taken_or_refused_by_name),
        cmocka_unit_test(test_every_default_can_be_set_by_its_name),
        cmocka_unit_test(test_sites_are_all_or_a_list),
        cmocka_unit_test(test_hidden_temporary_and_ignored_names_are_not_data),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
