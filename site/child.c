#include "site/child.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "proto/message.h"

#include <fcntl.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#define PIPE_BYTES MIB
#define ERROR_TAIL_BYTES (4 * KIB)

enum {
    TICK_MS = 200
};

struct Child {
    const ChildOrders *orders;
    GPid pid;
    int process; /* readable once it has exited */
    int input, output, errors, head;
    char *directory;
    int64_t deadline_us;
    bool overran;
};

/* It leads a process group, whose number cannot be reused until it has been waited for. */
static int reap(Child *child)
{
    /* To kill(), 0 would mean the agent's own process group. */
    g_assert(child->pid > 0);
    int status = 0;
    kill(child->pid, SIGKILL);
    kill(-child->pid, SIGKILL);
    while (waitpid(child->pid, &status, 0) < 0 && errno == EINTR)
        continue;
    child->pid = 0;
    return status;
}

void child_free(Child *child)
{
    if (child->pid)
        reap(child);
    const int fds[] = {child->process, child->input, child->output, child->errors, child->head};
    for (size_t i = 0; i < G_N_ELEMENTS(fds); i++)
        fd_clear(&(Fd){fds[i]});
    if (child->directory)
        io_remove_tree(AT_FDCWD, child->directory);
    g_free(child->directory);
    g_free(child);
}

static GStrv command_of(const Child *child, const char *launcher)
{
    const ChildOrders *orders = child->orders;
    const Program *program = orders->program;
    g_autoptr(GPtrArray) words = g_ptr_array_new_with_free_func(g_free);
    g_ptr_array_add(words, g_strdup(launcher));
    g_ptr_array_add(words, g_strconcat("--user=", program->user, NULL));
    g_ptr_array_add(words, g_strdup_printf("--memory=%.0f", program->memory_bytes));
    g_ptr_array_add(words, g_strdup_printf("--output=%" PRIu64, orders->request->max_output_bytes + 1));
    g_ptr_array_add(words, g_strdup_printf("--offset=%" PRIu64, orders->offset));
    if (orders->final)
        g_ptr_array_add(words, g_strdup("--final"));
    if (orders->cgroup)
        g_ptr_array_add(words, g_strconcat("--cgroup=", orders->cgroup, NULL));
    if (child->directory)
        g_ptr_array_add(words, g_strconcat("--directory=", child->directory, NULL));
    g_ptr_array_add(words, g_strdup("--"));
    if (!program->command)
        g_ptr_array_add(words, g_strdup(program->name));
    for (char **word = program->command; word && *word; word++)
        g_ptr_array_add(words, g_strdup(*word));
    for (size_t i = 0; i < orders->request->n_args; i++)
        g_ptr_array_add(words, g_strdup(bytes_text(orders->request->args[i])));
    g_ptr_array_add(words, NULL);
    return (GStrv)g_ptr_array_free(g_steal_pointer(&words), FALSE);
}

static bool spawn(Child *child, GError **error)
{
    const ChildOrders *orders = child->orders;
    g_autofree char *launcher = process_find_program("atlas-task", error);
    int ends[2];
    if (!launcher || (pipe2(ends, O_CLOEXEC) != 0 && !fail_errno(error, "make a pipe")))
        return false;
    g_auto(Fd) input = ends[0];
    child->input = ends[1];
    fcntl(child->input, F_SETPIPE_SZ, PIPE_BYTES);
    fcntl(child->input, F_SETFL, O_NONBLOCK);
    child->head = memfd_create("head", MFD_CLOEXEC);
    if ((child->output = io_open_scratch(g_get_tmp_dir(), error)) < 0 ||
        (child->errors = io_open_scratch(g_get_tmp_dir(), error)) < 0 ||
        !io_write_at(child->head, orders->head.data, orders->head.size, 0, error) ||
        (orders->program->command && !(child->directory = g_dir_make_tmp("atlas-task-XXXXXX", error))))
        return false;
    g_auto(GStrv) command = command_of(child, launcher);
    /* Leaving descriptors to the child to close lets GLib start it without a fork. */
    if (!g_spawn_async_with_pipes_and_fds(NULL, (const char *const *)command, NULL,
                                          G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_LEAVE_DESCRIPTORS_OPEN, NULL,
                                          NULL, input, child->output, child->errors, &child->head,
                                          &(int){CHILD_HEAD_FD}, 1, &child->pid, NULL, NULL, NULL, error))
        return false;
    child->process = (int)syscall(SYS_pidfd_open, child->pid, 0);
    return child->process >= 0 || fail_errno(error, "watch atlas-task");
}

Child *child_start(const ChildOrders *orders, GError **error)
{
    g_autoptr(Child) child = g_new(Child, 1);
    *child = (Child){
        orders, 0,  -1, -1,
        -1,     -1, -1, .deadline_us = clock_now_us() + (int64_t)(orders->program->seconds * SECOND_US)};
    return spawn(child, error) ? g_steal_pointer(&child) : NULL;
}

/* Waits until its input has room, if that is open. Sets `*over` instead if it has exited or run out of time.
 */
static bool await(Child *child, bool *over, GError **error)
{
    struct pollfd events[] = {{.fd = child->process, .events = POLLIN},
                              {.fd = child->input, .events = POLLOUT}};
    for (int ready = 0; ready <= 0 && !child->overran;) {
        ready = poll(events, G_N_ELEMENTS(events), TICK_MS);
        child->overran = !events[0].revents && clock_now_us() > child->deadline_us;
        if (!child->orders->tick(child->orders->context, error))
            return false;
    }
    *over = child->overran || events[0].revents;
    return true;
}

bool child_feed(const void *data, size_t size, void *context, GError **error)
{
    Child *child = context;
    for (size_t done = 0; done < size;) {
        bool over = false;
        if (!await(child, &over, error))
            return false;
        ssize_t count = over ? -1 : write(child->input, (const char *)data + done, size - done);
        if (count < 0 && (over || (errno != EAGAIN && errno != EINTR)))
            return fail_code(error, EPIPE);
        done += (size_t)MAX(count, 0);
    }
    return true;
}

static uint64_t size_of(int fd)
{
    return (uint64_t)MAX(lseek(fd, 0, SEEK_END), 0);
}

static char *describe_failure(const Child *child, const Atlas__Outcome *outcome)
{
    if (child->overran)
        return g_strdup_printf("it ran for longer than its limit of %g s", child->orders->program->seconds);
    if (outcome->output_bytes > child->orders->request->max_output_bytes)
        return g_strdup("its output is larger than the setting job_output allows");
    if (outcome->signal)
        return g_strdup_printf("it was ended by signal %d (%s)", outcome->signal,
                               g_strsignal(outcome->signal));
    return outcome->exit_status ? g_strdup_printf("it ended with exit status %d", outcome->exit_status)
                                : g_strdup("");
}

bool child_finish(Child *child, Atlas__Outcome *outcome, Arena *arena, GError **error)
{
    fd_clear(&child->input);
    if (!await(child, &(bool){false}, error))
        return false;
    int status = reap(child);
    outcome->exit_status = WIFEXITED(status) ? WEXITSTATUS(status) : 0;
    outcome->signal = WIFSIGNALED(status) ? WTERMSIG(status) : 0;
    outcome->output_bytes = size_of(child->output);
    outcome->message = arena_take(arena, describe_failure(child, outcome));
    uint64_t used = 0;
    if (io_read_at(child->head, &used, sizeof(used), child->orders->head.size, NULL) == sizeof(used))
        outcome->finish = outcome->begin + MIN(used, outcome->finish - outcome->begin);
    if (!*outcome->message)
        return true;
    outcome->output_bytes = 0;
    char tail[ERROR_TAIL_BYTES];
    ssize_t size = io_read_at(child->errors, tail, sizeof(tail),
                              MAX(size_of(child->errors), sizeof(tail)) - sizeof(tail), NULL);
    outcome->error_output = bytes_copy(arena, tail, (size_t)MAX(size, 0));
    return true;
}

int child_output(const Child *child)
{
    return child->output;
}
