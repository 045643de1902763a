#include "mdm/jobs/job.h"

#include "base/io.h"
#include "base/text.h"
#include "geo/apps/app.h"

#include <inttypes.h>
#include <math.h>

/* Less tells more of what starting a task costs than of the rate. */
#define LEAST_TIMED_US (300 * MILLISECOND_US)

enum {
    MAX_EVENTS = 100
};

#define TO(state) (1U << (state))

/* The states that may follow each. */
static const unsigned next_slice_states[] = {
    [SLICE_WAITING] = TO(SLICE_UNPLACED),
    [SLICE_UNPLACED] = TO(SLICE_QUEUED) | TO(SLICE_WAITING) | TO(SLICE_UNPLACED),
    /* It may move to the queue of another site. */
    [SLICE_QUEUED] = TO(SLICE_RUNNING) | TO(SLICE_QUEUED) | TO(SLICE_UNPLACED),
    [SLICE_RUNNING] = TO(SLICE_DONE) | TO(SLICE_FAILED) | TO(SLICE_UNPLACED) | TO(SLICE_WAITING),
    /* Confirming it may show that no line starts in it, or that it must run again. */
    [SLICE_FAILED] = TO(SLICE_DONE) | TO(SLICE_UNPLACED),
    [SLICE_DONE] = TO(SLICE_DONE) | TO(SLICE_UNPLACED),
};

/* Besides, a job may fail in any state: even one that has ended does if its result cannot be kept. */
static const unsigned next_job_states[] = {
    [JOB_STATE(STORING)] = TO(JOB_STATE(RUNNING)) | TO(JOB_STATE(CANCELLED)),
    [JOB_STATE(RUNNING)] = TO(JOB_STATE(DONE)) | TO(JOB_STATE(CANCELLED)),
};

void slice_set_state(Slice *slice, SliceState state)
{
    g_assert(next_slice_states[slice->state] & TO(state));
    slice->state = state;
}

void job_set_state(Job *job, Atlas__Job__State state)
{
    assert_locked(&job->jobs->lock);
    g_assert(state == JOB_STATE(FAILED) ||
             (!job_has_ended(job->record) && next_job_states[job->record->state] & TO(state)));
    job->record->state = state;
}

static void free_lane(void *data)
{
    g_autofree Lane *lane = data;
    g_queue_clear(&lane->queue);
}

Lane *job_add_lane(Job *job, Atlas__Share *share)
{
    Lane *lane = g_memdup2(&(Lane){.share = share}, sizeof(Lane));
    g_ptr_array_add(job->lanes, lane);
    return lane;
}

Job *job_new(Jobs *jobs, Atlas__Job *record, Arena *arena)
{
    Job *job = g_atomic_rc_box_new(Job);
    *job = (Job){.jobs = jobs,
                 .arena = arena,
                 .record = record,
                 .lanes = g_ptr_array_new_with_free_func(free_lane),
                 .results = -1,
                 .attended_us = clock_now_us()};
    /* Only a field that has been appended to from its start can grow. */
    Atlas__Job unpacked = *record;
    record->shares = NULL;
    record->events = NULL;
    record->arrived = NULL;
    record->n_shares = record->n_events = record->n_arrived = 0;
    for (size_t i = 0; i < unpacked.n_shares; i++)
        MESSAGE_APPEND(arena, record, shares, job_add_lane(job, unpacked.shares[i])->share);
    for (size_t i = 0; i < unpacked.n_events; i++)
        MESSAGE_APPEND(arena, record, events, unpacked.events[i]);
    for (size_t i = 0; i < unpacked.n_arrived; i++)
        MESSAGE_APPEND(arena, record, arrived, unpacked.arrived[i]);
    return job;
}

static void clear_job(void *data)
{
    Job *job = data;
    fd_clear(&job->results);
    g_free(job->last_failure);
    g_ptr_array_unref(job->lanes);
    g_clear_pointer(&job->slices_arena, arena_free);
    arena_free(job->arena);
}

void job_unref(Job *job)
{
    g_atomic_rc_box_release_full(job, clear_job);
}

bool job_has_ended(const Atlas__Job *record)
{
    return record->state != JOB_STATE(STORING) && record->state != JOB_STATE(RUNNING);
}

double job_seconds(const Atlas__Job *record)
{
    return job_has_ended(record) ? record->seconds
                                 : (double)MAX(clock_wall_ns() - record->started_ns, 1) / SECOND_NS;
}

Demand job_demand(const Job *job, const char *sites, bool stores)
{
    return (Demand){sites, job->record->spec->app, job->record->spec->n_args > 0, stores};
}

void job_note(Job *job, const char *format, ...)
{
    if (job->record->n_events == MAX_EVENTS)
        return;
    va_list args;
    va_start(args, format);
    g_autofree char *raw = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *text = text_printable(raw);
    size_t count = job->record->n_events;
    if (!count || !g_str_has_suffix(job->record->events[count - 1], text))
        MESSAGE_APPEND(job->arena, job->record, events,
                       arena_take(job->arena, g_strdup_printf("%.1f s: %s", job_seconds(job->record), text)));
}

Lane *job_find_lane(const Job *job, uint32_t site)
{
    for (unsigned i = 0; i < job->lanes->len; i++)
        if (((Lane *)job->lanes->pdata[i])->share->site == site)
            return job->lanes->pdata[i];
    return NULL;
}

Lane *job_lane(Job *job, const Offers *offers, size_t index)
{
    Lane *lane = job_find_lane(job, offers->sites[index]->id);
    if (lane)
        return lane;
    Atlas__Share *share = MESSAGE_NEW(job->arena, share);
    share->site = offers->sites[index]->id;
    share->name = arena_text(job->arena, offers->sites[index]->name);
    share->rate = offers->offers[index].compute_rate;
    MESSAGE_APPEND(job->arena, job->record, shares, share);
    return job_add_lane(job, share);
}

void lane_push(Lane *lane, Slice *slice)
{
    slice_set_state(slice, SLICE_QUEUED);
    g_queue_push_tail(&lane->queue, slice);
    lane->queued_bytes += slice->end - slice->start;
}

Slice *lane_take(Lane *lane, bool last)
{
    Slice *slice = last ? g_queue_pop_tail(&lane->queue) : g_queue_pop_head(&lane->queue);
    g_assert(slice && slice->state == SLICE_QUEUED);
    lane->queued_bytes -= slice->end - slice->start;
    return slice;
}

double lane_rate(const Lane *lane)
{
    int64_t busy_us = lane->busy_us + (lane->batches.length ? clock_now_us() - lane->busy_since_us : 0);
    if (busy_us < LEAST_TIMED_US)
        return fmax(lane->share->rate, 1);
    /* What is under way may be anything from just begun to nearly done. */
    double least = (double)lane->timed_bytes * SECOND_US / (double)busy_us;
    double most = (double)(lane->timed_bytes + lane->running_bytes) * SECOND_US / (double)busy_us;
    return fmax(CLAMP(lane->share->rate, least, most), 1);
}

double lane_seconds(const Lane *lane)
{
    return ((double)lane->queued_bytes + (double)lane->running_bytes / 2) / lane_rate(lane);
}

double jobs_busy_seconds(const Jobs *jobs, uint32_t site, const Job *last)
{
    double seconds = 0;
    for (unsigned i = 0; i < jobs->active->len && jobs->active->pdata[i] != last; i++) {
        const Job *job = jobs->active->pdata[i];
        const Lane *lane = *job->record->spec->app ? job_find_lane(job, site) : NULL;
        if (!lane)
            continue;
        seconds += lane_seconds(lane);
        if (job->record->state == JOB_STATE(STORING) && lane->share->store_seconds <= 0)
            seconds = fmax(seconds, lane->share->predicted_store_seconds - job_seconds(job->record)) +
                      (double)lane->share->planned_bytes / lane_rate(lane);
    }
    return seconds;
}

void job_unplace(Job *job, Slice *slice)
{
    slice_set_state(slice, SLICE_UNPLACED);
    job->unplaced = true;
}

static void fail_for(Job *job, const Slice *slice)
{
    g_autofree char *place =
        slice->begin ? g_strdup_printf(" from byte %" PRIu64, slice->begin) : g_strdup("");
    g_autofree char *problem = g_strdup_printf("%s of %s%s failed %s", job->record->spec->app, slice->path,
                                               place, slice->failure->message);
    job->record->failed_task = slice->failure;
    job_end(job, JOB_STATE(FAILED), problem);
}

/* Returns false if it has to be run again. */
static bool confirm(Job *job, Slice *slice)
{
    uint64_t expected = slice != job->slices && slice[-1].end < slice[-1].size ? slice[-1].finish : 0;
    if (slice->begin == expected && expected < slice->end)
        return true;
    if (expected >= slice->end) {
        slice_set_state(slice, SLICE_DONE);
        slice->begin = slice->end;
        slice->finish = expected;
        slice->result_offset = slice->result_bytes = slice->checksum = 0;
        slice->exact = false;
        persistence_save_slice(job, slice);
        return true;
    }
    job->record->done_bytes -=
        MIN(job->record->done_bytes, slice->state == SLICE_DONE ? slice->end - slice->start : 0);
    slice->start = expected;
    slice->exact = true;
    job_unplace(job, slice);
    return false;
}

void job_advance(Job *job)
{
    assert_locked(&job->jobs->lock);
    for (; job->confirmed < job->slice_count && !job_has_ended(job->record); job->confirmed++) {
        Slice *slice = &job->slices[job->confirmed];
        if (slice->state < SLICE_FAILED || !confirm(job, slice))
            return;
        if (slice->state == SLICE_FAILED)
            fail_for(job, slice);
    }
    if (job->record->state == JOB_STATE(RUNNING))
        job_end(job, JOB_STATE(DONE), NULL);
}

void job_take_failure(Job *job, Slice *slice, const char *site, const Atlas__Outcome *outcome)
{
    const App *app = app_find(job->record->spec->app);
    slice_set_state(slice, SLICE_FAILED);
    slice->failure = MESSAGE_NEW(job->arena, outcome);
    *slice->failure = *outcome;
    slice->failure->message =
        arena_take(job->arena, g_strdup_printf("on site %s: %s", site, outcome->message));
    slice->failure->error_output =
        bytes_copy(job->arena, bytes_text(outcome->error_output), outcome->error_output.len);
    /* One that reads rows may only have started in the middle of one. */
    if (!app || !app->reads_rows)
        fail_for(job, slice);
}

void job_end(Job *job, Atlas__Job__State state, const char *problem)
{
    Atlas__Job *record = job->record;
    if (job_has_ended(record))
        return;
    record->seconds = job_seconds(record);
    job_set_state(job, state);
    record->problem = arena_take(job->arena, text_printable(problem ? problem : ""));
    record->head = bytes_of("");
    record->done_bytes = state == JOB_STATE(DONE) ? record->bytes : record->done_bytes;
    for (unsigned i = 0; i < job->lanes->len; i++)
        batches_abandon(job, job->lanes->pdata[i]);
    worker_wake(job->jobs->dispatcher);
}
