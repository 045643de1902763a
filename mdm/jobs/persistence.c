/* Keeping jobs across a restart. The catalog has each job and its slices. The results are in the federation's
 * directory, where the file jobs/ID holds those of the slices in the order that they arrived.
 *
 * That file is synced only when the job ends. If the manager restarts before then, a slice whose result does
 * not match its checksum is run again. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"

#include <fcntl.h>
#include <inttypes.h>
#include <xxhash.h>

#define KEEP_RESULT_NS DAY_NS
/* For whoever is waiting for a result to read it, however many others there are. */
#define FRESH_NS (600 * SECOND_NS)
#define PIECE_BYTES MIB

enum {
    KEPT_JOBS = 1000
};

G_DEFINE_AUTOPTR_CLEANUP_FUNC(XXH3_state_t, XXH3_freeState)

typedef struct {
    Job *job;
    const Slice *first;
    size_t count;
} Saving;

static char *results_path(const Manager *manager, uint64_t id)
{
    return g_strdup_printf("%s/jobs/%" PRIu64, manager->directory, id);
}

static bool open_results(Job *job, int flags, GError **error)
{
    g_autofree char *path = results_path(job->jobs->manager, job->record->id);
    g_autofree char *directory = g_path_get_dirname(path);
    if (!*job->record->spec->app)
        return true;
    if (!io_make_directories(directory, 0700, error))
        return false;
    job->results = open(path, O_RDWR | O_CREAT | O_CLOEXEC | flags, 0600);
    return job->results >= 0 || fail_errno(error, "open %s", path);
}

static bool save(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Saving *saving = context;
    Atlas__Job *record = saving->job->record;
    g_autoptr(Arena) arena = arena_new();
    if (!record->id)
        record->id = job_rows_next_id(store);
    job_row_put(store, record->id, message_bytes(arena, record));
    if (record->spec->of_view && saving->count && !job_has_ended(record))
        job_row_keep_input(store, record->id, saving->first->ino);
    for (size_t i = 0; i < saving->count; i++)
        job_row_put_slice(store, record->id, (size_t)(saving->first - saving->job->slices) + i,
                          &saving->first[i]);
    return true;
}

bool persistence_save(Job *job, const Slice *first, size_t count, bool durable, GError **error)
{
    assert_locked(&job->jobs->lock);
    return catalog_write(job->jobs->manager->catalog, save, &(Saving){job, first, count}, &durable, error);
}

bool persistence_add(Job *job, GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (!persistence_save(job, job->slices, job->slice_count, true, error))
        return false;
    if (!open_results(job, O_TRUNC, &cause))
        job_end(job, JOB_STATE(FAILED), cause->message);
    return true;
}

static bool close_job(Store *store, void *context, GError **error)
{
    const Saving *saving = context;
    const Job *job = saving->job;
    const Atlas__Job *record = job->record;
    save(store, context, error);
    job_row_end(store, record->id, job->results_end);
    for (unsigned i = 0; record->state == JOB_STATE(DONE) && i < job->lanes->len; i++) {
        const Lane *lane = job->lanes->pdata[i];
        if (!lane->disturbed)
            offers_learn(store, record->spec->app, lane->share->site, lane->timed_bytes, lane->busy_us);
    }
    return true;
}

/* The results of a job that is done are made durable, with their name. Others are dropped. */
static bool close_results(const Job *job, bool done, GError **error)
{
    if ((done ? fdatasync(job->results) : ftruncate(job->results, 0)) != 0)
        return fail_code(error, errno);
    g_autofree char *path = results_path(job->jobs->manager, job->record->id);
    g_autofree char *directory = g_path_get_dirname(path);
    return !done || io_sync_directory(AT_FDCWD, directory, error);
}

bool persistence_close(Job *job, GError **error)
{
    Atlas__Job *record = job->record;
    assert_locked(&job->jobs->lock);
    g_assert(job_has_ended(record));
    bool done = record->state == JOB_STATE(DONE);
    record->output_bytes = 0;
    FOR_EACH_SLICE (job)
        record->output_bytes += done ? slice->result_bytes : 0;
    g_autoptr(GError) cause = NULL;
    if (job->results >= 0 && !close_results(job, done, &cause)) {
        job_set_state(job, JOB_STATE(FAILED));
        record->problem = arena_take(job->arena, g_strdup_printf("keep its result: %s", cause->message));
    }
    job->results_end = done ? job->results_end : 0;
    return catalog_write(job->jobs->manager->catalog, close_job,
                         &(Saving){job, job->slices, job->unsaved ? job->slice_count : 0}, DURABLY, error);
}

void persistence_save_slice(Job *job, const Slice *slice)
{
    job->unsaved |= !persistence_save(job, slice, 1, false, NULL);
}

/* Hands a slice's result to `call` in pieces, unless that is NULL, and verifies it. */
static bool read_result(int fd, const Slice *slice, RpcCall *call, GError **error)
{
    g_autofree uint8_t *data = g_malloc(MIN(slice->result_bytes, PIECE_BYTES));
    g_autoptr(XXH3_state_t) hash = XXH3_createState();
    Atlas__ResultPiece piece = MESSAGE(result_piece, .file = bytes_of(slice->path));
    XXH3_64bits_reset(hash);
    for (uint64_t done = 0; done < slice->result_bytes; done += PIECE_BYTES) {
        ssize_t count = io_read_at(fd, data, MIN(slice->result_bytes - done, PIECE_BYTES),
                                   slice->result_offset + done, error);
        piece.data = (ProtobufCBinaryData){(size_t)MAX(count, 0), data};
        XXH3_64bits_update(hash, data, piece.data.len);
        if (count < 0 || (call && !rpc_send(call, &piece, error)))
            return false;
    }
    return !slice->result_bytes || XXH3_64bits_digest(hash) == slice->checksum ||
           fail(error, EBADMSG, "its result is damaged: run it again");
}

static void resume(Store *store, Job *job)
{
    Atlas__Job *record = job->record;
    job->slices = job_row_load_slices(store, record->id, &job->slice_count, job->arena);
    record->done_bytes = 0;
    FOR_EACH_SLICE (job) {
        if (slice->state == SLICE_DONE && read_result(job->results, slice, NULL, NULL)) {
            job->results_end = MAX(job->results_end, slice->result_offset + slice->result_bytes);
            record->done_bytes += slice->end - slice->start;
            continue;
        }
        job_unplace(job, slice);
        if (record->state == JOB_STATE(STORING))
            slice_set_state(slice, SLICE_WAITING);
        for (size_t i = 0; i < record->n_arrived; i++)
            if (record->arrived[i]->start <= slice->start && slice->end <= record->arrived[i]->end)
                job_unplace(job, slice);
    }
    job_note(job, "the manager has started again");
}

static Atlas__Job *record_from(const JobRow *row, Arena *arena, GError **error)
{
    Atlas__Job *record =
        message_unpack(arena, &atlas__job__descriptor, row->record.data, row->record.len, error);
    if (record && !record->spec)
        record->spec = MESSAGE_NEW(arena, job_spec);
    return record;
}

bool persistence_resume(Jobs *jobs, GError **error)
{
    LOCK(jobs);
    Store *store = catalog_begin_read(jobs->manager->catalog);
    g_autoptr(Arena) scratch = arena_new();
    size_t count = 0;
    const JobRow *rows = job_rows_list_active(store, &count, scratch);
    for (size_t i = 0; i < count; i++) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        Atlas__Job *record = record_from(&rows[i], arena, NULL);
        if (!record)
            continue;
        Job *job = job_new(jobs, record, g_steal_pointer(&arena));
        g_ptr_array_add(jobs->active, job);
        if (open_results(job, 0, &cause))
            resume(store, job);
        else
            job_end(job, JOB_STATE(FAILED), cause->message);
    }
    if (!catalog_end_read(jobs->manager->catalog, store, error))
        return false;
    for (unsigned i = 0; i < jobs->active->len; i++)
        job_advance(jobs->active->pdata[i]);
    return true;
}

typedef struct {
    uint64_t id; /* 0 for all */
    Atlas__JobList *list;
    Arena *arena;
    bool has_result;
    Slice *slices;
    size_t slice_count;
} Lookup;

static bool look_up(Store *store, void *context, GError **error)
{
    Lookup *lookup = context;
    size_t count = 0;
    const JobRow *rows = job_rows_list(store, lookup->id, &count, lookup->arena);
    for (size_t i = 0; i < count; i++) {
        Atlas__Job *record = record_from(&rows[i], lookup->arena, error);
        if (!record)
            return false;
        record->head = bytes_of("");
        record->seconds = job_seconds(record);
        lookup->has_result = rows[i].has_result;
        MESSAGE_APPEND(lookup->arena, lookup->list, jobs, record);
    }
    return !lookup->id || lookup->list->n_jobs || fail(error, ENOENT, "there is no job %" PRIu64, lookup->id);
}

Atlas__Job *persistence_load(Manager *manager, uint64_t id, Arena *arena, GError **error)
{
    Lookup lookup = {.id = id ? id : INT64_MAX, .list = MESSAGE_NEW(arena, job_list), .arena = arena};
    return catalog_read(manager->catalog, look_up, &lookup, error) ? lookup.list->jobs[0] : NULL;
}

bool handle_list_jobs(RpcCall *call, GError **error)
{
    return catalog_read(((Manager *)call->context)->catalog, look_up,
                        &(Lookup){.list = call->reply, .arena = call->arena}, error);
}

static bool look_up_result(Store *store, void *context, GError **error)
{
    Lookup *lookup = context;
    if (!look_up(store, lookup, error))
        return false;
    if (!lookup->list->n_jobs || lookup->list->jobs[0]->state != JOB_STATE(DONE))
        return fail(error, ENODATA, "job %" PRIu64 " is not done, and has no result", lookup->id);
    lookup->slices = job_row_load_slices(store, lookup->id, &lookup->slice_count, lookup->arena);
    return lookup->has_result ||
           fail(error, ENODATA, "the result of job %" PRIu64 " is no longer kept", lookup->id);
}

bool handle_read_result(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Lookup lookup = {((const Atlas__JobRequest *)call->request)->id, MESSAGE_NEW(call->arena, job_list),
                     .arena = call->arena};
    g_autofree char *path = results_path(manager, lookup.id);
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC);
    bool ok = catalog_read(manager->catalog, look_up_result, &lookup, error);
    for (size_t i = 0; ok && i < lookup.slice_count; i++)
        ok = read_result(fd, &lookup.slices[i], call, error);
    return ok;
}

static bool drop_result(Store *store, void *id, GError **error G_GNUC_UNUSED)
{
    job_row_drop_result(store, *(uint64_t *)id);
    return true;
}

void persistence_prune(Manager *manager)
{
    int64_t now_ns = clock_wall_ns();
    JobRetention retention = {now_ns - KEEP_RESULT_NS, now_ns - FRESH_NS,
                              (uint64_t)settings_amount(manager->settings, SETTING_JOB_OUTPUT), KEPT_JOBS};
    g_autoptr(GArray) ids = job_rows_list_expired(manager->catalog, retention);
    for (unsigned i = 0; i < ids->len; i++) {
        g_autofree char *path = results_path(manager, g_array_index(ids, uint64_t, i));
        unlink(path);
        catalog_write(manager->catalog, drop_result, &g_array_index(ids, uint64_t, i), LAZILY, NULL);
    }
    if (ids->len)
        job_rows_prune(manager->catalog, KEPT_JOBS, NULL);
}
