#include "cli/deploy/daemons.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>

#define STOP_US (20 * SECOND_US)
#define POLL_US (2 * MILLISECOND_US)

enum {
    LOG_TAIL_BYTES = 4096
};

void daemon_clear(Daemon *daemon)
{
    g_free(daemon->name);
    g_free(daemon->log);
}

static char *pid_file(const Federation *federation, const char *name)
{
    return federation_file(federation, "run/%s.pid", name);
}

pid_t daemon_find(const Federation *federation, const char *name)
{
    g_autofree char *path = pid_file(federation, name);
    return process_lock_holder(path);
}

static void leave_session(void *unused G_GNUC_UNUSED)
{
    setsid();
}

bool daemon_start(const Federation *federation, const char *name, const char *const *argv, Daemon *daemon,
                  GError **error)
{
    *daemon = (Daemon){.name = g_strdup(name), .log = federation_file(federation, "log/%s.log", name)};
    g_autofree char *program = process_find_program(argv[0], error);
    if (!program)
        return false;
    g_auto(Fd) log = open(daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (log < 0)
        return fail_errno(error, "open %s", daemon->log);
    daemon->log_start = lseek(log, 0, SEEK_END);
    g_autofree char *pid_path = pid_file(federation, name);
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add_many(builder, program, "--pidfile", pid_path, NULL);
    g_strv_builder_addv(builder, (const char **)argv + 1);
    g_auto(GStrv) full = g_strv_builder_end(builder);
    return g_spawn_async_with_fds("/", full, NULL, G_SPAWN_DO_NOT_REAP_CHILD, leave_session, NULL,
                                  &daemon->pid, -1, log, log, error);
}

bool daemon_check(const Daemon *daemon, GError **error)
{
    int status = 0;
    if (waitpid(daemon->pid, &status, WNOHANG) != daemon->pid || status == 0)
        return true;
    g_auto(Fd) log = open(daemon->log, O_RDONLY | O_CLOEXEC);
    char tail[LOG_TAIL_BYTES] = "";
    off_t start = MAX(daemon->log_start, lseek(log, 0, SEEK_END) - LOG_TAIL_BYTES + 1);
    io_read_at(log, tail, sizeof(tail) - 1, (uint64_t)start, NULL);
    const char *last = strrchr(g_strchomp(tail), '\n');
    return fail(error, EIO, "%s did not start: %s (see %s)", daemon->name, last ? last + 1 : tail,
                daemon->log);
}

static bool signal_and_wait(const char *path, int signal_number, GError **error)
{
    pid_t pid = process_lock_holder(path);
    if (pid && (kill(pid, SIGCONT) != 0 || kill(pid, signal_number) != 0) && errno != ESRCH)
        return fail_errno(error, "stop process %d", pid);
    for (int64_t deadline_us = clock_now_us() + STOP_US; process_lock_holder(path); g_usleep(POLL_US))
        if (clock_now_us() > deadline_us)
            return fail(error, ETIMEDOUT, "process %d does not stop", pid);
    return true;
}

bool daemon_stop(const Federation *federation, const char *name, GError **error)
{
    g_autofree char *path = pid_file(federation, name);
    if (!signal_and_wait(path, SIGTERM, NULL) && !signal_and_wait(path, SIGKILL, error))
        return fail_prefix(error, "%s", name);
    unlink(path);
    return true;
}
