/* atlas-task: gives up its privileges, takes on limits, and then runs one app on one slice. site/child.h says
 * how it is called. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "geo/apps/app.h"
#include "site/child.h"

#include <fcntl.h>
#include <grp.h>
#include <locale.h>
#include <pwd.h>
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>

enum {
    EXIT_NOT_STARTED = 126,
    NICENESS = 5,
    MAX_OPEN_FILES = 1024,
    MAX_PROCESSES = 4096
};

static char *user, *cgroup, *directory;
static gint64 memory_bytes, output_bytes, offset;
static gboolean final;

static const GOptionEntry entries[] = {
    {"user", 0, 0, G_OPTION_ARG_FILENAME, (void *)&user, "Whom to become, if started by root", "NAME"},
    {"cgroup", 0, 0, G_OPTION_ARG_FILENAME, (void *)&cgroup, "A control group to join", "DIR"},
    {"directory", 0, 0, G_OPTION_ARG_FILENAME, (void *)&directory, "Where a registered program works", "DIR"},
    {"memory", 0, 0, G_OPTION_ARG_INT64, &memory_bytes, "The most memory", "BYTES"},
    {"output", 0, 0, G_OPTION_ARG_INT64, &output_bytes, "The largest file", "BYTES"},
    {"offset", 0, 0, G_OPTION_ARG_INT64, &offset, "Where the slice starts in its file", "BYTES"},
    {"final", 0, 0, G_OPTION_ARG_NONE, &final, "The slice ends where its file does", NULL},
    G_OPTION_ENTRY_NULL,
};

static bool join_cgroup(GError **error)
{
    g_autofree char *path = g_build_filename(cgroup, "cgroup.procs", NULL);
    g_auto(Fd) fd = open(path, O_WRONLY | O_CLOEXEC);
    return (fd >= 0 && write(fd, "0", 1) == 1) || fail_errno(error, "join %s", cgroup);
}

static bool drop_root(GError **error)
{
    const struct passwd *account = getpwnam(user);
    if (!account || !account->pw_uid)
        return fail(error, EINVAL, account ? "tasks do not run as %s" : "there is no user named %s", user);
    if (directory && chown(directory, account->pw_uid, account->pw_gid) != 0)
        return fail_errno(error, "hand over %s", directory);
    /* So that it can open /dev/stdout and the like. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fchown(fd, account->pw_uid, account->pw_gid) != 0)
            return fail_errno(error, "hand over a descriptor");
    /* Root in a container may not be allowed to. */
    if (directory)
        unshare(CLONE_NEWNET);
    setrlimit(RLIMIT_NPROC, &(struct rlimit){MAX_PROCESSES, MAX_PROCESSES});
    return (setgroups(0, NULL) == 0 && setgid(account->pw_gid) == 0 && setuid(account->pw_uid) == 0) ||
           fail_errno(error, "become %s", user);
}

static bool limit(int resource, gint64 value, GError **error)
{
    struct rlimit now;
    getrlimit(resource, &now);
    now.rlim_cur = now.rlim_max = MIN(now.rlim_max, (rlim_t)value);
    return setrlimit(resource, &now) == 0 || fail_errno(error, "set a limit");
}

static bool confine(GError **error)
{
    pid_t agent = getppid();
    setsid();
    closefrom(directory ? CHILD_HEAD_FD : CHILD_HEAD_FD + 1);
    setpriority(PRIO_PROCESS, 0, NICENESS);
    if ((cgroup && !join_cgroup(error)) || (geteuid() == 0 && !drop_root(error)))
        return false;
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 || prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 ||
        getppid() != agent || chdir(directory ? directory : "/") != 0)
        return fail_errno(error, "confine the task");
    return limit(RLIMIT_CORE, 0, error) && limit(RLIMIT_NOFILE, MAX_OPEN_FILES, error) &&
           limit(RLIMIT_FSIZE, MAX(output_bytes, (gint64)MIB), error) &&
           ((PROCESS_IS_SANITIZED && !directory) || limit(RLIMIT_DATA, memory_bytes, error));
}

static G_GNUC_NORETURN void run_registered(char **command)
{
    char *environment[] = {(char *)"PATH=/usr/local/bin:/usr/bin:/bin", (char *)"LANG=C.UTF-8",
                           g_strconcat("HOME=", directory, NULL), g_strconcat("TMPDIR=", directory, NULL),
                           NULL};
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    for (int number = 1; number < SIGRTMIN; number++)
        (void)signal(number, SIG_DFL);
    execve(*command, command, environment);
    process_die(EXIT_NOT_STARTED, "run %s: %s", *command, g_strerror(errno));
}

static bool run_built_in(char **command, GError **error)
{
    static char head[APP_HEAD_BYTES];
    const App *app = app_find(*command);
    ssize_t head_size = io_read_at(CHILD_HEAD_FD, head, sizeof(head), 0, error);
    if (head_size < 0 || (!app && !fail(error, ENOENT, "there is no app named %s", *command)))
        return false;
    AppTask task = {STDIN_FILENO, stdout, (uint64_t)offset, final, {head, (size_t)head_size}, false, 0};
    void *state = app->open(command + 1, error);
    if (!state || !app->run(state, &task, error))
        return false;
    return ((fflush(stdout) == 0 && !ferror(stdout)) || fail_errno(error, "write the result")) &&
           (!task.stopped ||
            io_write_at(CHILD_HEAD_FD, &task.used_bytes, sizeof(uint64_t), (uint64_t)head_size, error));
}

int main(int argc, char **argv)
{
    process_start("atlas-task");
    process_parse_options("-- APP [ARGUMENT...]", "Runs one task of a job. atlas-site starts it.", entries,
                          &argc, &argv);
    if (argc < 2 || !user)
        process_die(EXIT_MISUSE, "this program is started by atlas-site");
    argv[argc] = NULL;
    (void)setlocale(LC_CTYPE, "C.UTF-8");
    GError *error = NULL;
    bool confined = confine(&error);
    if (confined && directory)
        run_registered(argv + 1);
    if (!confined || !run_built_in(argv + 1, &error))
        (void)fprintf(stderr, "%s\n", error->message);
    /* A leak check could not look into a process that has changed its user. */
    _exit(error ? (confined ? EXIT_FAILURE : EXIT_NOT_STARTED) : EXIT_SUCCESS);
}
