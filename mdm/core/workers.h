/* The manager's background work. Thread-safe.
 *
 * A worker is a thread that calls one function, its step, whenever the worker is due. Steps of one worker
 * never overlap. A worker becomes due in three ways:
 *
 *   - by its timer: each step returns how long to wait for the next one;
 *   - by worker_wake(), when there may be something to do;
 *   - by its queue, which is a set of keys that name what has changed, such as inode numbers.
 *
 * The queue is only in memory, and is bounded. In place of the keys that a restart or an overflow has lost,
 * the step is told to scan everything.
 *
 * Workers share a clock that a test can move forward. A step that keeps times of its own must read them from
 * workers_now_us(). */
#pragma once

#include "base/clock.h"

#include <glib.h>
#include <stdbool.h>

typedef struct Workers Workers;
typedef struct Worker Worker;

/* What a step returns if it has nothing to do until it is woken. */
#define WORKER_IDLE INT64_MAX

/* Returns the microseconds until the next step, or WORKER_IDLE. */
typedef int64_t (*WorkerStep)(void *context);

/* Any field may be 0, except that a worker which is given keys needs `batch_us`. */
typedef struct {
    /* A wake or a due key takes effect this long after it, and after the last step, so that one step handles
     * many. */
    int64_t batch_us;
    /* A key is due once it has not been queued again for `quiet_us`, or has waited for `max_wait_us`. */
    int64_t quiet_us, max_wait_us;
    /* The range of worker_backoff_us(). */
    int64_t min_retry_us, max_retry_us;
} Pacing;

Workers *workers_new(void);

/* The workers' monotonic clock. */
int64_t workers_now_us(Workers *workers);

/* The time of day, to judge by whether a file has been left alone for long enough. Never store it: while
 * workers_advance() runs, it is ahead by the time that the call has skipped. */
int64_t workers_wall_ns(Workers *workers);

/* For tests, one call at a time. Moves the clock forward, and returns once every step that falls due on the
 * way has run, in the order of their times. */
void workers_advance(Workers *workers, int64_t duration_us);

/* The worker lasts as long as the process. It can be woken and given keys at once, but takes its first step
 * `delay_us` after worker_start(), or sooner if it is woken. */
Worker *worker_new(Workers *workers, const char *name, Pacing pacing, WorkerStep step, void *context);
void worker_start(Worker *worker, int64_t delay_us);

/* Asks for a step that begins after this call. Does not wait. */
void worker_wake(Worker *worker);

/* Has such a step run at once, whatever the pacing, and waits for its end. Returns false if clock_now_us()
 * reaches the deadline first. */
bool worker_await_step(Worker *worker, int64_t deadline_us);

/* Queues keys. One that is not yet in the queue is due after `delay_us`, or after `quiet_us` if that is
 * longer. */
void worker_queue(Worker *worker, const uint64_t *keys, size_t count, int64_t delay_us);

/* Asks for a scan of everything. */
void worker_queue_scan(Worker *worker);

bool worker_is_queued(Worker *worker, uint64_t key);

/* Only the worker's own step may call the rest. */

/* Removes the keys that are due from the queue, and returns them as uint64_t in ascending order. Sets `*scan`
 * to whether everything must be scanned, as it must the first time. */
GArray *worker_take(Worker *worker, bool *scan);

/* Allows no step for this long after the present one, which bounds the share of time that costly work takes.
 */
void worker_rest(Worker *worker, int64_t duration_us);

/* Returns how long to wait before a retry, which doubles with each failure in a row. After a success it
 * returns WORKER_IDLE. */
int64_t worker_backoff_us(Worker *worker, bool failed);
