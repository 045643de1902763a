/* JRAP against an exhaustive search, and the draining of backlogs. */
#include "base/clock.h"
#include "placement/jrap.h"

#include <glib.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    MAX_SITES = 8,
    ROUNDS = 50000
};

/* Few values, so that ties and exact fits are common. */
static double pick(GRand *random, int least)
{
    return (double)((uint64_t)g_rand_int_range(random, least, 5) * JRAP_ASSUMED_BYTES);
}

static bool can_take(const Candidate *site, uint64_t size)
{
    return site->up && site->allowed && site->free_bytes > 0 && site->free_bytes >= (double)size;
}

static double completion(const Candidate *site, uint64_t size)
{
    double bytes = site->backlog_bytes + (double)(size ? size : JRAP_ASSUMED_BYTES);
    return bytes / MIN(site->link_bandwidth, site->storage_bandwidth);
}

static bool is_as_good(const Candidate *site, const Candidate *rival, uint64_t size)
{
    double ours = completion(site, size);
    double theirs = completion(rival, size);
    return ours < theirs || (ours == theirs && site->free_bytes >= rival->free_bytes);
}

static void test_no_site_beats_the_chosen_one(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        Candidate sites[MAX_SITES] = {0};
        int count = g_rand_int_range(random, 0, MAX_SITES + 1);
        for (int i = 0; i < count; i++) {
            sites[i].up = g_rand_int_range(random, 0, 5);
            sites[i].allowed = g_rand_int_range(random, 0, 5);
            sites[i].free_bytes = pick(random, 0);
            sites[i].backlog_bytes = pick(random, 0);
            sites[i].link_bandwidth = pick(random, 1);
            sites[i].storage_bandwidth = pick(random, 1);
        }
        uint64_t size = (uint64_t)pick(random, 0);
        ptrdiff_t chosen = jrap_choose(sites, (size_t)count, size);
        assert_true(chosen == -1 || (chosen >= 0 && chosen < count && can_take(&sites[chosen], size)));
        for (int i = 0; i < count; i++) {
            assert_int_equal(jrap_estimate(&sites[i], size).verdict == VERDICT_ELIGIBLE,
                             can_take(&sites[i], size));
            if (!can_take(&sites[i], size))
                continue;
            assert_true(chosen >= 0 && is_as_good(&sites[chosen], &sites[i], size));
        }
    }
}

static void test_an_estimate_counts_the_backlog_in_both_times(void **state G_GNUC_UNUSED)
{
    Candidate site = {
        true, true, .free_bytes = 1e9, .backlog_bytes = 600, .link_bandwidth = 100, .storage_bandwidth = 500};
    Estimate estimate = jrap_estimate(&site, 400);
    assert_true(estimate.transfer_seconds == 10);
    assert_true(estimate.store_seconds == 2);
    assert_true(estimate.completion_seconds == 10);
}

static void test_a_site_that_was_never_timed_is_the_last_resort(void **state G_GNUC_UNUSED)
{
    Candidate sites[] = {{true, true, .free_bytes = 1e12},
                         {true, true, .free_bytes = 1e6, .link_bandwidth = 10, .storage_bandwidth = 10}};
    assert_int_equal(jrap_choose(sites, 2, 1000), 1);
    assert_int_equal(jrap_choose(sites, 1, 1000), 0);
}

static void test_a_backlog_drains_at_the_slower_rate_and_stops_at_nothing(void **state G_GNUC_UNUSED)
{
    const Candidate sites[] = {{.link_bandwidth = 100, .storage_bandwidth = 900},
                               {.link_bandwidth = 900, .storage_bandwidth = 100}};
    for (const Candidate *site = sites; site < sites + G_N_ELEMENTS(sites); site++) {
        Backlog backlog = {0};
        assert_true(backlog_add(&backlog, 1000, site, 50 * SECOND_US) == 1000);
        assert_true(backlog_add(&backlog, 0, site, 53 * SECOND_US) == 700);
        assert_true(backlog_add(&backlog, 50, site, 54 * SECOND_US) == 650);
        assert_true(backlog_add(&backlog, 0, site, 52 * SECOND_US) == 650);
        /* Idle time is no credit against later work. */
        assert_true(backlog_add(&backlog, 30, site, 500 * SECOND_US) == 30);
    }
}

static void test_a_burst_is_shared_in_proportion_to_speed(void **state G_GNUC_UNUSED)
{
    Candidate sites[3];
    for (int i = 0; i < 3; i++)
        sites[i] = (Candidate){true, true, .free_bytes = 1e12, .link_bandwidth = (i + 1) * 1e6,
                               .storage_bandwidth = 1e9};
    for (int file = 0; file < 600; file++)
        sites[jrap_choose(sites, 3, 1000)].backlog_bytes += 1000;
    for (int i = 0; i < 3; i++)
        assert_int_equal((int)sites[i].backlog_bytes, (i + 1) * 100 * 1000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_no_site_beats_the_chosen_one),
        cmocka_unit_test(test_an_estimate_counts_the_backlog_in_both_times),
        cmocka_unit_test(test_a_site_that_was_never_timed_is_the_last_resort),
        cmocka_unit_test(test_a_backlog_drains_at_the_slower_rate_and_stops_at_nothing),
        cmocka_unit_test(test_a_burst_is_shared_in_proportion_to_speed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
