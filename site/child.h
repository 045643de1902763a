/* One run of atlas-task, which confines itself and then is the app. It has these descriptors:
 *
 *   0  the slice, through a pipe
 *   1  a file for its output
 *   2  a file for its error output
 *   3  a file with the start of the slice's file, to which an app that stops early appends how much it used
 */
#pragma once

#include "geo/span.h"
#include "proto/jobs.pb-c.h"
#include "site/registry.h"

#define CHILD_HEAD_FD 3

typedef struct {
    const Program *program;
    const Atlas__RunRequest *request;
    const char *cgroup; /* may be NULL */
    uint64_t offset;
    bool final;
    Span head;
    /* Called now and then. A failure ends the run. */
    bool (*tick)(void *context, GError **error);
    void *context;
} ChildOrders;

typedef struct Child Child;

/* The orders must outlive it, and the calling thread too. */
Child *child_start(const ChildOrders *orders, GError **error);

/* Kills whatever it has left running. */
void child_free(Child *child);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Child, child_free)

/* A ByteSink for its input. Fails with EPIPE if it wants no more, or has run out of time. */
bool child_feed(const void *data, size_t size, void *context, GError **error);

/* Ends its input, waits for it, and says how it ended. If it stopped early, that changes `outcome->finish`.
 */
bool child_finish(Child *child, Atlas__Outcome *outcome, Arena *arena, GError **error);

int child_output(const Child *child);
