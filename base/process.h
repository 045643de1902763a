/* The life of a program: start, log, lock, end.
 *
 * Every program is written to be killed at any moment, so an orderly stop saves what is worth saving
 * and calls process_exit() with its threads still running. Long-lived objects have no destructors. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* A sanitizer maps more memory than any limit would allow. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define PROCESS_IS_SANITIZED true
#else
#define PROCESS_IS_SANITIZED false
#endif

enum {
    EXIT_MISUSE = 2
};

/* Call first in main(). Ignores SIGPIPE, SIGIO and SIGXFSZ, whose causes are handled as errors, and
 * raises the limit on open files. */
void process_start(const char *name);

/* Parses options, with --help and --version, and leaves the other arguments in `argv`. On misuse,
 * says why and exits. */
void process_parse_options(const char *parameters, const char *summary, const GOptionEntry *entries,
                           int *argc, char ***argv);

/* Sends g_message() and g_warning() to standard error, one printable line each, with the time. */
void process_log_to_stderr(void);

/* Logs that an option which was `given` has no effect, and why. */
void process_warn_of_option(bool given, const char *option, const char *why);

/* Blocks SIGINT and SIGTERM in this thread and those it starts, for process_wait_for_stop(). */
void process_defer_stop(void);

/* Tells systemd, if that started the process, that it is ready. */
void process_report_ready(void);

/* Does that, and waits for one of those signals. */
void process_wait_for_stop(void);
/* Whether one came within the time. */
bool process_await_stop(int64_t timeout_us);

/* Locks `path` for the rest of this process's life and writes its id there. Fails with EBUSY, naming
 * the holder. The process must not open the file again: closing it would drop the lock. */
bool process_lock(const char *path, GError **error);

/* Runs this program anew in the same process, which keeps its locks. Returns only if that fails. */
void process_start_again(char **argv, char **environment);

/* The process that holds process_lock() on `path`, or 0. Unlike the text in the file, never stale. */
pid_t process_lock_holder(const char *path);

/* The path of a sibling program: beside this one, or on PATH. The caller frees it. */
char *process_find_program(const char *name, GError **error);

/* Starts a thread that runs until the process ends. */
void process_start_thread(const char *name, GThreadFunc run, void *context);

/* Prints "PROGRAM: MESSAGE" and exits with `status`. */
G_GNUC_NORETURN void process_die(int status, const char *format, ...) G_GNUC_PRINTF(2, 3);

G_GNUC_NORETURN void process_exit(int status);
