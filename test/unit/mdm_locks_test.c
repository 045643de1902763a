/* fcntl and flock locks in the catalog, against a table of who holds each byte. */
#include "test/unit/mdm_support.h"

#define UNLOCK ATLAS__LOCK__TYPE__UNLOCK
#define READ ATLAS__LOCK__TYPE__READ
#define WRITE ATLAS__LOCK__TYPE__WRITE

enum {
    INO = 5,
    /* Two sessions, each with two owners, which have the same numbers in both. */
    HOLDERS = 4,
    BYTES = 12
};

typedef Atlas__Lock__Type Holdings[HOLDERS][BYTES];

/* The table's last byte stands for all from there to the end. */
static Atlas__Lock *new_lock(Atlas__Lock__Type type, unsigned first, unsigned last)
{
    return NEW(Lock, lock, .ino = INO, .type = type, .start = first,
               .end = last == BYTES - 1 ? INT64_MAX : last);
}

static const Atlas__Result *ask(unsigned holder, Atlas__Lock *lock)
{
    lock->owner = lock->file = 1 + holder % 2;
    return COMMIT(1 + holder / 2, NEW(Op, op, .kind_case = ATLAS__OP__KIND_LOCK, .lock = lock))->results[0];
}

static int wait_for(unsigned holder, unsigned byte)
{
    Atlas__Lock *lock = new_lock(WRITE, byte, byte);
    lock->wait = true;
    return ask(holder, lock)->code;
}

static int take_flock(unsigned holder, Atlas__Lock__Type type)
{
    Atlas__Lock *lock = new_lock(type, 0, BYTES - 1);
    lock->flock = true;
    return ask(holder, lock)->code;
}

static bool is_blocked(Holdings held, unsigned holder, Atlas__Lock__Type type, unsigned first, unsigned last)
{
    for (unsigned other = 0; other < HOLDERS; other++)
        for (unsigned byte = first; other != holder && byte <= last; byte++)
            if (type && held[other][byte] && (type == WRITE || held[other][byte] == WRITE))
                return true;
    return false;
}

/* Whether another holder has just this range, neither more nor less: like neighbours must have been merged.
 */
static bool is_whole_lock(Holdings held, unsigned holder, const Atlas__Lock *lock)
{
    uint64_t last = MIN(lock->end, BYTES - 1);
    for (unsigned other = 0; other < HOLDERS; other++) {
        const Atlas__Lock__Type *bytes = held[other];
        bool whole = other != holder && (!lock->start || bytes[lock->start - 1] != lock->type) &&
                     (last == BYTES - 1 || bytes[last + 1] != lock->type);
        for (uint64_t byte = lock->start; byte <= last; byte++)
            whole &= bytes[byte] == lock->type;
        if (whole)
            return true;
    }
    return false;
}

static void test_random_ranges_agree_with_a_table_of_bytes(void **state)
{
    (void)state;
    Holdings held = {0};
    for (int step = 0; step < 1500; step++) {
        unsigned holder = choose(HOLDERS), first = choose(BYTES);
        unsigned last = first + choose(BYTES - first);
        Atlas__Lock *lock = new_lock((Atlas__Lock__Type)choose(3), first, last);
        lock->test = lock->type && choose(3);
        bool blocked = is_blocked(held, holder, lock->type, first, last);
        const Atlas__Result *result = ask(holder, lock);
        assert_int_equal(result->code, blocked && !lock->test ? EWOULDBLOCK : 0);
        assert_int_equal(result->blocker != NULL, blocked);
        if (result->blocker)
            assert_true(is_whole_lock(held, holder, result->blocker) && result->blocker->start <= lock->end &&
                        result->blocker->end >= lock->start);
        for (unsigned byte = first; !blocked && !lock->test && byte <= last; byte++)
            held[holder][byte] = lock->type;
    }
}

static void test_the_wait_that_closes_a_cycle_fails(void **state)
{
    (void)state;
    for (unsigned holder = 0; holder < 3; holder++)
        assert_int_equal(wait_for(holder, holder), 0);
    assert_int_equal(wait_for(0, 1), EWOULDBLOCK);
    assert_int_equal(wait_for(1, 2), EWOULDBLOCK);
    assert_int_equal(wait_for(3, 0), EWOULDBLOCK);
    assert_int_equal(wait_for(2, 0), EDEADLK);

    Atlas__Lock *give_up = new_lock(WRITE, 2, 2);
    give_up->test = true;
    ask(1, give_up);
    assert_int_equal(wait_for(2, 0), EWOULDBLOCK);
}

static void test_flock_and_fcntl_ignore_each_other(void **state)
{
    (void)state;
    assert_int_equal(take_flock(0, WRITE), 0);
    assert_int_equal(ask(2, new_lock(WRITE, 0, BYTES - 1))->code, 0);
    assert_int_equal(take_flock(2, READ), EWOULDBLOCK);
}

static void test_one_of_two_readers_can_upgrade_its_flock(void **state)
{
    (void)state;
    assert_int_equal(take_flock(0, READ), 0);
    assert_int_equal(take_flock(2, READ), 0);
    assert_int_equal(take_flock(0, WRITE), EWOULDBLOCK);
    assert_int_equal(take_flock(2, WRITE), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        MANAGER_TEST(test_random_ranges_agree_with_a_table_of_bytes),
        MANAGER_TEST(test_the_wait_that_closes_a_cycle_fails),
        MANAGER_TEST(test_flock_and_fcntl_ignore_each_other),
        MANAGER_TEST(test_one_of_two_readers_can_upgrade_its_flock),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
