/* Simulated processes, threads and time.
 *
 * A simulated thread is a coroutine, so only one runs at a time, and it runs until it waits. The seed decides
 * which is next. Time passes only when it is read, by a microsecond, or when every thread is waiting, so a
 * minute of timeouts costs nothing. A simulated process is a set of threads that pause or die together. */
#pragma once

#include "base/clock.h"

#include <glib.h>
#include <stdbool.h>

#define NEVER INT64_MAX

typedef struct {
    const char *name;
    int64_t paused_until_us;
    int64_t stalled_us; /* how long its own machine has held its threads up, in all */
    bool dead;
} Process;

typedef struct Thread Thread;

/* Runs `first` in a process of its own, and with it every other thread, until it returns. */
void scheduler_run(GThreadFunc first, void *context);

Process *scheduler_new_process(const char *name);
/* Its threads never run again, and clean nothing up. Does not return if the caller is one of them. */
void scheduler_kill(Process *process);

Thread *scheduler_spawn(Process *process, GThreadFunc run, void *context);
/* Returns what the thread returned, or NULL if it was killed. */
void *scheduler_join(Thread *thread);
/* Whether it has returned or been killed. */
bool scheduler_has_ended(const Thread *thread);

/* The running ones, or NULL outside scheduler_run(). */
Thread *scheduler_thread(void);
Process *scheduler_process(void);

int64_t scheduler_now_us(void);
/* The same, but no two calls give the same time. */
int64_t scheduler_tick_us(void);

/* Waits for scheduler_wake() on `object`, which is any address. Returns false at the deadline. */
bool scheduler_wait(const void *object, int64_t deadline_us);
void scheduler_wake(const void *object);
void scheduler_wake_one(const void *object);
void scheduler_sleep(int64_t duration_us);

/* A sleep that is the machine's doing, such as a wait for its disk. */
void scheduler_stall(int64_t duration_us);

/* Sometimes lets other threads run for a moment, as a kernel might at any time. */
void scheduler_preempt(void);
