/* One mutex guards the clock and every worker. It is never held during a step, and no other lock is taken
 * under it, so a worker may be woken from anywhere. */
#include "mdm/core/workers.h"

#include "base/fault.h"
#include "base/locks.h"
#include "base/process.h"

#define NEVER INT64_MAX

enum {
    MAX_QUEUED_KEYS = 1 << 18
};

struct Workers {
    GMutex lock;
    GCond stepped;
    GPtrArray *started;   /* of Worker */
    int64_t skipped_us;   /* how far the clock is ahead of clock_now_us() */
    int64_t wall_lead_us; /* the part of that which the present workers_advance() has added */
};

typedef struct {
    uint64_t key; /* first, for g_int64_hash() */
    int64_t queued_us, due_us;
} QueuedKey;

struct Worker {
    Workers *workers;
    const char *name;
    Pacing pacing;
    WorkerStep step;
    void *context;
    GCond due_sooner;

    GHashTable *queue; /* a set of QueuedKey */
    bool scan_wanted;
    int64_t timer_us, woken_us; /* or NEVER */
    int64_t queue_due_us;       /* nothing in the queue is due before this */
    int64_t ended_us, rest_us;  /* of the last step */
    int64_t retry_us;

    /* Steps are numbered from 1. One is running while `begun` exceeds `ended`. */
    uint64_t begun, ended, awaited;
    int64_t step_due_us; /* when the running step fell due */
};

static int64_t now_us(const Workers *workers)
{
    return clock_now_us() + workers->skipped_us;
}

static int64_t add_time(int64_t time_us, int64_t duration_us)
{
    return duration_us >= NEVER - time_us ? NEVER : time_us + duration_us;
}

static bool is_running(const Worker *worker)
{
    return worker->begun > worker->ended;
}

/* When the earliest step that has not ended is due, or was. */
static int64_t due_us(const Worker *worker)
{
    if (is_running(worker))
        return worker->step_due_us;
    if (worker->awaited > worker->ended)
        return worker->ended_us;
    int64_t asked_us = MAX(MIN(worker->woken_us, worker->queue_due_us), worker->ended_us);
    int64_t wanted_us = MIN(worker->timer_us, add_time(asked_us, worker->pacing.batch_us));
    return MAX(wanted_us, add_time(worker->ended_us, worker->rest_us));
}

static void advance_for_test(void *workers, int64_t duration_us)
{
    workers_advance(workers, duration_us);
}

Workers *workers_new(void)
{
    Workers *workers = g_new(Workers, 1);
    *workers = (Workers){.started = g_ptr_array_new()};
    fault_serve("workers.advance", advance_for_test, workers);
    return workers;
}

int64_t workers_now_us(Workers *workers)
{
    LOCK(workers);
    return now_us(workers);
}

int64_t workers_wall_ns(Workers *workers)
{
    LOCK(workers);
    return clock_wall_ns() + workers->wall_lead_us * (SECOND_NS / SECOND_US);
}

static int64_t earliest_due_us(const Workers *workers)
{
    assert_locked(&workers->lock);
    int64_t earliest_us = NEVER;
    for (unsigned i = 0; i < workers->started->len; i++)
        earliest_us = MIN(earliest_us, due_us(workers->started->pdata[i]));
    return earliest_us;
}

void workers_advance(Workers *workers, int64_t duration_us)
{
    g_assert(duration_us >= 0);
    LOCK(workers);
    int64_t end_us = now_us(workers) + duration_us;
    for (int64_t reached_us = INT64_MIN; reached_us < end_us;) {
        reached_us = MIN(earliest_due_us(workers), end_us);
        int64_t skip_us = reached_us - now_us(workers);
        workers->skipped_us += MAX(skip_us, 0);
        workers->wall_lead_us += MAX(skip_us, 0);
        for (unsigned i = 0; i < workers->started->len; i++)
            g_cond_signal(&((Worker *)workers->started->pdata[i])->due_sooner);
        while (earliest_due_us(workers) <= reached_us)
            g_cond_wait(&workers->stepped, &workers->lock);
    }
    workers->wall_lead_us = 0;
}

Worker *worker_new(Workers *workers, const char *name, Pacing pacing, WorkerStep step, void *context)
{
    g_assert(pacing.quiet_us <= pacing.max_wait_us && pacing.min_retry_us <= pacing.max_retry_us);
    Worker *worker = g_new(Worker, 1);
    *worker = (Worker){.workers = workers,
                       .name = name,
                       .pacing = pacing,
                       .step = step,
                       .context = context,
                       .queue = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
                       .scan_wanted = true,
                       .woken_us = NEVER,
                       .queue_due_us = NEVER};
    return worker;
}

static void run_step(Worker *worker)
{
    Workers *workers = worker->workers;
    assert_locked(&workers->lock);
    worker->step_due_us = due_us(worker);
    worker->begun++;
    worker->woken_us = NEVER;
    worker->rest_us = 0;
    g_mutex_unlock(&workers->lock);
    int64_t delay_us = worker->step(worker->context);
    g_assert(delay_us >= 0);
    g_mutex_lock(&workers->lock);
    worker->ended++;
    worker->ended_us = now_us(workers);
    worker->timer_us = add_time(worker->ended_us, delay_us);
    g_cond_broadcast(&workers->stepped);
}

static void *run(void *context)
{
    Worker *worker = context;
    Workers *workers = worker->workers;
    g_mutex_lock(&workers->lock);
    for (;;) {
        int64_t next_us = due_us(worker);
        if (next_us <= now_us(workers))
            run_step(worker);
        else if (next_us == NEVER)
            g_cond_wait(&worker->due_sooner, &workers->lock);
        else
            g_cond_wait_until(&worker->due_sooner, &workers->lock, next_us - workers->skipped_us);
    }
    return NULL;
}

void worker_start(Worker *worker, int64_t delay_us)
{
    Workers *workers = worker->workers;
    g_mutex_lock(&workers->lock);
    g_assert(!g_ptr_array_find(workers->started, worker, NULL));
    g_ptr_array_add(workers->started, worker);
    worker->timer_us = add_time(now_us(workers), delay_us);
    g_mutex_unlock(&workers->lock);
    process_start_thread(worker->name, run, worker);
}

/* Moves one of the worker's times to `time_us`, if that is sooner. */
static void bring_forward(Worker *worker, int64_t *field, int64_t time_us)
{
    if (time_us >= *field)
        return;
    *field = time_us;
    g_cond_signal(&worker->due_sooner);
}

void worker_wake(Worker *worker)
{
    LOCK(worker->workers);
    bring_forward(worker, &worker->woken_us, now_us(worker->workers));
}

bool worker_await_step(Worker *worker, int64_t deadline_us)
{
    Workers *workers = worker->workers;
    LOCK(workers);
    uint64_t step = worker->awaited = worker->begun + 1;
    g_cond_signal(&worker->due_sooner);
    for (bool in_time = true; in_time && worker->ended < step;)
        in_time = g_cond_wait_until(&workers->stepped, &workers->lock, deadline_us);
    return worker->ended >= step;
}

static void want_scan(Worker *worker)
{
    worker->scan_wanted = true;
    bring_forward(worker, &worker->queue_due_us, now_us(worker->workers));
}

void worker_queue(Worker *worker, const uint64_t *keys, size_t count, int64_t delay_us)
{
    const Pacing *pacing = &worker->pacing;
    g_assert(pacing->batch_us > 0);
    LOCK(worker->workers);
    int64_t time_us = now_us(worker->workers);
    for (size_t i = 0; i < count; i++) {
        QueuedKey *queued = g_hash_table_lookup(worker->queue, &keys[i]);
        if (queued) {
            queued->due_us = MIN(time_us + pacing->quiet_us, queued->queued_us + pacing->max_wait_us);
        } else if (g_hash_table_size(worker->queue) < MAX_QUEUED_KEYS) {
            queued = g_new(QueuedKey, 1);
            *queued = (QueuedKey){keys[i], time_us, time_us + MAX(delay_us, pacing->quiet_us)};
            g_hash_table_add(worker->queue, queued);
        } else {
            want_scan(worker);
            continue;
        }
        bring_forward(worker, &worker->queue_due_us, queued->due_us);
    }
}

void worker_queue_scan(Worker *worker)
{
    g_assert(worker->pacing.batch_us > 0);
    LOCK(worker->workers);
    want_scan(worker);
}

bool worker_is_queued(Worker *worker, uint64_t key)
{
    LOCK(worker->workers);
    return g_hash_table_contains(worker->queue, &key);
}

static int compare_keys(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) - (*(const uint64_t *)a < *(const uint64_t *)b);
}

GArray *worker_take(Worker *worker, bool *scan)
{
    GArray *keys = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    g_mutex_lock(&worker->workers->lock);
    g_assert(is_running(worker));
    int64_t time_us = now_us(worker->workers);
    worker->queue_due_us = NEVER;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, worker->queue);
    for (const QueuedKey *queued = NULL; g_hash_table_iter_next(&iterator, (void **)&queued, NULL);) {
        if (queued->due_us > time_us) {
            worker->queue_due_us = MIN(worker->queue_due_us, queued->due_us);
            continue;
        }
        g_array_append_vals(keys, &queued->key, 1);
        g_hash_table_iter_remove(&iterator);
    }
    *scan = worker->scan_wanted;
    worker->scan_wanted = false;
    g_mutex_unlock(&worker->workers->lock);
    g_array_sort(keys, compare_keys);
    return keys;
}

void worker_rest(Worker *worker, int64_t duration_us)
{
    LOCK(worker->workers);
    g_assert(is_running(worker));
    worker->rest_us = duration_us;
}

int64_t worker_backoff_us(Worker *worker, bool failed)
{
    const Pacing *pacing = &worker->pacing;
    g_assert(pacing->min_retry_us > 0);
    worker->retry_us = failed ? CLAMP(worker->retry_us * 2, pacing->min_retry_us, pacing->max_retry_us) : 0;
    return failed ? worker->retry_us : WORKER_IDLE;
}
