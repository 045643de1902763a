/* Running the steps of a long call on a few threads, while the caller is sent its Progress. */
#pragma once

#include "proto/rpc.h"

typedef struct Tasks Tasks;

/* Does one step. It reports what goes wrong with tasks_fail(). */
typedef void (*TaskFunction)(Tasks *tasks, void *task, void *context);

Tasks *tasks_new(RpcCall *call);
void tasks_free(Tasks *tasks);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Tasks, tasks_free)

/* Queues a step, which counts for `units` things of `bytes` in all. */
void tasks_add(Tasks *tasks, TaskFunction run, void *task, uint64_t units, uint64_t bytes);

/* For steps that count for themselves, with tasks_count(). */
void tasks_expect(Tasks *tasks, uint64_t units, uint64_t bytes);

/* How many steps run at once, from now on. 0 for the usual number. */
void tasks_set_width(Tasks *tasks, int width);

/* Sends a Progress, for a call that does its own work. Fails if the caller has gone. */
bool tasks_report(Tasks *tasks, GError **error);

/* Runs what is queued, with the call's context. Fails, skipping the rest, if the caller has gone. */
bool tasks_run(Tasks *tasks, GError **error);

/* These may be called from any thread. The same words are sent only once. */
void tasks_fail(Tasks *tasks, const char *path, const GError *cause);
void tasks_complain(Tasks *tasks, const char *format, ...) G_GNUC_PRINTF(2, 3);
void tasks_note(Tasks *tasks, const char *format, ...) G_GNUC_PRINTF(2, 3);
/* `name` is a string literal. */
void tasks_tally(Tasks *tasks, const char *name, uint64_t count);
/* Counts work as done. Returns false if the caller has gone. */
bool tasks_count(Tasks *tasks, uint64_t units, int64_t bytes);

bool tasks_have_failed(Tasks *tasks);

/* The path of a file, for a message. The caller frees it. */
char *tasks_path(Tasks *tasks, uint64_t ino);

/* Sends the last Progress, and fails if any step did: "N THINGs OUTCOME". */
bool tasks_finish(Tasks *tasks, const char *thing, const char *outcome, GError **error);
