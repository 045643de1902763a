#include "test/simulation/run.h"

#include "test/simulation/scheduler.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static GRand *choices;
static bool tracing;

static void trace_log(const char *domain, GLogLevelFlags level, const char *message, void *context)
{
    (void)domain;
    (void)context;
    if (level & (G_LOG_LEVEL_ERROR | G_LOG_LEVEL_CRITICAL))
        run_fail("%s", message);
    /* The directory's name is the one thing that differs between two runs of a seed. */
    g_autofree char *directory = g_get_current_dir();
    g_autoptr(GString) text = g_string_new(message);
    g_string_replace(text, directory, ".", 0);
    run_trace("logs: %s", text->str);
}

void run_start(uint32_t seed, bool traces)
{
    choices = g_rand_new_with_seed(seed);
    g_random_set_seed(g_rand_int(choices));
    tracing = traces;
    GLogLevelFlags all = G_LOG_LEVEL_MASK | G_LOG_FLAG_FATAL;
    g_log_set_handler(NULL, all, trace_log, NULL);
    g_log_set_handler("GLib", all, trace_log, NULL);
}

unsigned choose(unsigned bound)
{
    return (unsigned)g_rand_int_range(choices, 0, (int)bound);
}

bool chance(double percent)
{
    return g_rand_double(choices) * 100 < percent;
}

int64_t choose_us(int64_t least_us, int64_t most_us)
{
    return (int64_t)((double)least_us * pow((double)most_us / (double)least_us, g_rand_double(choices)));
}

G_GNUC_PRINTF(2, 0) static void print_line(FILE *file, const char *format, va_list args)
{
    g_autofree char *text = g_strdup_vprintf(format, args);
    const Process *process = scheduler_process();
    fprintf(file, "%11.6f %-8s %s\n", (double)scheduler_now_us() / SECOND_US, process ? process->name : "",
            text);
    fflush(file);
}

void run_trace(const char *format, ...)
{
    if (!tracing)
        return;
    va_list args;
    va_start(args, format);
    print_line(stdout, format, args);
    va_end(args);
}

void run_fail(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    print_line(stderr, format, args);
    va_end(args);
    _exit(EXIT_FAILURE);
}
