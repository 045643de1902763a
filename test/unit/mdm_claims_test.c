/* Claims and fences. A mistake shows as a wrong count, or as a test that never ends. */
#include "mdm/core/claims.h"

#include "base/parallel.h"

#include <glib.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum {
    THREADS = 4,
    ROUNDS = 200
};

static void test_other_numbers_and_kinds_do_not_wait(void **state G_GNUC_UNUSED)
{
    Claims *claims = claims_new();
    claims_take(claims, CLAIM_FILE, &(uint64_t){7}, 1);
    claims_take(claims, CLAIM_FILE, &(uint64_t){7 + (1ULL << 32)}, 1);
    claims_take(claims, CLAIM_OBJECT, (uint64_t[]){7, 8, 7}, 3);
    assert_false(claims_is_fenced(claims, 7));
    claims_release(claims, CLAIM_FILE, 7);
    claims_release(claims, CLAIM_FILE, 7 + (1ULL << 32));
    claims_release(claims, CLAIM_OBJECT, 7);
    claims_release(claims, CLAIM_OBJECT, 8);
    claims_release(claims, CLAIM_OBJECT, 7);
    claims_free(claims);
}

static void test_a_file_is_fenced_until_its_last_fence_goes(void **state G_GNUC_UNUSED)
{
    Claims *claims = claims_new();
    claims_fence(claims, 7);
    claims_fence(claims, 7);
    assert_false(claims_is_fenced(claims, 8));
    claims_unfence(claims, 7);
    assert_true(claims_is_fenced(claims, 7));
    claims_unfence(claims, 7);
    assert_false(claims_is_fenced(claims, 7));
    claims_free(claims);
}

typedef struct {
    Claims *claims;
    uint64_t ids[2];
    int *counters; /* one for each id, guarded by its claim alone */
} Contender;

static void contend(void *item)
{
    const Contender *contender = item;
    for (int round = 0; round < ROUNDS; round++) {
        claims_take(contender->claims, CLAIM_OBJECT, contender->ids, 2);
        for (int i = 0; i < 2; i++) {
            int before = contender->counters[contender->ids[i]];
            g_usleep(1);
            contender->counters[contender->ids[i]] = before + 1;
            claims_release(contender->claims, CLAIM_OBJECT, contender->ids[i]);
        }
    }
}

static void test_claims_that_overlap_in_a_ring_exclude_each_other(void **state G_GNUC_UNUSED)
{
    Claims *claims = claims_new();
    int counters[THREADS] = {0};
    Contender contenders[THREADS];
    for (uint64_t i = 0; i < THREADS; i++)
        contenders[i] = (Contender){claims, {i, (i + 1) % THREADS}, counters};
    parallel_each(contend, contenders, THREADS, sizeof(Contender), THREADS);
    for (int i = 0; i < THREADS; i++)
        assert_int_equal(counters[i], 2 * ROUNDS);
    claims_free(claims);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_other_numbers_and_kinds_do_not_wait),
        cmocka_unit_test(test_a_file_is_fenced_until_its_last_fence_goes),
        cmocka_unit_test(test_claims_that_overlap_in_a_ring_exclude_each_other),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
