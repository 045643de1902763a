/* Workers and events, on a clock that each test moves. Periods are hours long, so the real time that passes
 * meanwhile decides nothing. */
#include "mdm/core/events.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define HOURS(count) ((int64_t)((count)*3600.0) * SECOND_US)

/* A worker that does what these fields say, and records what it was given. */
typedef struct {
    Workers *workers;
    Worker *worker;
    int64_t delay_us, rest_us;
    unsigned failures, wakes; /* still to come */
    GAsyncQueue *entered, *release;

    unsigned steps, scans;
    GString *keys;
    int64_t wall_ns;
} Probe;

static int64_t step(void *context)
{
    Probe *probe = context;
    Worker *worker = probe->worker;
    if (probe->entered) {
        g_async_queue_push(probe->entered, probe);
        g_async_queue_pop(probe->release);
    }
    bool scan = false;
    g_autoptr(GArray) keys = worker_take(worker, &scan);
    for (unsigned i = 0; i < keys->len && i < 8; i++)
        g_string_append_printf(probe->keys, "%d ", (int)g_array_index(keys, uint64_t, i));
    probe->steps++;
    probe->scans += scan;
    probe->wall_ns = workers_wall_ns(probe->workers);
    worker_rest(worker, probe->rest_us);
    if (probe->wakes) {
        probe->wakes--;
        worker_wake(worker);
    }
    bool failed = probe->failures;
    probe->failures -= failed;
    int64_t retry_us = worker_backoff_us(worker, failed);
    return MIN(retry_us, probe->delay_us);
}

static Probe *probe_new(Workers *workers, Pacing pacing, int64_t delay_us)
{
    Probe *probe = g_new(Probe, 1);
    *probe = (Probe){.workers = workers, .delay_us = delay_us, .keys = g_string_new("")};
    pacing.min_retry_us = HOURS(1);
    pacing.max_retry_us = HOURS(4);
    probe->worker = worker_new(workers, "probe", pacing, step, probe);
    return probe;
}

/* One that has taken its first step. */
static Probe *probe_start(Workers *workers, Pacing pacing, int64_t delay_us)
{
    Probe *probe = probe_new(workers, pacing, delay_us);
    worker_start(probe->worker, 0);
    workers_advance(workers, 0);
    assert_int_equal(probe->steps, 1);
    assert_int_equal(probe->scans, 1);
    return probe;
}

static unsigned steps_after(Probe *probe, double hours)
{
    workers_advance(probe->workers, HOURS(hours));
    return probe->steps;
}

static const char *keys_after(Probe *probe, double hours)
{
    g_string_truncate(probe->keys, 0);
    workers_advance(probe->workers, HOURS(hours));
    return probe->keys->str;
}

static void a_timer_runs_every_step_that_falls_due(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_new(workers_new(), (Pacing){0}, HOURS(1));
    assert_int_equal(steps_after(probe, 9), 0);
    worker_start(probe->worker, HOURS(2));
    assert_int_equal(steps_after(probe, 1.5), 0);
    assert_int_equal(steps_after(probe, 1), 1);
    assert_int_equal(steps_after(probe, 10), 11);
    assert_int_equal(probe->scans, 1);
}

static void wakes_are_batched(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_start(workers_new(), (Pacing){.batch_us = HOURS(1)}, WORKER_IDLE);
    assert_int_equal(steps_after(probe, 100), 1);
    worker_wake(probe->worker);
    assert_int_equal(steps_after(probe, 0.75), 1);
    worker_wake(probe->worker);
    assert_int_equal(steps_after(probe, 0.5), 2);
    assert_int_equal(steps_after(probe, 100), 2);
}

static void a_wake_during_a_step_is_not_lost(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_start(workers_new(), (Pacing){0}, WORKER_IDLE);
    probe->wakes = 2;
    worker_wake(probe->worker);
    assert_int_equal(steps_after(probe, 1), 4);
}

static void a_rest_holds_back_all_but_a_waiter(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_new(workers_new(), (Pacing){0}, HOURS(1));
    probe->rest_us = HOURS(5);
    worker_start(probe->worker, 0);
    assert_int_equal(steps_after(probe, 2), 1);
    worker_wake(probe->worker);
    assert_int_equal(steps_after(probe, 2), 1);
    assert_int_equal(steps_after(probe, 2), 2);
    assert_true(worker_await_step(probe->worker, clock_now_us() + HOURS(1)));
    assert_int_equal(probe->steps, 3);
}

static void a_waiter_is_not_answered_by_a_step_that_had_begun(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_new(workers_new(), (Pacing){0}, WORKER_IDLE);
    probe->entered = g_async_queue_new();
    probe->release = g_async_queue_new();
    worker_start(probe->worker, 0);
    g_async_queue_pop(probe->entered);
    assert_false(worker_await_step(probe->worker, clock_now_us()));
    g_async_queue_push(probe->release, probe);
    g_async_queue_push(probe->release, probe);
    assert_int_equal(steps_after(probe, 1), 2);
}

static void retries_back_off_until_a_success(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_start(workers_new(), (Pacing){0}, WORKER_IDLE);
    probe->failures = 4;
    worker_wake(probe->worker);
    /* The retries come after 1, 3, 7 and 11 hours. */
    static const unsigned expected[] = {3, 3, 4, 4, 4, 4, 5, 5, 5, 5, 6, 6};
    assert_int_equal(steps_after(probe, 0.5), 2);
    for (size_t i = 0; i < G_N_ELEMENTS(expected); i++)
        assert_int_equal(steps_after(probe, 1), expected[i]);
    assert_int_equal(steps_after(probe, 100), 6);
    probe->failures = 1;
    worker_wake(probe->worker);
    assert_int_equal(steps_after(probe, 1.5), 8);
}

static void a_key_waits_until_it_is_quiet_but_not_for_ever(void **state G_GNUC_UNUSED)
{
    Pacing pacing = {.batch_us = 1, .quiet_us = HOURS(2), .max_wait_us = HOURS(5)};
    Probe *probe = probe_start(workers_new(), pacing, WORKER_IDLE);
    worker_queue(probe->worker, (uint64_t[]){9, 7, 3, 9}, 4, 0);
    worker_queue(probe->worker, (uint64_t[]){1}, 1, HOURS(8));
    static const char *const expected[] = {"", "3 9 ", "", "7 "};
    for (size_t i = 0; i < G_N_ELEMENTS(expected); i++) {
        assert_true(worker_is_queued(probe->worker, 7));
        worker_queue(probe->worker, (uint64_t[]){7}, 1, 0);
        assert_string_equal(keys_after(probe, 1.5), expected[i]);
    }
    assert_false(worker_is_queued(probe->worker, 7));
    assert_string_equal(keys_after(probe, 3), "1 ");
    assert_int_equal(probe->scans, 1);
}

static void a_full_queue_asks_for_a_scan(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_start(workers_new(), (Pacing){.batch_us = HOURS(1)}, WORKER_IDLE);
    for (uint64_t key = 0; key < 300000; key++)
        worker_queue(probe->worker, &key, 1, 0);
    assert_int_equal(steps_after(probe, 100), 2);
    assert_int_equal(probe->scans, 2);
}

static void events_reach_their_subscribers_only(void **state G_GNUC_UNUSED)
{
    Workers *workers = workers_new();
    static Events *volatile events; /* it lasts as long as the process */
    events = events_new();
    Probe *one = probe_start(workers, (Pacing){.batch_us = HOURS(1)}, WORKER_IDLE);
    Probe *both = probe_start(workers, (Pacing){.batch_us = HOURS(1)}, WORKER_IDLE);
    events_subscribe(events, EVENT_DIRECTORIES, one->worker);
    events_subscribe(events, EVENT_DIRECTORIES | EVENT_FILES, both->worker);
    events_publish(events, EVENT_DIRECTORIES, (uint64_t[]){5}, 1);
    events_publish(events, EVENT_FILES, (uint64_t[]){4}, 1);
    events_publish(events, EVENT_REPLICAS, (uint64_t[]){6}, 1);
    events_publish_all(events, EVENT_FILES);
    assert_string_equal(keys_after(one, 2), "5 ");
    assert_string_equal(both->keys->str, "4 5 ");
    assert_int_equal(one->scans, 1);
    assert_int_equal(both->scans, 2);
}

static void the_time_of_day_leads_only_while_the_clock_is_moved(void **state G_GNUC_UNUSED)
{
    Probe *probe = probe_start(workers_new(), (Pacing){0}, HOURS(48));
    assert_int_equal(steps_after(probe, 49), 2);
    assert_true(probe->wall_ns > clock_wall_ns() + DAY_NS);
    assert_true(workers_wall_ns(probe->workers) < clock_wall_ns() + DAY_NS);
    assert_true(workers_now_us(probe->workers) > clock_now_us() + HOURS(48));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_timer_runs_every_step_that_falls_due),
        cmocka_unit_test(wakes_are_batched),
        cmocka_unit_test(a_wake_during_a_step_is_not_lost),
        cmocka_unit_test(a_rest_holds_back_all_but_a_waiter),
        cmocka_unit_test(a_waiter_is_not_answered_by_a_step_that_had_begun),
        cmocka_unit_test(retries_back_off_until_a_success),
        cmocka_unit_test(a_key_waits_until_it_is_quiet_but_not_for_ever),
        cmocka_unit_test(a_full_queue_asks_for_a_scan),
        cmocka_unit_test(events_reach_their_subscribers_only),
        cmocka_unit_test(the_time_of_day_leads_only_while_the_clock_is_moved),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
