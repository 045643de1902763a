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
} Crew;

static void run_job(void *data, void *unused)
{
    (void)unused;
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

static void clear_crew(void *data)
{
    Crew *crew = data;
    g_mutex_clear(&crew->lock);
    g_cond_clear(&crew->finished);
}

static void work(void *data)
{
    Crew *crew = data;
    g_mutex_lock(&crew->lock);
    while (crew->next < crew->count) {
        void *item = crew->items + crew->size * crew->next++;
        g_mutex_unlock(&crew->lock);
        crew->run(item);
        g_mutex_lock(&crew->lock);
    }
    crew->workers--;
    g_cond_signal(&crew->finished);
    g_mutex_unlock(&crew->lock);
    g_atomic_rc_box_release_full(crew, clear_crew);
}

void parallel_each(void (*run)(void *item), void *items, size_t count, size_t size, size_t width)
{
    size_t workers = CLAMP(count, 1, width);
    Crew *crew = g_atomic_rc_box_new(Crew);
    *crew = (Crew){.run = run, .items = items, .count = count, .size = size, .workers = workers};
    for (size_t i = 1; i < workers; i++)
        parallel_start(work, g_atomic_rc_box_acquire(crew));
    work(g_atomic_rc_box_acquire(crew));
    g_mutex_lock(&crew->lock);
    while (crew->workers)
        g_cond_wait(&crew->finished, &crew->lock);
    g_mutex_unlock(&crew->lock);
    g_atomic_rc_box_release_full(crew, clear_crew);
}

size_t parallel_processors(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof(allowed), &allowed) == 0 ? (size_t)CPU_COUNT(&allowed)
                                                                : g_get_num_processors();
}
