/* Running a scenario: each strategy gets its own copy of each federation that is drawn, and all of the jobs.
 */
#pragma once

#include "sim/scenario.h"

/* Means over the draws. */
typedef struct {
    double seconds;       /* from the job's arrival to its end; INFINITY if the strategy once found no way */
    double planning_us;   /* on this machine */
    const char *division; /* in the first draw, in words */
} JobResult;

typedef struct {
    JobResult *jobs;
    double makespan_seconds;
    double variation; /* of the time that the sites work: its standard deviation over its mean */
} Results;

/* One for each strategy, in `arena`. */
Results *simulation_run(const Scenario *scenario, Arena *arena);
