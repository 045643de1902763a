#include "fuse/callers.h"

#include <glib.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>

#define SIGNAL_BIT(number) ((uint64_t)1 << ((number)-1))
/* The kernel turns most fatal signals into SIGKILL as they are sent, but not those that dump core, nor one
 * that comes while another is pending. */
#define FATAL_BY_DEFAULT                                                                   \
    (SIGNAL_BIT(SIGKILL) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGHUP) | \
     SIGNAL_BIT(SIGQUIT) | SIGNAL_BIT(SIGABRT))

enum {
    /* In /proc/PID/stat, counting from the field after the program's name. */
    EXIT_CODE_FIELD = 49
};

/* Empty if it cannot be read. The caller frees it. */
static char *read_entry(uint32_t thread, const char *name)
{
    g_autofree char *path = g_strdup_printf("/proc/%u/%s", thread, name);
    char *text = NULL;
    return g_file_get_contents(path, &text, NULL, NULL) ? text : g_strdup("");
}

static uint64_t signals_in(const char *status, const char *key)
{
    const char *line = strstr(status, key);
    return line ? g_ascii_strtoull(line + strlen(key), NULL, 16) : 0;
}

static bool is_dying_of_a_signal(uint32_t thread)
{
    g_autofree char *stat = read_entry(thread, "stat");
    const char *rest = g_strrstr(stat, ") ");
    g_auto(GStrv) fields = g_strsplit(rest ? rest + strlen(") ") : "", " ", -1);
    return g_strv_length(fields) > EXIT_CODE_FIELD &&
           WIFSIGNALED((int)g_ascii_strtoll(fields[EXIT_CODE_FIELD], NULL, 10));
}

CallerState caller_state(uint32_t thread)
{
    g_autofree char *status = read_entry(thread, "status");
    uint64_t pending = (signals_in(status, "\nSigPnd:") | signals_in(status, "\nShdPnd:")) &
                       ~signals_in(status, "\nSigBlk:") & ~signals_in(status, "\nSigIgn:");
    /* A process gives up its memory before it closes its files. Only then is `stat` read, since reading it
     * waits for an execve(2), which may itself be waiting to close a file here. */
    bool exiting = *status && !strstr(status, "\nVmSize:");
    if (pending & ~signals_in(status, "\nSigCgt:") & FATAL_BY_DEFAULT ||
        (exiting && is_dying_of_a_signal(thread)))
        return CALLER_KILLED;
    if (exiting)
        return CALLER_EXITING;
    return pending & SIGNAL_BIT(SIGINT) ? CALLER_INTERRUPTED : CALLER_WAITING;
}

bool caller_is_in_system_call(uint32_t thread)
{
    g_autofree char *call = read_entry(thread, "syscall");
    return g_ascii_isdigit(*call);
}
