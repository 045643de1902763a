/* The calls that stream their Progress: a bar, then notes and failures, then a summary. */
#pragma once

#include "cli/command.h"

/* Returns the last progress, or NULL. With --json, prints it, also if only part of the work failed. */
const Atlas__Progress *watch_call(Invocation *invocation, const char *method, const void *request,
                                  GError **error);

/* The same, and without --json prints "VERB N THINGs, BYTES" and the tallies. `thing` may be NULL. */
bool watch_and_sum_up(Invocation *invocation, const char *method, const void *request, const char *verb,
                      const char *thing, GError **error);

/* The options that several commands share. */

extern char *watch_rate_option;
extern int watch_wait_option;

#define WATCH_RATE_OPTION \
    OPTION("rate", FILENAME, &watch_rate_option, "At most this many bytes a second, such as 25M", "BYTES")
#define WATCH_WAIT_OPTION                   \
    OPTION("wait", INT, &watch_wait_option, \
           "How long to wait for a file that is open for writing (default: 10)", "SECONDS")

bool watch_rate(double *rate, GError **error);
bool watch_wait_ms(uint32_t *wait_ms, GError **error);
