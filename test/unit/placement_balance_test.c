/* Rebalancing random federations: it ends, never overfills a site, and leaves nothing worth moving. */
#include "placement/balance.h"

#include <glib.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    MAX_SITES = 6,
    OBJECTS = 200,
    MAX_OBJECT_BYTES = 50,
    ROUNDS = 500
};

typedef struct {
    size_t count;
    double space[MAX_SITES], bytes[OBJECTS];
    size_t site[OBJECTS];
} Federation;

static void weigh(const Federation *federation, Load *loads)
{
    for (size_t i = 0; i < federation->count; i++)
        loads[i] = (Load){.free_bytes = federation->space[i]};
    for (size_t i = 0; i < OBJECTS; i++) {
        loads[federation->site[i]].used_bytes += federation->bytes[i];
        loads[federation->site[i]].free_bytes -= federation->bytes[i];
    }
    balance_weigh(loads, federation->count);
}

static unsigned rebalance(Federation *federation)
{
    const bool eligible[MAX_SITES] = {true, true, true, true, true, true};
    Load loads[MAX_SITES];
    unsigned moves = 0;
    weigh(federation, loads);
    for (size_t i = 0; i < OBJECTS; i++) {
        ptrdiff_t to =
            balance_move(loads, eligible, federation->count, federation->site[i], federation->bytes[i]);
        moves += to >= 0;
        federation->site[i] = to >= 0 ? (size_t)to : federation->site[i];
    }
    return moves;
}

static void test_one_pass_brings_every_site_near_its_share_and_passes_end(void **state)
{
    (void)state;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (int round = 0; round < ROUNDS; round++) {
        Federation federation = {.count = (size_t)g_rand_int_range(random, 2, MAX_SITES + 1)};
        for (size_t i = 0; i < federation.count; i++)
            federation.space[i] = g_rand_int_range(random, 1, 20) * 500;
        for (size_t i = 0; i < OBJECTS; i++) {
            federation.site[i] = (size_t)g_rand_int_range(random, 0, 2);
            federation.bytes[i] = g_rand_int_range(random, 1, MAX_OBJECT_BYTES + 1);
            federation.space[federation.site[i]] += federation.bytes[i];
        }
        rebalance(&federation);
        Load loads[MAX_SITES];
        weigh(&federation, loads);
        for (size_t i = 0; i < federation.count; i++) {
            assert_true(loads[i].free_bytes >= 0);
            assert_true(loads[i].excess_bytes <= loads[i].target_bytes * 0.02 + MAX_OBJECT_BYTES);
        }
        for (int pass = 0; rebalance(&federation); pass++)
            assert_true(pass < 3);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_one_pass_brings_every_site_near_its_share_and_passes_end)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
