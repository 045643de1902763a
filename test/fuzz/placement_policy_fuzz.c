/* A policy that is accepted can be used. The input is three lines: a key, its value and a file's name. */
#include "base/text.h"
#include "placement/policy.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *key_name = fuzz_take_line(&data, &size);
    g_autofree char *value = fuzz_take_line(&data, &size);
    g_autofree char *file_name = fuzz_take_line(&data, &size);
    GError *error = NULL;
    PolicyKey key;
    if (!fuzz_outcome(policy_find_key(key_name, &key, &error), &error, EINVAL, EINVAL) ||
        !fuzz_outcome(policy_check_value(key, value, &error), &error, EINVAL, ENOTSUP))
        return 0;
    g_assert_cmpstr(policy_key_name(key), ==, key_name);
    Policy policy = policy_defaults();
    policy.values[key] = value;
    policy_has_records(&policy);
    policy_ignores(&policy, file_name);
    g_auto(GStrv) sites = policy_site_names(policy.values[POLICY_SITES]);
    for (char **site = sites; site && *site; site++)
        g_assert_true(text_check_name(*site, NULL));
    return 0;
}
