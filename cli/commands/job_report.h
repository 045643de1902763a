/* Printing jobs, plans and apps, as tables or as JSON. */
#pragma once

#include "cli/command.h"

json_t *job_json(const Atlas__Job *job);
void job_print(const Invocation *invocation, const Atlas__Job *job);
void job_print_list(const Invocation *invocation, const Atlas__JobList *list);
void job_print_apps(const Invocation *invocation, const Atlas__AppList *list);

/* A failed task's error output, a line at a time. */
void job_print_errors(const Atlas__Job *job, void (*print)(const char *format, ...));
