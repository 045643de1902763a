/* Running a job's tasks: finding the lines of each slice, wherever they lie, and passing them through an app.
 * Thread-safe. */
#pragma once

#include "dcm/parts.h"
#include "proto/jobs.pb-c.h"

typedef struct Runner Runner;

typedef struct {
    const char *apps_file; /* may be NULL */
    const char *cgroup;    /* for the tasks to join; may be NULL */
    unsigned slots;        /* how many run at once */
} RunnerOptions;

Runner *runner_new(SiteAccess *site_access, const RunnerOptions *options);

/* Adds what it can run to a site's report. */
void runner_report(void *context, Atlas__SiteReport *report, Arena *arena);

/* Answers Site.Run. The task under way is killed if `take` fails. */
bool runner_run(Runner *runner, const Atlas__RunRequest *request, MessageSink take, void *context,
                GError **error);
