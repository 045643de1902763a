/* Runs a job's tasks on a site. A slice is a byte range of the job's input. Its task processes every line
 * that starts in that range, even one that ends beyond it. The runner finds the first and the last of
 * those lines, which may lie on other sites, and pipes the bytes between them through atlas-task.
 *
 * A call takes one of the site's slots, and runs its tasks one after another. A task's failure is reported
 * in its outcome and does not end the call. While a call waits, it sends empty replies, since a failure to
 * send is the only way to learn that the manager has gone. */
#include "site/runner.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/locks.h"
#include "geo/apps/app.h"
#include "site/child.h"

#define TICK_US (250 * MILLISECOND_US)
#define FIRST_PROBE_BYTES (4 * KIB)
#define LAST_PROBE_BYTES (4 * MIB)
#define PIECE_BYTES MIB

struct Runner {
    SiteAccess *site_access;
    RunnerOptions options;
    Registry *registry;
    GMutex lock;
    GCond freed;
    unsigned running;
};

/* One call. */
typedef struct {
    Runner *runner;
    const Atlas__RunRequest *request;
    Program program;
    MessageSink take;
    void *context;
    int64_t sent_us;
    bool abandoned; /* by the caller */
} Run;

Runner *runner_new(SiteAccess *site_access, const RunnerOptions *options)
{
    Runner *runner = g_new(Runner, 1);
    *runner = (Runner){
        .site_access = site_access, .options = *options, .registry = registry_new(options->apps_file)};
    return runner;
}

void runner_report(void *context, Atlas__SiteReport *report, Arena *arena)
{
    Runner *runner = context;
    report->slots = runner->options.slots;
    registry_report(runner->registry, report, arena);
}

static bool send_reply(Run *run, Atlas__Outcome *outcome, ProtobufCBinaryData output, GError **error)
{
    Atlas__RunReply reply = MESSAGE(run_reply, .outcome = outcome, .output = output);
    run->abandoned = !run->take(&reply, run->context, error);
    run->sent_us = clock_now_us();
    return !run->abandoned;
}

/* Sending is the only way to learn that the caller has gone. */
static bool tick(void *context, GError **error)
{
    Run *run = context;
    return clock_now_us() - run->sent_us < TICK_US || send_reply(run, NULL, bytes_of(""), error);
}

/* Moves `*offset` on to where a line starts, but no further than `limit`. */
static bool find_line(Run *run, const Parts *parts, uint64_t *offset, uint64_t limit, GError **error)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    for (uint64_t probe = FIRST_PROBE_BYTES; *offset && *offset < limit;
         probe = MIN(probe * 4, LAST_PROBE_BYTES)) {
        uint64_t from = *offset - 1;
        /* The next part may not be needed, and may not have arrived. */
        uint64_t to = MIN(MIN(from + probe, limit - 1), MAX(parts_end_at(parts, from), from + 1));
        if (!tick(run, error) || !parts_load(parts, from, to, g_string_truncate(bytes, 0), error))
            return false;
        const char *end = memchr(bytes->str, '\n', bytes->len);
        *offset += end ? (uint64_t)(end - bytes->str) : bytes->len;
        if (end)
            break;
    }
    return true;
}

static bool find_lines(Run *run, const Atlas__Task *task, const Parts *parts, Atlas__Outcome *outcome,
                       GError **error)
{
    outcome->begin = task->range->start;
    outcome->finish = task->range->end;
    if (!task->exact && !find_line(run, parts, &outcome->begin, task->range->end, error))
        return false;
    outcome->empty = outcome->begin >= task->range->end;
    return outcome->empty || find_line(run, parts, &outcome->finish, task->file_bytes, error);
}

static bool load_head(const Run *run, const Atlas__Task *task, const Parts *parts, GString *head,
                      GError **error)
{
    const App *app = app_find(run->program.name);
    if (!app || !app->reads_rows)
        return true;
    g_string_append_len(head, bytes_text(run->request->head),
                        (gssize)MIN(run->request->head.len, APP_HEAD_BYTES));
    return head->len || parts_load(parts, 0, MIN(task->file_bytes, APP_HEAD_BYTES), head, error);
}

static bool send_output(Run *run, int fd, uint64_t size, GError **error)
{
    g_autofree uint8_t *piece = g_malloc(MIN(size, PIECE_BYTES));
    for (uint64_t offset = 0; offset < size; offset += PIECE_BYTES) {
        size_t count = MIN(size - offset, PIECE_BYTES);
        ssize_t got = io_read_at(fd, piece, count, offset, error);
        if (got < 0 || !send_reply(run, NULL, (ProtobufCBinaryData){(size_t)got, piece}, error))
            return false;
    }
    return true;
}

/* Sets `*child` unless the slice is empty. */
static bool try_task(Run *run, const Atlas__Task *task, ChildOrders *orders, Child **child,
                     Atlas__Outcome *outcome, Arena *arena, GError **error)
{
    Parts parts = {run->runner->site_access, task->parts, task->n_parts};
    g_autoptr(GString) head = g_string_new(NULL);
    if (!task->range || task->range->end > task->file_bytes)
        return fail(error, EINVAL, "a task needs a range of its file");
    if (!fault_pass("task.starting", error) || !find_lines(run, task, &parts, outcome, error))
        return false;
    if (outcome->empty)
        return true;
    if (!load_head(run, task, &parts, head, error))
        return false;
    orders->offset = outcome->begin;
    orders->final = outcome->finish == task->file_bytes;
    orders->head = (Span){head->str, head->len};
    *child = child_start(orders, error);
    g_autoptr(GError) cause = NULL;
    if (*child && !parts_read(&parts, outcome->begin, outcome->finish, child_feed, *child, &cause) &&
        !error_is(cause, EPIPE))
        return error_move(error, &cause);
    return *child && child_finish(*child, outcome, arena, error) && fault_pass("task.finished", error);
}

static bool run_task(Run *run, const Atlas__Task *task, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    ChildOrders orders = {&run->program, run->request, run->runner->options.cgroup, .tick = tick,
                          .context = run};
    g_autoptr(Child) child = NULL;
    g_autoptr(GError) cause = NULL;
    Atlas__Outcome outcome = ATLAS__OUTCOME__INIT;
    if (!try_task(run, task, &orders, &child, &outcome, arena, &cause)) {
        if (run->abandoned)
            return error_move(error, &cause);
        atlas__outcome__init(&outcome);
        outcome.code = error_code(cause);
        outcome.message = message_error_text(arena, cause);
    }
    return send_reply(run, &outcome, bytes_of(""), error) &&
           (!outcome.output_bytes || send_output(run, child_output(child), outcome.output_bytes, error));
}

static bool take_slot(Runner *runner)
{
    LOCK(runner);
    for (int64_t deadline_us = clock_now_us() + TICK_US; runner->running >= runner->options.slots;)
        if (!g_cond_wait_until(&runner->freed, &runner->lock, deadline_us))
            return false;
    runner->running++;
    return true;
}

bool runner_run(Runner *runner, const Atlas__RunRequest *request, MessageSink take, void *context,
                GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Run run = {
        .runner = runner, .request = request, .take = take, .context = context, .sent_us = clock_now_us()};
    if (!registry_find(runner->registry, request->app, &run.program, arena, error))
        return false;
    if (request->n_args && !run.program.takes_arguments)
        return fail(error, EINVAL, "%s takes no arguments there", request->app);
    while (!take_slot(runner))
        if (!tick(&run, error))
            return false;
    bool ok = true;
    for (size_t i = 0; ok && i < request->n_tasks; i++)
        ok = run_task(&run, request->tasks[i], error);
    LOCK(runner);
    g_assert(runner->running > 0);
    runner->running--;
    g_cond_signal(&runner->freed);
    return ok;
}
