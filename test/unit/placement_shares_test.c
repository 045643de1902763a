/* Jobs' plans against an exhaustive search, and against iStore's Algorithm 1. The search has its own
 * equations. */
#include "placement/analysis.h"
#include "placement/baseline.h"

#include <glib.h>
#include <math.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define SLACK 1e-6

enum {
    MAX_SITES = 5,
    ROUNDS = 3000
};

/* A whole number of bytes for each site, tried every way. */
typedef struct {
    Offer offers[MAX_SITES];
    size_t count, beta;
    int total;
    double bytes[MAX_SITES];
} Case;

static double storing_makespan(const Case *c)
{
    double last = 0;
    size_t used = 0;
    for (size_t i = 0; i < c->count; i++) {
        const Offer *site = &c->offers[i];
        if (c->bytes[i] == 0)
            continue;
        if (c->bytes[i] > site->free_bytes + SLACK)
            return INFINITY;
        used++;
        last = fmax(last, fmax((site->backlog_bytes + c->bytes[i]) / site->store_rate, site->busy_seconds) +
                              c->bytes[i] / site->compute_rate);
    }
    return used == c->beta ? last : INFINITY;
}

static double analysing_makespan(const Case *c)
{
    double sent = 0;
    double last = 0;
    size_t used = 0;
    for (size_t i = 0; i < c->count; i++)
        sent = fmax(sent, (c->offers[i].held_bytes - c->bytes[i]) / c->offers[i].link_rate);
    for (size_t i = 0; i < c->count; i++) {
        const Offer *site = &c->offers[i];
        double fetched = fmax(c->bytes[i] - site->held_bytes, 0);
        double own = site->busy_seconds + (c->bytes[i] - fetched) / site->compute_rate;
        if (c->bytes[i] == 0)
            continue;
        if (fetched > site->free_bytes + SLACK || site->compute_rate == 0)
            return INFINITY;
        used++;
        double arrived = fmax(0.5 + sent, (site->backlog_bytes + fetched) / site->store_rate);
        last = fmax(last, fetched > SLACK ? fmax(own, arrived) + fetched / site->compute_rate : own);
    }
    return !c->beta || used <= c->beta ? last : INFINITY;
}

static double search(Case *c, double (*makespan)(const Case *c))
{
    double best = INFINITY;
    size_t last = c->count - 1;
    for (int code = 0; code < (int)pow(c->total + 1, (double)last); code++) {
        c->bytes[last] = c->total;
        int rest = code;
        for (size_t i = 0; i < last; i++, rest /= c->total + 1)
            c->bytes[last] -= c->bytes[i] = rest % (c->total + 1);
        best = c->bytes[last] >= 0 ? fmin(best, makespan(c)) : best;
    }
    return best;
}

static double pick(GRand *random, int least, int most)
{
    return g_rand_int_range(random, least, most + 1);
}

static Case draw(GRand *random)
{
    Case c = {.count = (size_t)pick(random, 1, MAX_SITES)};
    c.beta = (size_t)pick(random, 1, (int)c.count);
    c.total = (int)pick(random, MAX_SITES, c.count > 3 ? 9 : 40);
    for (size_t i = 0; i < c.count; i++)
        c.offers[i] = (Offer){.free_bytes = g_rand_boolean(random) ? 100 : pick(random, 0, c.total),
                              .backlog_bytes = g_rand_boolean(random) ? 0 : pick(random, 1, 9),
                              .store_rate = pick(random, 1, 6),
                              .compute_rate = pick(random, 0, 6),
                              .busy_seconds = g_rand_boolean(random) ? 0 : pick(random, 1, 6),
                              .link_rate = pick(random, 1, 9)};
    return c;
}

static void check_total(const Case *c)
{
    double total = 0;
    for (size_t i = 0; i < c->count; i++)
        total += c->bytes[i];
    assert_true(fabs(total - c->total) < SLACK);
}

static double judge(Case *c, const Division *division)
{
    memset(c->bytes, 0, sizeof(c->bytes));
    for (size_t i = 0; i < division->count; i++)
        c->bytes[division->sites[i]] = division->bytes[i];
    check_total(c);
    assert_true(fabs(storing_makespan(c) - division->seconds) < SLACK);
    return division->seconds;
}

static void test_no_division_beats_the_plan_and_algorithm_1_often_loses(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    int losses = 0;
    for (int round = 0; round < ROUNDS; round++) {
        Case c = draw(random);
        for (size_t i = 0; round % 3 == 0 && i < c.count; i++) {
            c.offers[i].compute_rate = INFINITY;
            c.offers[i].busy_seconds = 0;
        }
        double best = search(&c, storing_makespan);
        Division plan;
        Division heuristic;
        assert_int_equal(shares_divide(c.offers, c.count, c.total, c.beta, 1, &plan), isfinite(best) != 0);
        assert_true(!isfinite(best) || judge(&c, &plan) <= best + SLACK);
        if (!baseline_divide(c.offers, c.count, c.total, c.beta, &heuristic))
            continue;
        assert_true(shares_divide(c.offers, c.count, c.total, c.beta, SLACK / 100, &plan));
        assert_true(judge(&c, &plan) <= judge(&c, &heuristic) + SLACK);
        losses += heuristic.seconds > plan.seconds * 1.05;
    }
    assert_true(losses > ROUNDS / 20);
}

static void test_no_way_of_moving_data_beats_the_plan_of_an_analysis(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    for (int round = 0; round < ROUNDS; round++) {
        Case c = draw(random);
        c.beta = round % 2 ? c.beta : 0;
        for (int left = c.total, bytes = 0; left; left -= bytes) {
            bytes = (int)pick(random, 1, left);
            c.offers[(size_t)pick(random, 0, (int)c.count - 1)].held_bytes += bytes;
        }
        double best = search(&c, analysing_makespan);
        Portion portions[MAX_SITES];
        Analysis analysis = {c.offers, c.count, c.beta, 0.5};
        double in_place = analysis_plan_in_place(&analysis, portions);
        double seconds = analysis_plan(&analysis, portions);
        assert_int_equal(isfinite(seconds) != 0, isfinite(best) != 0);
        if (!isfinite(best))
            continue;
        for (size_t i = 0; i < c.count; i++)
            c.bytes[i] = portions[i].kept_bytes + portions[i].received_bytes;
        check_total(&c);
        assert_true(seconds <= fmin(best, in_place) + SLACK && analysing_makespan(&c) <= seconds + SLACK);
    }
}

static void test_work_moves_only_if_fetching_and_doing_it_is_sooner_than_waiting(void **state)
{
    (void)state;
    Offer idle = {.store_rate = 10, .compute_rate = 10};
    Offer busy = {.compute_rate = 1, .link_rate = 2, .held_bytes = 10};
    assert_true(analysis_is_worth_moving(&idle, &busy, 10, 3.9));
    assert_false(analysis_is_worth_moving(&idle, &busy, 10, 4));
    busy.busy_seconds = 1;
    assert_true(analysis_is_worth_moving(&idle, &busy, 10, 4));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_no_division_beats_the_plan_and_algorithm_1_often_loses),
        cmocka_unit_test(test_no_way_of_moving_data_beats_the_plan_of_an_analysis),
        cmocka_unit_test(test_work_moves_only_if_fetching_and_doing_it_is_sooner_than_waiting),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
