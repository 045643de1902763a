/* What every part of one run shares: its random choices, its trace, and the way it fails. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* Call first. With `traces`, run_trace() prints to standard output. */
void run_start(uint32_t seed, bool traces);

/* A number below `bound`. */
unsigned choose(unsigned bound);
/* True in `percent` of a hundred calls. */
bool chance(double percent);
/* A time from `least_us`, which is positive, to `most_us`. Each order of magnitude is equally likely. */
int64_t choose_us(int64_t least_us, int64_t most_us);
#define CHOOSE_FROM(type, ...) \
    ((const type[]){__VA_ARGS__}[choose(sizeof((const type[]){__VA_ARGS__}) / sizeof(type))])

/* A line of the trace, after the time and the name of the running process. */
void run_trace(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* Says what went wrong, and ends the run. */
G_GNUC_NORETURN void run_fail(const char *format, ...) G_GNUC_PRINTF(1, 2);
