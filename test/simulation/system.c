/* The threads, locks, clocks and random numbers of GLib and the C library, on the scheduler. A call that can
 * block must be here before the manager or the client may use it, or it would block every thread. */
#include "test/simulation/run.h"
#include "test/simulation/scheduler.h"
#include "test/simulation/wrap.h"

#include <signal.h>
#include <sys/types.h>

/* The start of 2030. */
#define WALL_OFFSET_US (1893456000 * SECOND_US)

WRAP(gint64, g_get_monotonic_time, void)
{
    return scheduler_tick_us();
}

WRAP(int, clock_gettime, clockid_t clock, struct timespec *time)
{
    *time = timespec_from_ns((scheduler_tick_us() + (clock == CLOCK_REALTIME ? WALL_OFFSET_US : 0)) * 1000);
    return 0;
}

WRAP(void, g_usleep, gulong duration_us)
{
    scheduler_sleep((int64_t)duration_us);
}

WRAP(ssize_t, getrandom, void *buffer, size_t size, unsigned flags)
{
    (void)flags;
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)buffer)[i] = (uint8_t)choose(UINT8_MAX + 1);
    return (ssize_t)size;
}

/* Nobody sends a simulated process a signal. */
WRAP(int, sigwait, const sigset_t *signals, int *received)
{
    (void)received;
    for (;;)
        scheduler_wait(signals, NEVER);
}

/* A lock holds its owner. All simulated processes share the program's static locks, so one whose owner was
 * killed is free. */
static bool is_held(const void *owner)
{
    return owner && !scheduler_has_ended(owner);
}

WRAP(void, g_mutex_init, GMutex *mutex)
{
    mutex->p = NULL;
}

WRAP(void, g_mutex_clear, GMutex *mutex)
{
    g_assert(!is_held(mutex->p));
}

WRAP(gboolean, g_mutex_trylock, GMutex *mutex)
{
    if (is_held(mutex->p))
        return FALSE;
    mutex->p = scheduler_thread();
    return TRUE;
}

/* Nothing wakes those who wait for a static lock when its owner is killed, so they look again. */
static void await_unlock(const void *lock)
{
    scheduler_wait(lock, scheduler_now_us() + SECOND_US);
}

WRAP(void, g_mutex_lock, GMutex *mutex)
{
    g_assert(mutex->p != scheduler_thread());
    scheduler_preempt();
    while (!__wrap_g_mutex_trylock(mutex))
        await_unlock(mutex);
}

static void unlock(GMutex *mutex)
{
    g_assert(mutex->p == scheduler_thread());
    mutex->p = NULL;
    scheduler_wake(mutex);
}

WRAP(void, g_mutex_unlock, GMutex *mutex)
{
    unlock(mutex);
    scheduler_preempt();
}

WRAP(gboolean, g_cond_wait_until, GCond *cond, GMutex *mutex, gint64 deadline_us)
{
    unlock(mutex);
    bool signalled = scheduler_wait(cond, deadline_us);
    __wrap_g_mutex_lock(mutex);
    return signalled;
}

WRAP(void, g_cond_wait, GCond *cond, GMutex *mutex)
{
    __wrap_g_cond_wait_until(cond, mutex, NEVER);
}

WRAP(void, g_cond_signal, GCond *cond)
{
    scheduler_wake_one(cond);
}

WRAP(void, g_cond_broadcast, GCond *cond)
{
    scheduler_wake(cond);
}

WRAP(GThread *, g_thread_new, const char *name, GThreadFunc run, void *context)
{
    (void)name;
    return (GThread *)scheduler_spawn(scheduler_process(), run, context);
}

WRAP(GThread *, g_thread_self, void)
{
    return (GThread *)scheduler_thread();
}

WRAP(void *, g_thread_join, GThread *thread)
{
    return scheduler_join((Thread *)thread);
}

WRAP(void, g_thread_unref, GThread *thread)
{
    (void)thread;
}

/* Each job of a pool gets a thread at once, in the process that pushes it. */
typedef struct {
    GThreadPool base;
    GPtrArray *threads;
} Pool;

typedef struct {
    GThreadPool *pool;
    void *item;
} Job;

WRAP(GThreadPool *, g_thread_pool_new, GFunc run, void *context, int most, gboolean exclusive, GError **error)
{
    (void)most;
    (void)error;
    return g_memdup2(&(Pool){{run, context, exclusive}, g_ptr_array_new()}, sizeof(Pool));
}

static void *run_job(void *context)
{
    g_autofree Job *job = context;
    job->pool->func(job->item, job->pool->user_data);
    return NULL;
}

WRAP(gboolean, g_thread_pool_push, GThreadPool *pool, void *item, GError **error)
{
    (void)error;
    g_ptr_array_add(((Pool *)pool)->threads, scheduler_spawn(scheduler_process(), run_job,
                                                             g_memdup2(&(Job){pool, item}, sizeof(Job))));
    return TRUE;
}

WRAP(void, g_thread_pool_free, GThreadPool *pool, gboolean at_once, gboolean wait)
{
    g_assert(!at_once && wait);
    g_autoptr(GPtrArray) threads = ((Pool *)pool)->threads;
    for (unsigned i = 0; i < threads->len; i++)
        scheduler_join(threads->pdata[i]);
    g_free(pool);
}
