/* Accounts, their limits, and the budget that they share. */
#include "base/budget.h"
#include "base/parallel.h"

#include <glib.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static void test_an_account_stops_at_its_own_limit(void **state G_GNUC_UNUSED)
{
    Account cache = {.limit = 90};
    budget_set_limit(1000);
    assert_true(budget_reserve(&cache, 90));
    assert_false(budget_reserve(&cache, 1));
    assert_true(budget_has_room(&cache, 0));
    budget_charge(&cache, 1);
    assert_false(budget_has_room(&cache, 0));
    budget_release(&cache, 91);
    assert_int_equal(cache.used, 0);
}

static void test_caches_share_the_budget(void **state G_GNUC_UNUSED)
{
    Account first = {.limit = 90}, second = {.limit = 90};
    budget_set_limit(140);
    assert_true(budget_reserve(&first, 90));
    assert_false(budget_reserve(&second, 51));
    assert_true(budget_reserve(&second, 50));
    budget_release(&first, 90);
    assert_true(budget_reserve(&second, 40));
    budget_release(&second, 90);
}

static void test_caches_make_way_for_unsent_data_but_keep_a_third(void **state G_GNUC_UNUSED)
{
    Account cache = {.limit = 90}, writes = {.limit = 300, .unsent = true};
    budget_set_limit(100);
    assert_true(budget_reserve(&cache, 90));
    assert_true(budget_reserve(&writes, 300));
    assert_false(budget_reserve(&writes, 1));
    budget_release(&cache, 59);
    assert_false(budget_has_room(&cache, 0));
    budget_release(&cache, 31);
    assert_true(budget_has_room(&cache, 30));
    assert_false(budget_has_room(&cache, 31));
    budget_release(&writes, 300);
}

static void charge_and_release(void *item)
{
    for (uint64_t bytes = 0; bytes < 10000; bytes++) {
        budget_charge(*(Account **)item, bytes);
        budget_release(*(Account **)item, bytes);
    }
}

static void test_threads_lose_no_bytes(void **state G_GNUC_UNUSED)
{
    Account cache = {.limit = 200};
    Account *shared[] = {&cache, &cache, &cache, &cache};
    budget_set_limit(100);
    parallel_each(charge_and_release, shared, G_N_ELEMENTS(shared), sizeof(*shared), G_N_ELEMENTS(shared));
    assert_int_equal(cache.used, 0);
    assert_true(budget_has_room(&cache, 100));
    assert_false(budget_has_room(&cache, 101));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_an_account_stops_at_its_own_limit),
        cmocka_unit_test(test_caches_share_the_budget),
        cmocka_unit_test(test_caches_make_way_for_unsent_data_but_keep_a_third),
        cmocka_unit_test(test_threads_lose_no_bytes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
