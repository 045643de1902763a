/* The dispatcher is the worker that sends slices to the sites. Each site is given those of the oldest jobs
 * first. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/locks.h"
#include "mdm/sites/sites.h"

#define TICK_US (100 * MILLISECOND_US)
#define IDLE_US (60 * SECOND_US)
#define RETRY_US (500 * MILLISECOND_US)
/* For a client that is storing to come back in, after a restart or a break. */
#define UNATTENDED_US (15 * SECOND_US)

static bool is_running(const Job *job)
{
    for (unsigned i = 0; i < job->lanes->len; i++)
        if (((Lane *)job->lanes->pdata[i])->batches.length)
            return true;
    return false;
}

/* A job that gets nowhere waits as long as repair does for a site to come back. */
static void place_again(Job *job)
{
    Atlas__Job *record = job->record;
    int64_t now_us = clock_now_us();
    if (!job->unplaced || now_us < job->place_at_us)
        return;
    g_autoptr(GError) error = NULL;
    if (!job->stuck_since_us)
        job->stuck_since_us = now_us;
    if (!assign_slices(job, false, &error)) {
        job->place_at_us = now_us + RETRY_US;
        job_note(job, "%s", error->message);
    }
    /* Sites are avoided after a task has failed on them, and that failure is what has to be mended. */
    if (error && !error_is(error, ESTALE) && job->last_failure)
        error_prefix(&error, "%s; and then", job->last_failure);
    int64_t patience_us = settings_us(job->jobs->manager->settings, SETTING_REPAIR_AFTER);
    if (error_is(error, ESTALE) ||
        (now_us - job->stuck_since_us > patience_us && !is_running(job) && record->n_events))
        job_end(job, JOB_STATE(FAILED),
                error ? error->message : strchr(record->events[record->n_events - 1], ':') + 2);
}

static void supervise(Job *job)
{
    Manager *manager = job->jobs->manager;
    if (job->record->state != JOB_STATE(STORING) || leases_has_session(manager->leases, job->record->session))
        job->attended_us = clock_now_us();
    if (clock_now_us() - job->attended_us > UNATTENDED_US)
        job_end(job, JOB_STATE(FAILED), "the client that was storing its data has gone");
    for (unsigned i = 0; i < job->lanes->len; i++) {
        Lane *lane = job->lanes->pdata[i];
        if ((!lane->queue.length && !lane->batches.length) || sites_serves(manager->sites, lane->share->site))
            continue;
        job_note(job, "site %s is down, so its tasks are placed again", lane->share->name);
        batches_abandon(job, lane);
    }
    if (!job_has_ended(job->record))
        place_again(job);
}

/* One batch more than the site has slots is sent, so that none waits for a round trip. */
static void fill_lane(Job *job, Lane *lane)
{
    g_autoptr(Arena) arena = arena_new();
    GPtrArray *active = job->jobs->active;
    uint32_t slots = sites_get(job->jobs->manager->sites, lane->share->site, arena)->report->slots;
    g_autoptr(GPtrArray) others = g_ptr_array_new();
    unsigned running = 0;
    for (unsigned i = 0; i < active->len; i++) {
        Lane *other = job_find_lane(active->pdata[i], lane->share->site);
        running += other ? other->batches.length : 0;
        if (other && other != lane && other->batches.length)
            g_ptr_array_add(others, other);
    }
    for (; running <= slots && lane->queue.length; running++) {
        for (unsigned i = 0; i < others->len; i++)
            lane->disturbed = ((Lane *)others->pdata[i])->disturbed = true;
        batch_start(job, lane);
    }
}

static void retire_ended(Jobs *jobs)
{
    for (unsigned i = jobs->active->len; i > 0; i--) {
        Job *job = jobs->active->pdata[i - 1];
        if (!job_has_ended(job->record) || !persistence_close(job, NULL))
            continue;
        g_ptr_array_remove_index(jobs->active, i - 1);
        g_cond_broadcast(&jobs->ended);
    }
}

static void hand_out(Jobs *jobs)
{
    GPtrArray *active = jobs->active;
    for (unsigned i = 0; i < active->len; i++)
        supervise(active->pdata[i]);
    retire_ended(jobs);
    /* The newest job has the most left to gain. */
    for (unsigned i = active->len; i > 0; i--)
        assign_to_idle(active->pdata[i - 1]);
    for (unsigned i = 0; i < active->len; i++) {
        Job *job = active->pdata[i];
        for (unsigned at = 0; at < job->lanes->len; at++)
            if (((Lane *)job->lanes->pdata[at])->queue.length)
                fill_lane(job, job->lanes->pdata[at]);
    }
}

static int64_t dispatch(void *context)
{
    Jobs *jobs = context;
    Manager *manager = jobs->manager;
    sites_await_start(manager->sites);
    if (workers_now_us(manager->workers) >= jobs->prune_at_us) {
        persistence_prune(manager);
        jobs->prune_at_us = workers_now_us(manager->workers) + IDLE_US;
    }
    LOCK(jobs);
    hand_out(jobs);
    return jobs->active->len ? TICK_US : IDLE_US;
}

Jobs *jobs_load(Manager *manager, GError **error)
{
    Jobs *jobs = g_new(Jobs, 1);
    *jobs = (Jobs){.manager = manager,
                   .dispatcher = worker_new(manager->workers, "jobs", (Pacing){0}, dispatch, jobs),
                   .active = g_ptr_array_new_with_free_func((GDestroyNotify)job_unref)};
    return persistence_resume(jobs, error) ? jobs : NULL;
}

void jobs_start(Jobs *jobs)
{
    worker_start(jobs->dispatcher, 0);
}
