/* Each thread repeats three steps: take an item, work on it, and emit it. Taking is serialised by
 * `taking`, and gives the item a ticket. A thread emits only when `emitted` equals its ticket, so items
 * leave in the order that they were taken, and only that thread touches `error`. A further thread is
 * started each time that more is left to take, up to the limit. */
#include "base/pipeline.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"

#include <stdint.h>

typedef struct {
    const Stages *stages;
    void *context;

    GMutex taking;
    size_t spare_threads;
    uint64_t taken;
    bool exhausted;

    GMutex lock;
    GCond changed;
    size_t threads;
    uint64_t emitted;
    int failed; /* atomic */
    GError *error;
} Pipeline;

static void serve(void *data);

static void clear_pipeline(void *data)
{
    Pipeline *pipeline = data;
    g_mutex_clear(&pipeline->taking);
    g_mutex_clear(&pipeline->lock);
    g_cond_clear(&pipeline->changed);
}

static Taken take(Pipeline *pipeline, void *worker, uint64_t *ticket, GError **error)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&pipeline->taking);
    if (pipeline->exhausted || g_atomic_int_get(&pipeline->failed))
        return TAKEN_NOTHING;
    Taken taken = pipeline->stages->take(worker, error);
    *ticket = pipeline->taken++;
    pipeline->exhausted = taken != TAKEN_MORE;
    if (taken == TAKEN_MORE && pipeline->spare_threads) {
        pipeline->spare_threads--;
        g_mutex_lock(&pipeline->lock);
        pipeline->threads++;
        g_mutex_unlock(&pipeline->lock);
        parallel_start(serve, g_atomic_rc_box_acquire(pipeline));
    }
    return taken;
}

static void emit_in_turn(Pipeline *pipeline, void *worker, uint64_t ticket, GError **cause)
{
    g_mutex_lock(&pipeline->lock);
    while (pipeline->emitted != ticket)
        g_cond_wait(&pipeline->changed, &pipeline->lock);
    g_mutex_unlock(&pipeline->lock);
    if (!pipeline->error && (*cause || !pipeline->stages->emit(worker, cause))) {
        pipeline->error = g_steal_pointer(cause);
        g_atomic_int_set(&pipeline->failed, true);
    }
    LOCK(pipeline);
    pipeline->emitted++;
    g_cond_broadcast(&pipeline->changed);
}

static void serve(void *data)
{
    Pipeline *pipeline = data;
    void *worker = pipeline->stages->open(pipeline->context);
    for (;;) {
        g_autoptr(GError) cause = NULL;
        uint64_t ticket = 0;
        if (take(pipeline, worker, &ticket, &cause) == TAKEN_NOTHING)
            break;
        if (!cause)
            pipeline->stages->work(worker, &cause);
        emit_in_turn(pipeline, worker, ticket, &cause);
    }
    pipeline->stages->close(worker);
    g_mutex_lock(&pipeline->lock);
    pipeline->threads--;
    g_cond_broadcast(&pipeline->changed);
    g_mutex_unlock(&pipeline->lock);
    g_atomic_rc_box_release_full(pipeline, clear_pipeline);
}

bool pipeline_run(const Stages *stages, void *context, size_t width, GError **error)
{
    g_assert(width > 0);
    Pipeline *pipeline = g_atomic_rc_box_new(Pipeline);
    *pipeline =
        (Pipeline){stages, context, .spare_threads = MIN(width, parallel_processors()) - 1, .threads = 1};
    serve(g_atomic_rc_box_acquire(pipeline));
    g_mutex_lock(&pipeline->lock);
    while (pipeline->threads)
        g_cond_wait(&pipeline->changed, &pipeline->lock);
    g_mutex_unlock(&pipeline->lock);
    bool ok = !pipeline->error || error_move(error, &pipeline->error);
    g_atomic_rc_box_release_full(pipeline, clear_pipeline);
    return ok;
}
