#include "base/parallel.h"

#include <glib.h>
#include <sched.h>

enum {
    MAX_IDLE_THREADS = 16
};

typedef struct {
    void (*run)(void *item);
    void *item;
} Job;

typedef struct {
    void (*run)(void *item);
    char *items;
    size_t count, size, next, workers;
    GMutex lock;
    GCond finished;
} Loop;

static void run_job(void *data, void *unused G_GNUC_UNUSED)
{
    g_autofree Job *job = data;
    job->run(job->item);
}

static void *make_pool(void *unused)
{
    g_thread_pool_set_max_unused_threads(MAX_IDLE_THREADS);
    return g_thread_pool_new(run_job, unused, -1, FALSE, NULL);
}

void parallel_start(void (*run)(void *item), void *item)
{
    static GOnce pool = G_ONCE_INIT;
    g_thread_pool_push(g_once(&pool, make_pool, NULL), g_memdup2(&(Job){run, item}, sizeof(Job)), NULL);
}

static void clear_loop(void *data)
{
    Loop *loop = data;
    g_mutex_clear(&loop->lock);
    g_cond_clear(&loop->finished);
}

static void run_items(void *data)
{
    Loop *loop = data;
    g_mutex_lock(&loop->lock);
    while (loop->next < loop->count) {
        void *item = loop->items + loop->size * loop->next++;
        g_mutex_unlock(&loop->lock);
        loop->run(item);
        g_mutex_lock(&loop->lock);
    }
    loop->workers--;
    g_cond_signal(&loop->finished);
    g_mutex_unlock(&loop->lock);
    g_atomic_rc_box_release_full(loop, clear_loop);
}

void parallel_each(void (*run)(void *item), void *items, size_t count, size_t size, size_t width)
{
    g_assert(width > 0 || count == 0);
    size_t workers = CLAMP(count, 1, width);
    Loop *loop = g_atomic_rc_box_new(Loop);
    *loop = (Loop){.run = run, .items = items, .count = count, .size = size, .workers = workers};
    for (size_t i = 1; i < workers; i++)
        parallel_start(run_items, g_atomic_rc_box_acquire(loop));
    run_items(g_atomic_rc_box_acquire(loop));
    g_mutex_lock(&loop->lock);
    while (loop->workers)
        g_cond_wait(&loop->finished, &loop->lock);
    g_mutex_unlock(&loop->lock);
    g_atomic_rc_box_release_full(loop, clear_loop);
}

size_t parallel_processors(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof(allowed), &allowed) == 0 ? (size_t)CPU_COUNT(&allowed)
                                                                : g_get_num_processors();
}
