/* One call to a site to run some slices, on a thread of its own. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "mdm/catalog/objects.h"
#include "mdm/sites/sites.h"

#include <sys/statvfs.h>
#include <xxhash.h>

/* Small files go together until they make this much. */
#define BATCH_BYTES (512 * KIB)
#define AVOID_US (2 * SECOND_US)
#define RETRY_US (500 * MILLISECOND_US)
/* The catalog is on the same disk as the results. */
#define SPARED_BYTES (64 * MIB)

enum {
    MAX_BATCH_SLICES = 64
};

struct Batch {
    Job *job;
    Lane *lane; /* NULL once it has been abandoned; under the lock, like `next` and the slices */
    uint32_t site;
    Slice *slices[MAX_BATCH_SLICES];
    size_t count, next;

    /* The thread's own. */
    Slice copies[MAX_BATCH_SLICES];
    bool fetches[MAX_BATCH_SLICES];
    Arena *arena;
    Atlas__RunRequest *request;
    GArray *arrived; /* of Atlas__Range; NULL once everything has */
    Atlas__Outcome outcome;
    uint64_t offset, lacking_bytes;
    XXH3_state_t *hash;
    bool fatal; /* the failure is the job's, not the site's */
};

static void leave_lane(Batch *batch)
{
    assert_locked(&batch->job->jobs->lock);
    Lane *lane = g_steal_pointer(&batch->lane);
    for (; batch->next < batch->count; batch->next++) {
        lane->running_bytes -= batch->slices[batch->next]->end - batch->slices[batch->next]->start;
        lane->disturbed = true;
        job_unplace(batch->job, batch->slices[batch->next]);
    }
    g_queue_remove(&lane->batches, batch);
    if (!lane->batches.length)
        lane->busy_us += clock_now_us() - lane->busy_since_us;
}

void batches_abandon(Job *job, Lane *lane)
{
    while (lane->batches.length)
        leave_lane(lane->batches.head->data);
    while (lane->queue.length)
        job_unplace(job, lane_take(lane, false));
}

static bool has_arrived(const Batch *batch, uint64_t offset)
{
    for (unsigned i = 0; batch->arrived && i < batch->arrived->len; i++)
        if (g_array_index(batch->arrived, Atlas__Range, i).start <= offset &&
            offset < g_array_index(batch->arrived, Atlas__Range, i).end)
            return true;
    return !batch->arrived;
}

/* The site's own first, and at each further attempt the next. */
static const ReplicaInfo *choose_replica(const Batch *batch, const ObjectInfo *object, unsigned attempts)
{
    g_autoptr(GPtrArray) choices = g_ptr_array_new();
    for (ReplicaInfo *replica = object->live; replica != object->live + object->live_count; replica++)
        if (sites_serves(batch->job->jobs->manager->sites, replica->site))
            g_ptr_array_insert(choices, replica->site == batch->site ? 0 : -1, replica);
    return choices->len ? choices->pdata[attempts % choices->len] : NULL;
}

static Atlas__Task *describe(Store *store, Batch *batch, size_t index)
{
    const Slice *slice = &batch->copies[index];
    Atlas__Task *task = MESSAGE_NEW(batch->arena, task);
    task->file_bytes = slice->size;
    task->exact = slice->exact;
    task->range = MESSAGE_NEW(batch->arena, range);
    task->range->start = slice->start;
    task->range->end = slice->end;
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(store, slice->ino, &count, batch->arena);
    for (size_t i = 0; i < count; i++) {
        const ReplicaInfo *replica = choose_replica(batch, &objects[i], slice->attempts);
        if (!replica || !has_arrived(batch, objects[i].start))
            continue;
        Atlas__Part *part =
            sites_part(batch->job->jobs->manager->sites, &objects[i],
                       i + 1 < count ? objects[i + 1].start : slice->size, replica, batch->arena);
        batch->fetches[index] |= replica->site != batch->site && part->start < slice->end &&
                                 part->end > (slice->start + slice->end) / 2;
        MESSAGE_APPEND(batch->arena, task, parts, part);
    }
    return task;
}

static bool check_unchanged(Store *store, Batch *batch, const Slice *slice, GError **error)
{
    uint64_t version = 0;
    batch->fatal =
        slice->version && (!slices_version(store, slice->ino, &version, NULL) || version != slice->version);
    return !batch->fatal || fail(error, ESTALE, "%s has been %s since the job began", slice->path,
                                 version ? "opened for writing" : "removed");
}

static bool prepare(Store *store, void *context, GError **error)
{
    Batch *batch = context;
    for (size_t i = 0; i < batch->count; i++) {
        if (!check_unchanged(store, batch, &batch->copies[i], error))
            return false;
        MESSAGE_APPEND(batch->arena, batch->request, tasks, describe(store, batch, i));
    }
    return true;
}

static bool check_next(Store *store, void *context, GError **error)
{
    Batch *batch = context;
    return check_unchanged(store, batch, &batch->copies[batch->next], error);
}

static void retry_later(Job *job, Slice *slice, const Atlas__Outcome *outcome)
{
    if (outcome->code == EAGAIN && job->record->state == JOB_STATE(STORING)) {
        slice_set_state(slice, SLICE_WAITING);
        return;
    }
    slice->attempts++;
    job_unplace(job, slice);
    job->place_at_us = clock_now_us() + RETRY_US;
    g_free(job->last_failure);
    job->last_failure = g_strdup_printf("%s: %s", slice->path, outcome->message);
    job_note(job, "%s", job->last_failure);
}

static void take_outcome(Batch *batch, Lane *lane)
{
    Job *job = batch->job;
    const Atlas__Outcome *outcome = &batch->outcome;
    g_assert(batch->next < batch->count);
    bool fetched = batch->fetches[batch->next];
    Slice *slice = batch->slices[batch->next++];
    uint64_t bytes = slice->end - slice->start;
    lane->running_bytes -= bytes;
    lane->disturbed |= fetched || *outcome->message;
    if (outcome->code) {
        lane->avoided_until_us = slice->attempts % 2 ? clock_now_us() + AVOID_US : lane->avoided_until_us;
        retry_later(job, slice, outcome);
        return;
    }
    slice->begin = outcome->empty ? slice->end : outcome->begin;
    slice->finish = outcome->empty ? slice->end : outcome->finish;
    if (*outcome->message) {
        job_take_failure(job, slice, lane->share->name, outcome);
        return;
    }
    slice_set_state(slice, SLICE_DONE);
    slice->result_offset = batch->offset;
    slice->result_bytes = outcome->output_bytes;
    slice->checksum = XXH3_64bits_digest(batch->hash);
    lane->timed_bytes += bytes;
    lane->share->done_bytes += bytes;
    lane->share->fetched_bytes += fetched ? bytes : 0;
    lane->share->seconds = job_seconds(job->record);
    job->record->done_bytes += bytes;
    job->stuck_since_us = 0;
    g_clear_pointer(&job->last_failure, g_free);
    persistence_save_slice(job, slice);
}

static bool reserve_result(Batch *batch, uint64_t size, GError **error)
{
    Job *job = batch->job;
    struct statvfs space;
    batch->offset = job->results_end;
    batch->lacking_bytes = size;
    XXH3_64bits_reset(batch->hash);
    batch->fatal = true;
    if (size > batch->request->max_output_bytes - MIN(job->results_end, batch->request->max_output_bytes))
        return fail(error, EFBIG, "its result is larger than the setting job_output allows");
    if (size > MIB && fstatvfs(job->results, &space) == 0 &&
        space.f_bavail * space.f_frsize < size + SPARED_BYTES)
        return fail(error, ENOSPC, "the manager's disk has no room for its result");
    job->results_end += size;
    batch->fatal = false;
    return true;
}

/* Takes in the start of a task's answer, or only looks whether it is still wanted. */
static bool begin_reply(Batch *batch, const Atlas__RunReply *reply, GError **error)
{
    LOCK(batch->job->jobs);
    if (!batch->lane)
        return fail_code(error, ECANCELED);
    if (reply->outcome ? batch->lacking_bytes || batch->next == batch->count || reply->output.len
                       : reply->output.len > batch->lacking_bytes)
        return fail(error, EPROTO, "its answer is malformed");
    if (!reply->outcome)
        return true;
    batch->outcome = *reply->outcome;
    batch->outcome.message = arena_text(batch->arena, reply->outcome->message);
    batch->outcome.error_output =
        bytes_copy(batch->arena, bytes_text(reply->outcome->error_output), reply->outcome->error_output.len);
    return reserve_result(batch, reply->outcome->output_bytes, error);
}

static bool take_reply(const void *message, void *context, GError **error)
{
    const Atlas__RunReply *reply = message;
    Batch *batch = context;
    Job *job = batch->job;
    if (!begin_reply(batch, reply, error))
        return false;
    if (reply->output.len) {
        batch->fatal =
            !io_write_at(job->results, reply->output.data, reply->output.len,
                         batch->offset + batch->outcome.output_bytes - batch->lacking_bytes, error);
        if (batch->fatal)
            return fail_prefix(error, "keep its result");
        XXH3_64bits_update(batch->hash, reply->output.data, reply->output.len);
        batch->lacking_bytes -= reply->output.len;
    }
    if (batch->lacking_bytes || (!reply->outcome && !reply->output.len))
        return true;
    LOCK(job->jobs);
    if (!batch->lane)
        return fail_code(error, ECANCELED);
    if (!fault_pass("job.taking", error) ||
        !catalog_read(job->jobs->manager->catalog, check_next, batch, error))
        return false;
    take_outcome(batch, batch->lane);
    job_advance(job);
    return true;
}

static void conclude(Batch *batch, const GError *error)
{
    Job *job = batch->job;
    LOCK(job->jobs);
    Lane *lane = batch->lane;
    if (!lane)
        return;
    bool unfinished = batch->next < batch->count;
    leave_lane(batch);
    if (error && batch->fatal) {
        job_end(job, JOB_STATE(FAILED), error->message);
    } else if (unfinished) {
        lane->avoided_until_us = clock_now_us() + AVOID_US;
        job_note(job, "site %s failed: %s", lane->share->name,
                 error ? error->message : "its answer is malformed");
        batches_abandon(job, lane);
    }
    worker_wake(job->jobs->dispatcher);
}

static void run_batch(void *item)
{
    g_autofree Batch *batch = item;
    g_autoptr(Job) job = batch->job;
    g_autoptr(Arena) arena = batch->arena;
    g_autoptr(GArray) arrived = batch->arrived;
    g_autoptr(GError) error = NULL;
    Manager *manager = job->jobs->manager;
    batch->hash = XXH3_createState();
    if (catalog_read(manager->catalog, prepare, batch, &error))
        sites_stream(manager->sites, batch->site, "Run", batch->request, take_reply, batch, &error);
    XXH3_freeState(batch->hash);
    conclude(batch, error);
}

void batch_start(Job *job, Lane *lane)
{
    assert_locked(&job->jobs->lock);
    g_assert(lane->queue.length);
    const Atlas__Job *record = job->record;
    Batch *batch = g_new(Batch, 1);
    *batch = (Batch){
        .job = g_atomic_rc_box_acquire(job), .lane = lane, .site = lane->share->site, .arena = arena_new()};
    for (uint64_t bytes = 0; lane->queue.length && batch->count < MAX_BATCH_SLICES && bytes < BATCH_BYTES;) {
        Slice *slice = batch->slices[batch->count] = lane_take(lane, false);
        slice_set_state(slice, SLICE_RUNNING);
        batch->copies[batch->count++] = *slice;
        bytes += slice->end - slice->start;
        lane->running_bytes += slice->end - slice->start;
    }
    batch->request = MESSAGE_NEW(batch->arena, run_request);
    batch->request->app = record->spec->app;
    batch->request->args = record->spec->args;
    batch->request->n_args = record->spec->n_args;
    batch->request->max_output_bytes =
        (uint64_t)settings_amount(job->jobs->manager->settings, SETTING_JOB_OUTPUT);
    if (record->state == JOB_STATE(STORING)) {
        batch->request->head = record->head;
        batch->arrived = g_array_new(FALSE, FALSE, sizeof(Atlas__Range));
        for (size_t i = 0; i < record->n_arrived; i++)
            g_array_append_vals(batch->arrived, record->arrived[i], 1);
    }
    if (!lane->batches.length)
        lane->busy_since_us = clock_now_us();
    g_queue_push_tail(&lane->batches, batch);
    parallel_start(run_batch, batch);
}
