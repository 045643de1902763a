#include "client/session/batcher.h"
#include "client/session/failures.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static int make(void **state)
{
    *state = failures_new();
    return 0;
}

static int destroy(void **state)
{
    failures_free(*state);
    return 0;
}

static void test_none_is_missed_past_the_limit(void **state)
{
    const uint64_t first = 1000;
    const uint64_t end = first + (uint64_t)3 * MAX_FAILURES;
    for (uint64_t ino = first; ino < end; ino++)
        failures_note(*state, ino, ENOSPC);
    for (uint64_t ino = first; ino < end; ino++) {
        assert_int_not_equal(failures_take(*state, ino), 0);
        assert_int_equal(failures_take(*state, ino), 0);
    }
    assert_int_equal(failures_take(*state, first - 1), 0);
    assert_int_equal(failures_take(*state, end), 0);
}

static void test_one_that_names_no_inode_fails_the_next_sync(void **state)
{
    failures_note(*state, 0, EIO);
    assert_int_equal(failures_take(*state, 7), EIO);
    assert_int_equal(failures_take(*state, 7), 0);
    assert_int_equal(failures_count_unnamed(*state), 1);
}

static void test_a_rename_blames_both_directories(void **state)
{
    Atlas__Rename rename = ATLAS__RENAME__INIT;
    rename.dir = 5;
    rename.new_dir = 6;
    failures_note_op(*state, &OP(RENAME, rename, &rename));
    assert_int_equal(failures_take(*state, 4), 0);
    assert_int_equal(failures_take(*state, 5), EIO);
    assert_int_equal(failures_take(*state, 6), EIO);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(test_none_is_missed_past_the_limit, make, destroy),
        cmocka_unit_test_setup_teardown(test_one_that_names_no_inode_fails_the_next_sync, make, destroy),
        cmocka_unit_test_setup_teardown(test_a_rename_blames_both_directories, make, destroy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
