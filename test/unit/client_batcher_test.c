/* What the batcher sends, in which batches, and what it sends again after a failure or a crash. */
#include "client/session/failures.h"
#include "test/unit/client_support.h"

enum {
    HOME = 10
};

static uint64_t delegate_one(void)
{
    return batcher_delegate(session->batcher, unlink_op(HOME, "a", false), NULL, NULL);
}

static uint64_t post_one(void)
{
    return batcher_post(session->batcher, NEW_OP(CLOSE, Close, close, .handle = 1));
}

/* Returns the errno value of the call. */
static int call_one(void)
{
    g_autoptr(GError) error = NULL;
    return batcher_call(session->batcher, unlink_op(HOME, "a", false), false, arena, &error)
               ? 0
               : error_code(error);
}

static void test_a_call_takes_what_was_queued_before_it(void **state)
{
    (void)state;
    delegate_one();
    post_one();
    assert_int_equal(batcher_unsent(session->batcher).count, 2);
    assert_int_equal(call_one(), 0);
    assert_string_equal(fake.received->str, "[1 2 3]");
    assert_int_equal(batcher_unsent(session->batcher).count, 0);
    assert_int_equal(batcher_unsent(session->batcher).bytes, 0);
}

static void test_batches_keep_the_order_and_the_size(void **state)
{
    (void)state;
    for (int i = 0; i < 2 * BATCH_SIZE + 1; i++)
        delegate_one();
    assert_string_equal(send_all(), "[1 2 3 4][5 6 7 8][9]");
}

static void test_a_sync_asks_for_the_disk(void **state)
{
    (void)state;
    delegate_one();
    assert_true(batcher_sync(session->batcher, NULL));
    assert_string_equal(fake.received->str, "[1 2]!");
}

static void test_an_unanswered_batch_is_sent_again_as_it_was(void **state)
{
    (void)state;
    fake.calls_to_lose = 2;
    delegate_one();
    assert_int_equal(call_one(), 0);
    assert_string_equal(fake.received->str, "[1 2][1 2][1 2]");
    assert_true(batcher_check(session->batcher, NULL));
}

static void test_a_call_that_meets_a_recall_is_made_again_under_a_new_number(void **state)
{
    (void)state;
    fake.codes[0] = fake.codes[1] = EINPROGRESS;
    fake.codes[2] = ENOENT;
    assert_int_equal(call_one(), ENOENT);
    assert_string_equal(fake.received->str, "[1][2][3]");
}

static void test_a_refusal_fails_a_call_but_keeps_what_was_acknowledged(void **state)
{
    (void)state;
    fake.calls_to_refuse = 1;
    delegate_one();
    assert_int_equal(call_one(), EACCES);
    assert_string_equal(send_all(), "[1 2][1]");
}

static void test_only_what_has_not_been_sent_can_be_cancelled(void **state)
{
    (void)state;
    uint64_t first = post_one();
    assert_true(batcher_cancel(session->batcher, post_one()));
    post_one();
    assert_string_equal(send_all(), "[1 3]");
    assert_false(batcher_cancel(session->batcher, first));
}

static void test_a_late_failure_is_kept_for_the_next_sync(void **state)
{
    (void)state;
    fake.codes[0] = ESTALE;
    delegate_one();
    send_all();
    assert_int_equal(failures_take(session->failures, HOME + 1), 0);
    assert_int_equal(failures_take(session->failures, HOME), EIO);

    fake.lost_changes = true;
    assert_int_equal(call_one(), 0);
    assert_int_equal(failures_take(session->failures, HOME + 1), EIO);
}

static void test_a_crash_replays_the_changes_that_the_manager_lacks(void **state)
{
    delegate_one();
    delegate_one();
    post_one();
    uint64_t last = delegate_one();
    fake.committed_seq = 1;
    open_session(*state);
    assert_true(g_str_has_prefix(fake.received->str, "[2 4]"));
    assert_false(journal_has_records(*state));
    /* The crashed session's last batch may be longer than its journal, and still on its way. */
    assert_true(post_one() > last + 65536);
}

static void test_the_journal_is_empty_once_all_is_answered(void **state)
{
    delegate_one();
    assert_true(journal_has_records(*state));
    assert_true(batcher_finish(session->batcher, HOUR_US, NULL));
    assert_false(journal_has_records(*state));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SESSION_TEST(test_a_call_takes_what_was_queued_before_it),
        SESSION_TEST(test_batches_keep_the_order_and_the_size),
        SESSION_TEST(test_a_sync_asks_for_the_disk),
        SESSION_TEST(test_an_unanswered_batch_is_sent_again_as_it_was),
        SESSION_TEST(test_a_call_that_meets_a_recall_is_made_again_under_a_new_number),
        SESSION_TEST(test_a_refusal_fails_a_call_but_keeps_what_was_acknowledged),
        SESSION_TEST(test_only_what_has_not_been_sent_can_be_cancelled),
        SESSION_TEST(test_a_late_failure_is_kept_for_the_next_sync),
        SESSION_TEST(test_a_crash_replays_the_changes_that_the_manager_lacks),
        SESSION_TEST(test_the_journal_is_empty_once_all_is_answered),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
