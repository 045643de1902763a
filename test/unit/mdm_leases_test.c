/* The table of leases, on a clock that the tests set. Nothing here waits. */
#include "mdm/core/leases.h"
#include "test/unit/support.h"

enum {
    ADA = 1,
    BOB,
    EVE,
    HOME = 10,
    ELSEWHERE
};

static int64_t now_us = 1000 * SECOND_US;
static Leases *leases;

gint64 g_get_monotonic_time(void)
{
    return now_us;
}

static Atlas__Notice *notice_for(uint64_t session)
{
    Atlas__Notice *notice = MESSAGE_NEW(arena, notice);
    leases_notice(leases, session, false, notice, arena);
    return notice;
}

static bool renew(uint64_t session, uint64_t epoch, Atlas__Recall **honoured, size_t count)
{
    Atlas__Renewal renewal = ATLAS__RENEWAL__INIT;
    renewal.session = session;
    renewal.caches = true;
    renewal.epoch = epoch;
    renewal.honoured = honoured;
    renewal.n_honoured = count;
    return leases_renew(leases, &renewal);
}

static void join(uint64_t session)
{
    assert_false(renew(session, 0, NULL, 0));
    assert_true(renew(session, notice_for(session)->epoch, NULL, 0));
}

static void honour(uint64_t session, const Atlas__Notice *notice)
{
    assert_true(renew(session, notice->epoch, notice->recalls, notice->n_recalls));
}

static bool share(uint64_t session, uint64_t dir)
{
    return leases_grant_shared(leases, session, dir, leases_ticket(leases));
}

static GArray *new_dirs(void)
{
    return g_array_new(FALSE, FALSE, sizeof(uint64_t));
}

/* Claims one directory. Unless `claimed` is given, the change ends at once. */
static bool claim_as(Claim claim, uint64_t dir, bool write, GArray *claimed)
{
    g_autoptr(GArray) reads = claim.reads = new_dirs();
    g_autoptr(GArray) writes = claim.writes = new_dirs();
    g_autoptr(GArray) own = new_dirs();
    g_array_append_val(write ? writes : reads, dir);
    bool clear = leases_claim(leases, &claim, claimed ? claimed : own);
    leases_release(leases, own);
    return clear;
}

static bool may_write(uint64_t session, uint64_t dir)
{
    return claim_as((Claim){.session = session}, dir, true, NULL);
}

static bool may_read(uint64_t session, uint64_t dir)
{
    return claim_as((Claim){.session = session}, dir, false, NULL);
}

static int set_up(void **state)
{
    *state = start_test();
    leases = keep_for_ever(leases_new());
    join(ADA);
    join(BOB);
    return 0;
}

static int tear_down(void **state)
{
    end_test(*state);
    return 0;
}

static void test_a_session_gets_no_lease_until_it_has_its_epoch(void **state)
{
    (void)state;
    assert_false(share(EVE, HOME));
    assert_false(renew(EVE, 0, NULL, 0));
    assert_false(share(EVE, HOME));
    assert_false(renew(EVE, notice_for(EVE)->epoch + 1, NULL, 0));
    assert_true(renew(EVE, notice_for(EVE)->epoch, NULL, 0));
    assert_true(share(EVE, HOME));
}

static void test_a_change_waits_until_every_other_lease_is_given_up(void **state)
{
    (void)state;
    join(EVE);
    assert_true(share(ADA, HOME) && share(BOB, HOME) && share(EVE, HOME));
    assert_true(may_read(ADA, HOME));
    assert_false(may_write(ADA, HOME));
    assert_int_equal(notice_for(ADA)->n_recalls, 0);
    honour(BOB, notice_for(BOB));
    assert_false(may_write(ADA, HOME));
    honour(EVE, notice_for(EVE));
    assert_true(may_write(ADA, HOME));
}

static void test_a_read_makes_an_exclusive_lease_shared(void **state)
{
    (void)state;
    assert_true(leases_grant_exclusive(leases, ADA, HOME, false));
    uint64_t ticket = leases_ticket(leases);
    assert_false(share(BOB, HOME));
    assert_false(may_read(BOB, HOME));
    const Atlas__Notice *notice = notice_for(ADA);
    assert_int_equal(notice->n_recalls, 1);
    assert_true(notice->recalls[0]->keep_shared);
    honour(ADA, notice);
    assert_false(leases_is_exclusive(leases, ADA, HOME));

    g_autoptr(GArray) dirs = g_array_append_vals(new_dirs(), &(uint64_t){HOME}, 1);
    assert_true(leases_await_writers(leases, BOB, dirs, ticket));
    assert_false(leases_await_writers(leases, BOB, dirs, leases_ticket(leases)));
    assert_false(may_write(BOB, HOME));
}

static void test_honouring_a_recall_does_not_end_a_stricter_one(void **state)
{
    (void)state;
    assert_true(leases_grant_exclusive(leases, ADA, HOME, false));
    assert_false(may_read(BOB, HOME));
    const Atlas__Notice *mild = notice_for(ADA);
    assert_false(may_write(BOB, HOME));
    honour(ADA, mild);
    assert_false(may_write(BOB, HOME));
    honour(ADA, notice_for(ADA));
    assert_true(may_write(BOB, HOME));
}

static void test_no_lease_is_granted_for_a_read_that_a_change_overtook(void **state)
{
    (void)state;
    g_autoptr(GArray) claimed = new_dirs();
    uint64_t before = leases_ticket(leases);
    assert_true(claim_as((Claim){.session = ADA}, HOME, true, claimed));
    uint64_t during = leases_ticket(leases);
    assert_false(leases_grant_shared(leases, BOB, HOME, during));
    assert_true(leases_grant_shared(leases, BOB, ELSEWHERE, before));
    leases_release(leases, claimed);
    assert_false(leases_grant_shared(leases, BOB, HOME, before));
    assert_false(leases_grant_shared(leases, BOB, HOME, during));
    assert_true(share(BOB, HOME));
}

static void test_a_silent_session_keeps_its_leases_for_ten_seconds(void **state)
{
    (void)state;
    assert_true(share(ADA, HOME));
    uint64_t epoch = notice_for(ADA)->epoch;
    now_us += 10 * SECOND_US;
    honour(BOB, notice_for(BOB));
    leases_expire(leases);
    assert_false(may_write(BOB, HOME));
    now_us += SECOND_US;
    leases_expire(leases);
    assert_true(may_write(BOB, HOME));
    assert_true(leases_has_session(leases, BOB));
    assert_false(renew(ADA, epoch, NULL, 0));
}

static void test_a_restored_session_holds_everything_until_it_is_back(void **state)
{
    (void)state;
    leases_restore_session(leases, EVE, 0);
    assert_false(may_read(ADA, HOME));
    assert_false(share(ADA, HOME));
    assert_true(claim_as((Claim){.session = ADA, .delegated = true}, HOME, true, NULL));
    assert_true(may_write(EVE, HOME));
    join(EVE);
    assert_true(may_write(ADA, HOME));
}

static void test_a_contended_directory_gets_no_lease_until_it_is_quiet(void **state)
{
    (void)state;
    for (int recalls = 0; recalls < 2; recalls++) {
        assert_true(share(ADA, HOME));
        assert_false(may_write(BOB, HOME));
        honour(ADA, notice_for(ADA));
        now_us += SECOND_US;
    }
    assert_false(share(ADA, HOME));
    assert_false(leases_grant_exclusive(leases, BOB, HOME, false));
    now_us += 2 * SECOND_US;
    assert_true(share(ADA, HOME));
}

static void test_a_change_of_placement_recalls_every_exclusive_lease(void **state)
{
    (void)state;
    const Claim claim = {.session = BOB, .moves_placement = true};
    assert_true(leases_grant_exclusive(leases, ADA, ELSEWHERE, false));
    assert_false(claim_as(claim, HOME, true, NULL));
    honour(ADA, notice_for(ADA));
    assert_false(leases_grant_exclusive(leases, ADA, ELSEWHERE, false));
    assert_true(claim_as(claim, HOME, true, NULL));
}

enum {
    SESSIONS = 3,
    DIRS = 3
};

typedef enum {
    NONE,
    SHARED,
    EXCLUSIVE
} Belief;

static Belief strongest_of_others(Belief beliefs[][DIRS], uint64_t session, unsigned dir)
{
    Belief strongest = NONE;
    for (uint64_t other = 1; other <= SESSIONS; other++)
        strongest = other == session ? strongest : MAX(strongest, beliefs[other][dir]);
    return strongest;
}

/* Each client keeps what it has been granted until it honours a recall. The table must agree with them. */
static void test_random_calls_agree_with_what_clients_believe(void **state)
{
    (void)state;
    Belief beliefs[SESSIONS + 1][DIRS] = {0};
    unsigned grants = 0;
    join(EVE);
    for (int step = 0; step < 20000; step++, now_us += choose(SECOND_US)) {
        uint64_t session = 1 + choose(SESSIONS);
        unsigned dir = choose(DIRS);
        Belief *own = beliefs[session];
        Belief others = strongest_of_others(beliefs, session, dir);
        unsigned action = choose(20);
        if (action < 4 && share(session, HOME + dir)) {
            assert_int_not_equal(others, EXCLUSIVE);
            own[dir] = MAX(own[dir], SHARED);
            grants++;
        } else if (action < 7 && leases_grant_exclusive(leases, session, HOME + dir, false)) {
            assert_int_equal(others, NONE);
            own[dir] = EXCLUSIVE;
            grants++;
        } else if (action < 9) {
            assert_int_equal(may_write(session, HOME + dir), others == NONE);
        } else if (action < 11) {
            assert_int_equal(may_read(session, HOME + dir), others != EXCLUSIVE);
        } else if (action < 18) {
            const Atlas__Notice *notice = notice_for(session);
            for (size_t i = 0; i < notice->n_recalls; i++) {
                Belief *recalled = &own[notice->recalls[i]->dir - HOME];
                *recalled = MIN(*recalled, notice->recalls[i]->keep_shared ? SHARED : NONE);
            }
            honour(session, notice);
        } else if (action == 18) {
            leases_end_session(leases, session);
            memset(own, 0, sizeof(beliefs[0]));
            join(session);
        }
        assert_int_equal(leases_is_exclusive(leases, session, HOME + dir), own[dir] == EXCLUSIVE);
    }
    assert_true(grants > 1000);
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_a_session_gets_no_lease_until_it_has_its_epoch),
        TEST(test_a_change_waits_until_every_other_lease_is_given_up),
        TEST(test_a_read_makes_an_exclusive_lease_shared),
        TEST(test_honouring_a_recall_does_not_end_a_stricter_one),
        TEST(test_no_lease_is_granted_for_a_read_that_a_change_overtook),
        TEST(test_a_silent_session_keeps_its_leases_for_ten_seconds),
        TEST(test_a_restored_session_holds_everything_until_it_is_back),
        TEST(test_a_contended_directory_gets_no_lease_until_it_is_quiet),
        TEST(test_a_change_of_placement_recalls_every_exclusive_lease),
        TEST(test_random_calls_agree_with_what_clients_believe),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
