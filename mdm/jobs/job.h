/* The inside of a job, for the files of this directory. Call everything here with the lock, unless it says
 * otherwise.
 *
 * A job runs an app over some files. A slice is a byte range of that input. Its task processes every line
 * that starts in the range, even one that ends beyond it, so each line belongs to exactly one slice. Each
 * site that works on the job has a lane: a queue of slices, which are sent to the site in batches.
 *
 * A slice whose site or input is out of reach is placed again. The legal changes of state, of slices and of
 * jobs, stand in two tables in job.c.
 *
 * A row of CSV may have a line break in quotes, so that the next slice starts in the middle of it. Results
 * are therefore confirmed in order. One counts only if it began where the one before it finished, and is
 * otherwise run again from there.
 *
 * The catalog has each job, its slices, and which of them are done. After a restart, the rest are placed
 * anew. */
#pragma once

#include "base/locks.h"
#include "mdm/catalog/job_rows.h"
#include "mdm/jobs/jobs.h"
#include "mdm/sites/offers.h"

#define JOB_STATE(NAME) ATLAS__JOB__STATE__##NAME
/* What fetching from another site costs before the first byte, and a margin for rates that are a little off.
 */
#define FETCH_SETUP_SECONDS 0.25

typedef struct Batch Batch;

typedef struct {
    Atlas__Share *share;
    GQueue queue;   /* of Slice */
    GQueue batches; /* under way */
    uint64_t queued_bytes, running_bytes;
    int64_t avoided_until_us;
    /* For its rate. */
    int64_t busy_us, busy_since_us;
    uint64_t timed_bytes;
    bool disturbed; /* by fetching, by a failure, or by another job */
} Lane;

/* Counted, since a batch may outlive it. */
typedef struct {
    Jobs *jobs;
    Arena *arena;
    Arena *slices_arena; /* if they were cut later */
    Atlas__Job *record;
    Slice *slices; /* in order of file and place; made once */
    size_t slice_count, confirmed;
    bool unplaced; /* some slice is */
    bool unsaved;  /* some slice could not be saved */
    GPtrArray *lanes;
    int results;
    uint64_t results_end;
    int64_t place_at_us, stuck_since_us, attended_us;
    char *last_failure; /* why a task could not be run, unless one has been done since */
} Job;

struct Jobs {
    Manager *manager;
    Worker *dispatcher;
    int64_t prune_at_us; /* the dispatcher's own */
    GMutex lock;
    GCond ended;
    GPtrArray *active; /* of Job, the oldest first */
};

#define FOR_EACH_SLICE(job) \
    for (Slice *slice = (job)->slices; slice != (job)->slices + (job)->slice_count; slice++)

/* mdm/jobs/job.c */

/* Takes over the arena, which holds the record. These two need no lock. */
Job *job_new(Jobs *jobs, Atlas__Job *record, Arena *arena);
void job_unref(Job *job);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Job, job_unref)

/* These assert that the change is legal. */
void job_set_state(Job *job, Atlas__Job__State state);
void slice_set_state(Slice *slice, SliceState state);

bool job_has_ended(const Atlas__Job *record);
double job_seconds(const Atlas__Job *record);
Demand job_demand(const Job *job, const char *sites, bool stores);
void job_note(Job *job, const char *format, ...) G_GNUC_PRINTF(2, 3);

Lane *job_find_lane(const Job *job, uint32_t site);
/* For a share that is in the record. */
Lane *job_add_lane(Job *job, Atlas__Share *share);
/* Makes one if the site has none. */
Lane *job_lane(Job *job, const Offers *offers, size_t index);
void lane_push(Lane *lane, Slice *slice);
Slice *lane_take(Lane *lane, bool last);
/* The rate that it has shown in this job, or else was expected to. */
double lane_rate(const Lane *lane);
/* How long what it has queued and under way will take. */
double lane_seconds(const Lane *lane);

/* How long the site will be busy with the jobs before `last`, or with all if that is NULL. */
double jobs_busy_seconds(const Jobs *jobs, uint32_t site, const Job *last);

/* Has the slice placed again. */
void job_unplace(Job *job, Slice *slice);

/* Confirms what can be, and ends the job if nothing is left or a slice has failed. */
void job_advance(Job *job);

/* The slice's app has failed on that site. */
void job_take_failure(Job *job, Slice *slice, const char *site, const Atlas__Outcome *outcome);

/* It stays active until that is in the catalog. `problem` may be NULL. Does nothing if it has ended. */
void job_end(Job *job, Atlas__Job__State state, const char *problem);

/* mdm/jobs/slices.c */

typedef struct {
    Slice *slices;
    size_t count;
    uint64_t bytes;
    bool of_tree;
} Cutting;

/* Cuts up the files at or below the spec's path, or the one file `ino` that is being stored. Needs no lock,
 * and may wait. */
bool slices_cut(Manager *manager, const Atlas__JobSpec *spec, uint64_t ino, Cutting *cutting, Arena *arena,
                GError **error);

/* What a slice's `version` would be now. Fails if the file has gone or is being written. Needs no lock. */
bool slices_version(Store *store, uint64_t ino, uint64_t *version, GError **error);

/* mdm/jobs/assign.c */

/* Queues the slices that are unplaced. Fails if some have to stay so. With `first`, sets the job's
 * predictions. */
bool assign_slices(Job *job, bool first, GError **error);

/* The same for those of a part that has just been stored, on its own site. */
void assign_arrived(Job *job, const Atlas__Range *range);

/* Gives a site that has come free some of what the job's slowest site has left, if it would finish that
 * sooner. */
void assign_to_idle(Job *job);

/* mdm/jobs/batch.c */

/* Starts as much of the lane's queue as makes one call. */
void batch_start(Job *job, Lane *lane);

/* Gives up all that a lane has under way or queued. */
void batches_abandon(Job *job, Lane *lane);

/* mdm/jobs/persistence.c */

/* Gives a new job its number. */
bool persistence_add(Job *job, GError **error);
/* Saves the job, and `count` slices from `first`. */
bool persistence_save(Job *job, const Slice *first, size_t count, bool durable, GError **error);
void persistence_save_slice(Job *job, const Slice *slice);
/* Saves a job that has ended, and the rates that its sites have shown. */
bool persistence_close(Job *job, GError **error);

/* Call the rest without the lock. */

/* Makes the jobs that had not ended active again. */
bool persistence_resume(Jobs *jobs, GError **error);
/* This may also be called with it. */
Atlas__Job *persistence_load(Manager *manager, uint64_t id, Arena *arena, GError **error);
/* Removes the jobs and results that are too old or too many. */
void persistence_prune(Manager *manager);
