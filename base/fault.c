#include "base/fault.h"

#ifdef ATLAS_FAULTS

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#define SLOW_US (200 * MILLISECOND_US)
#define HOLD_POLL_US (10 * MILLISECOND_US)

static int open_directory(void)
{
    const char *directory = g_getenv("ATLAS_FAULTS");
    return directory ? open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC) : -1;
}

static bool disarm(int directory, const char *name, const char *suffix)
{
    g_autofree char *file = g_strconcat(name, suffix, NULL);
    return unlinkat(directory, file, 0) == 0;
}

static bool is_set(int directory, const char *name, const char *suffix)
{
    g_autofree char *file = g_strconcat(name, suffix, NULL);
    return faccessat(directory, file, F_OK, 0) == 0;
}

bool fault_pass(const char *name, GError **error)
{
    g_auto(Fd) directory = open_directory();
    if (directory < 0)
        return true;
    g_auto(Fd) trace = openat(directory, "trace", O_WRONLY | O_APPEND | O_CLOEXEC);
    if (trace >= 0)
        dprintf(trace, "%s\n", name);
    if (is_set(directory, name, ".slow"))
        g_usleep(SLOW_US);
    while (is_set(directory, name, ".hold"))
        g_usleep(HOLD_POLL_US);
    if (disarm(directory, name, ".crash"))
        kill(getpid(), SIGKILL);
    return !disarm(directory, name, ".error") || fail(error, EIO, "a fault was injected at %s", name);
}

bool fault_omits(const char *name)
{
    g_auto(Fd) directory = open_directory();
    return directory >= 0 && is_set(directory, name, ".omit");
}

typedef struct {
    char *path;
    FaultCommand command;
    void *context;
} Service;

static void *serve(void *context)
{
    const Service *service = context;
    for (;; g_usleep(HOLD_POLL_US)) {
        g_autofree char *text = NULL;
        if (!g_file_get_contents(service->path, &text, NULL, NULL))
            continue;
        service->command(service->context, g_ascii_strtoll(text, NULL, 0));
        unlink(service->path);
    }
    return NULL;
}

void fault_serve(const char *name, FaultCommand command, void *context)
{
    const char *directory = g_getenv("ATLAS_FAULTS");
    if (!directory)
        return;
    Service service = {g_strdup_printf("%s/%s.do", directory, name), command, context};
    process_start_thread(name, serve, g_memdup2(&service, sizeof(service)));
}

#endif
