#include "base/process.h"

#include "base/error.h"
#include "base/io.h"
#include "base/metrics.h"
#include "base/text.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

void process_start(const char *name)
{
    g_set_prgname(name);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGIO, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
}

void process_parse_options(const char *parameters, const char *summary, const GOptionEntry *entries,
                           int *argc, char ***argv)
{
    gboolean version = FALSE;
    const GOptionEntry common[] = {{"version", 0, 0, G_OPTION_ARG_NONE, &version, "Show the version", NULL},
                                   G_OPTION_ENTRY_NULL};
    g_autoptr(GOptionContext) context = g_option_context_new(parameters);
    g_autoptr(GError) error = NULL;
    g_option_context_set_summary(context, summary);
    if (entries)
        g_option_context_add_main_entries(context, entries, NULL);
    g_option_context_add_main_entries(context, common, NULL);
    if (!g_option_context_parse(context, argc, argv, &error))
        process_die(EXIT_MISUSE, "%s (see --help)", error->message);
    if (version) {
        puts("atlasfs " ATLAS_VERSION);
        process_exit(EXIT_SUCCESS);
    }
    /* GLib keeps a "--" that has something like an option after it. */
    for (int i = 1; i < *argc; i++) {
        if (g_str_equal((*argv)[i], "--")) {
            memmove(*argv + i, *argv + i + 1, (size_t)(*argc - i) * sizeof(char *));
            (*argc)--;
            break;
        }
    }
}

static void log_line(const char *domain G_GNUC_UNUSED, GLogLevelFlags level, const char *message,
                     void *context G_GNUC_UNUSED)
{
    if (level & (G_LOG_LEVEL_DEBUG | G_LOG_LEVEL_INFO))
        return;
    metrics_add(COUNTER_WARNINGS, !(level & G_LOG_LEVEL_MESSAGE));
    g_autoptr(GDateTime) now = g_date_time_new_now_utc();
    g_autofree char *time = g_date_time_format_iso8601(now);
    g_autofree char *line = text_printable(message);
    (void)fprintf(stderr, "%s %s: %s%s\n", time, g_get_prgname(),
                  level & G_LOG_LEVEL_MESSAGE ? "" : "warning: ", line);
}

void process_log_to_stderr(void)
{
    g_log_set_default_handler(log_line, NULL);
}

void process_warn_of_option(bool given, const char *option, const char *why)
{
    if (given)
        g_warning("%s has no effect %s", option, why);
}

static sigset_t stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    return signals;
}

void process_defer_stop(void)
{
    sigset_t signals = stop_signals();
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
}

/* The protocol of sd_notify(3), in which a leading @ stands for the abstract namespace. */
void process_report_ready(void)
{
    static const char message[] = "READY=1";
    const char *path = g_getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    size_t length = path ? g_strlcpy(address.sun_path, path, sizeof(address.sun_path)) : 0;
    if (!length || length >= sizeof(address.sun_path))
        return;
    if (*path == '@')
        address.sun_path[0] = '\0';
    g_auto(Fd) fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || sendto(fd, message, strlen(message), 0, (struct sockaddr *)&address,
                         (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length)) < 0)
        g_warning("cannot tell systemd at %s that this is ready: %s", path, g_strerror(errno));
}

void process_wait_for_stop(void)
{
    process_report_ready();
    sigset_t signals = stop_signals();
    int received = 0;
    sigwait(&signals, &received);
}

bool process_await_stop(int64_t timeout_us)
{
    sigset_t signals = stop_signals();
    struct timespec timeout = {timeout_us / G_USEC_PER_SEC, timeout_us % G_USEC_PER_SEC * 1000};
    return sigtimedwait(&signals, NULL, &timeout) > 0;
}

static struct {
    GMutex lock;
    GSList *fds;
} held;

static pid_t holder_of(int fd)
{
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    return fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK ? lock.l_pid : 0;
}

bool process_lock(const char *path, GError **error)
{
    g_auto(Fd) fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0644);
    if (fd < 0)
        return fail_errno(error, "open %s", path);
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    if (fcntl(fd, F_SETLK, &lock) != 0) {
        if (errno == EAGAIN || errno == EACCES)
            return fail(error, EBUSY, "%s is held by process %d", path, holder_of(fd));
        return fail_errno(error, "lock %s", path);
    }
    /* Over the old text, since a full disk might not give its block back. */
    int length = dprintf(fd, "%d\n", getpid());
    if (length < 0 || ftruncate(fd, length) != 0)
        return fail_errno(error, "write %s", path);
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&held.lock);
    held.fds = g_slist_prepend(held.fds, GINT_TO_POINTER(g_steal_fd(&fd)));
    return true;
}

void process_start_again(char **argv, char **environment)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&held.lock);
    for (const GSList *fd = held.fds; fd; fd = fd->next)
        fcntl(GPOINTER_TO_INT(fd->data), F_SETFD, 0);
    execve("/proc/self/exe", argv, environment);
}

pid_t process_lock_holder(const char *path)
{
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC);
    return fd < 0 ? 0 : MAX(holder_of(fd), 0);
}

char *process_find_program(const char *name, GError **error)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *directory = g_path_get_dirname(self ? self : "/");
    g_autofree char *sibling = g_build_filename(directory, name, NULL);
    char *path = access(sibling, X_OK) == 0 ? g_steal_pointer(&sibling) : g_find_program_in_path(name);
    if (!path)
        error_set(error, ENOENT, "cannot find %s in %s or on PATH", name, directory);
    return path;
}

void process_start_thread(const char *name, GThreadFunc run, void *context)
{
    g_thread_unref(g_thread_new(name, run, context));
}

void process_die(int status, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *line = text_printable(message);
    (void)fflush(stdout);
    (void)fprintf(stderr, "%s: %s\n", g_get_prgname(), line);
    _exit(status);
}

void process_exit(int status)
{
    /* A reader such as head(1) may have had enough, which is no failure. */
    if ((fflush(stdout) != 0 || ferror(stdout)) && errno != EPIPE)
        process_die(EXIT_FAILURE, "write to standard output: %s", g_strerror(errno));
#ifdef __SANITIZE_ADDRESS__
    __lsan_do_leak_check();
#endif
    _exit(status);
}
