#include "mdm/core/tasks.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/text.h"
#include "mdm/catalog/inodes.h"
#include "mdm/core/manager.h"

#define PROGRESS_INTERVAL_US (200 * MILLISECOND_US)

enum {
    USUAL_WIDTH = 6,
    MAX_MESSAGES = 100
};

typedef struct {
    TaskFunction run;
    void *task;
    uint64_t units, bytes;
} Step;

struct Tasks {
    RpcCall *call;
    GArray *steps;
    GMutex lock;
    GCond finished;
    Atlas__Progress progress;
    GPtrArray *failures, *notes; /* not yet sent */
    GHashTable *said;
    GPtrArray *tallies;
    int width;
    unsigned failure_count, note_count, running;
    bool cancelled;
};

Tasks *tasks_new(RpcCall *call)
{
    Tasks *tasks = g_new(Tasks, 1);
    *tasks = (Tasks){.call = call,
                     .steps = g_array_new(FALSE, FALSE, sizeof(Step)),
                     .progress = ATLAS__PROGRESS__INIT,
                     .failures = g_ptr_array_new_with_free_func(g_free),
                     .notes = g_ptr_array_new_with_free_func(g_free),
                     .said = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
                     .tallies = g_ptr_array_new_with_free_func(g_free)};
    return tasks;
}

void tasks_free(Tasks *tasks)
{
    g_array_unref(tasks->steps);
    g_ptr_array_unref(tasks->failures);
    g_ptr_array_unref(tasks->notes);
    g_hash_table_unref(tasks->said);
    g_ptr_array_unref(tasks->tallies);
    g_free(tasks);
}

void tasks_add(Tasks *tasks, TaskFunction run, void *task, uint64_t units, uint64_t bytes)
{
    Step step = {run, task, units, bytes};
    g_array_append_val(tasks->steps, step);
    tasks_expect(tasks, units, bytes);
}

void tasks_expect(Tasks *tasks, uint64_t units, uint64_t bytes)
{
    tasks->progress.total += units;
    tasks->progress.total_bytes += bytes;
}

void tasks_set_width(Tasks *tasks, int width)
{
    tasks->width = width;
}

static G_GNUC_PRINTF(3, 0) void say(Tasks *tasks, bool failure, const char *format, va_list args)
{
    g_autofree char *text = g_strdup_vprintf(format, args);
    LOCK(tasks);
    if (g_hash_table_contains(tasks->said, text) ||
        (failure ? tasks->failure_count++ : tasks->note_count++) >= MAX_MESSAGES)
        return;
    g_ptr_array_add(failure ? tasks->failures : tasks->notes, text_printable(text));
    g_hash_table_add(tasks->said, g_steal_pointer(&text));
}

void tasks_complain(Tasks *tasks, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    say(tasks, true, format, args);
    va_end(args);
}

void tasks_fail(Tasks *tasks, const char *path, const GError *cause)
{
    tasks_complain(tasks, "%s: %s", path, cause->message);
}

void tasks_note(Tasks *tasks, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    say(tasks, false, format, args);
    va_end(args);
}

void tasks_tally(Tasks *tasks, const char *name, uint64_t count)
{
    LOCK(tasks);
    unsigned i = 0;
    while (i < tasks->tallies->len && !g_str_equal(((Atlas__Tally *)tasks->tallies->pdata[i])->name, name))
        i++;
    if (i == tasks->tallies->len)
        g_ptr_array_add(tasks->tallies, g_memdup2(&(Atlas__Tally)ATLAS__TALLY__INIT, sizeof(Atlas__Tally)));
    Atlas__Tally *tally = tasks->tallies->pdata[i];
    tally->name = (char *)name;
    tally->count += count;
}

bool tasks_count(Tasks *tasks, uint64_t units, int64_t bytes)
{
    LOCK(tasks);
    tasks->progress.done += units;
    tasks->progress.done_bytes += (uint64_t)bytes;
    return !tasks->cancelled;
}

bool tasks_have_failed(Tasks *tasks)
{
    LOCK(tasks);
    return tasks->failure_count;
}

char *tasks_path(Tasks *tasks, uint64_t ino)
{
    Catalog *catalog = ((Manager *)tasks->call->context)->catalog;
    Store *store = catalog_begin_read(catalog);
    char *path = inode_path(store, ino);
    catalog_end_read(catalog, store, NULL);
    return path;
}

bool tasks_report(Tasks *tasks, GError **error)
{
    g_mutex_lock(&tasks->lock);
    Atlas__Progress progress = tasks->progress;
    g_autoptr(GPtrArray) failures = tasks->failures;
    g_autoptr(GPtrArray) notes = tasks->notes;
    tasks->failures = g_ptr_array_new_with_free_func(g_free);
    tasks->notes = g_ptr_array_new_with_free_func(g_free);
    g_mutex_unlock(&tasks->lock);
    progress.failures = (char **)failures->pdata;
    progress.n_failures = failures->len;
    progress.notes = (char **)notes->pdata;
    progress.n_notes = notes->len;
    return rpc_send(tasks->call, &progress, error);
}

static void run_step(void *data, void *context)
{
    const Step *step = data;
    Tasks *tasks = context;
    g_mutex_lock(&tasks->lock);
    bool cancelled = tasks->cancelled;
    g_mutex_unlock(&tasks->lock);
    if (!cancelled)
        step->run(tasks, step->task, tasks->call->context);
    LOCK(tasks);
    tasks->progress.done += step->units;
    tasks->progress.done_bytes += step->bytes;
    if (!--tasks->running)
        g_cond_signal(&tasks->finished);
}

static bool wait_for_steps(Tasks *tasks)
{
    LOCK(tasks);
    if (tasks->running)
        g_cond_wait_until(&tasks->finished, &tasks->lock, clock_now_us() + PROGRESS_INTERVAL_US);
    return !tasks->running;
}

bool tasks_run(Tasks *tasks, GError **error)
{
    GThreadPool *pool =
        g_thread_pool_new(run_step, tasks, tasks->width ? tasks->width : USUAL_WIDTH, FALSE, NULL);
    tasks->running = tasks->steps->len;
    for (unsigned i = 0; i < tasks->steps->len; i++)
        g_thread_pool_push(pool, &g_array_index(tasks->steps, Step, i), NULL);
    bool heard = true;
    while (heard && !wait_for_steps(tasks))
        heard = tasks_report(tasks, error);
    g_mutex_lock(&tasks->lock);
    tasks->cancelled = !heard;
    g_mutex_unlock(&tasks->lock);
    g_thread_pool_free(pool, FALSE, TRUE);
    g_array_set_size(tasks->steps, 0);
    return heard;
}

bool tasks_finish(Tasks *tasks, const char *thing, const char *outcome, GError **error)
{
    unsigned count = tasks->failure_count;
    tasks->progress.tallies = (Atlas__Tally **)tasks->tallies->pdata;
    tasks->progress.n_tallies = tasks->tallies->len;
    return tasks_report(tasks, error) &&
           (!count || fail(error, EIO, "%u %s%s %s", count, thing, count == 1 ? "" : "s", outcome));
}
