/* Jobs in the catalog, and their results in the federation's directory: jobs/ID has the slices' partial
 * results, in the order that they came. It is synced when the job ends. Before that, a result that does not
 * match its checksum after a restart is made again. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>
#include <inttypes.h>
#include <xxhash.h>

#define KEEP_RESULT_NS DAY_NS
/* For whoever is waiting for a result to read it, however many others there are. */
#define FRESH_NS (600 * SECOND_NS)
#define PIECE_BYTES MIB
#define SLICE_COLUMNS                                                                             \
    "ino, version, size, path, sites, first, last, exact, done, began, finished, result_offset, " \
    "result_bytes, checksum"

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

static void put_slice(Store *store, const Job *job, const Slice *slice)
{
    store_run(store, "DELETE FROM slice WHERE job = ?1 AND number = ?2", INT(job->record->id),
              INT(slice - job->slices));
    store_run(store,
              "INSERT INTO slice(job, number, " SLICE_COLUMNS
              ") VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16)",
              INT(job->record->id), INT(slice - job->slices), INT(slice->ino), INT(slice->version),
              INT(slice->size), BLOB(bytes_of(slice->path)), TEXT(slice->sites), INT(slice->start),
              INT(slice->end), INT(slice->exact), INT(slice->state == SLICE_DONE), INT(slice->begin),
              INT(slice->finish), INT(slice->result_offset), INT(slice->result_bytes), INT(slice->checksum));
}

static Slice slice_from_row(Rows *rows, Arena *arena)
{
    return (Slice){.ino = rows_u64(rows, 0),
                   .version = rows_u64(rows, 1),
                   .size = rows_u64(rows, 2),
                   .path = bytes_text(rows_copy(rows, 3, arena)),
                   .sites = arena_text(arena, rows_text(rows, 4)),
                   .start = rows_u64(rows, 5),
                   .end = rows_u64(rows, 6),
                   .exact = rows_int(rows, 7),
                   .state = rows_int(rows, 8) ? SLICE_DONE : SLICE_UNPLACED,
                   .begin = rows_u64(rows, 9),
                   .finish = rows_u64(rows, 10),
                   .result_offset = rows_u64(rows, 11),
                   .result_bytes = rows_u64(rows, 12),
                   .checksum = rows_u64(rows, 13)};
}

static Slice *load_slices(Store *store, uint64_t id, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT " SLICE_COLUMNS " FROM slice WHERE job = ?1 ORDER BY number", INT(id));
    Slice *slices = NULL;
    for (*count = 0; rows_next(rows);)
        ARENA_APPEND(arena, slices, *count, slice_from_row(rows, arena));
    return slices;
}

static bool save(Store *store, void *context, GError **error)
{
    (void)error;
    const Saving *saving = context;
    Atlas__Job *record = saving->job->record;
    g_autoptr(Arena) arena = arena_new();
    if (!record->id)
        record->id = store_number(store, "SELECT MAX(id) FROM job") + 1;
    store_run(store, "INSERT INTO job VALUES(?1, NULL, NULL, ?2) ON CONFLICT(id) DO UPDATE SET record = ?2",
              INT(record->id), BLOB(message_bytes(arena, record)));
    if (record->spec->of_view && saving->count && !job_has_ended(record))
        store_run(store, "INSERT INTO job_input VALUES(?1, ?2) ON CONFLICT DO NOTHING",
                  INT(saving->first->ino), INT(record->id));
    for (size_t i = 0; i < saving->count; i++)
        put_slice(store, saving->job, saving->first + i);
    return true;
}

bool persistence_save(Job *job, const Slice *first, size_t count, bool durable, GError **error)
{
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
    store_run(store, "DELETE FROM job_input WHERE job = ?1", INT(record->id));
    store_run(store, "UPDATE job SET ended = ?2, result_bytes = ?3 WHERE id = ?1", INT(record->id),
              INT(clock_wall_ns()), INT(job->results_end));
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
    bool done = record->state == JOB_STATE(DONE);
    record->output_bytes = 0;
    FOR_EACH_SLICE(job)
    record->output_bytes += done ? slice->result_bytes : 0;
    g_autoptr(GError) cause = NULL;
    if (job->results >= 0 && !close_results(job, done, &cause)) {
        record->state = JOB_STATE(FAILED);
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
    Atlas__ResultPiece piece = ATLAS__RESULT_PIECE__INIT;
    piece.file = bytes_of(slice->path);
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

static void take_up(Store *store, Job *job)
{
    Atlas__Job *record = job->record;
    job->slices = load_slices(store, record->id, &job->slice_count, job->arena);
    record->done_bytes = 0;
    FOR_EACH_SLICE(job)
    {
        if (slice->state == SLICE_DONE && read_result(job->results, slice, NULL, NULL)) {
            job->results_end = MAX(job->results_end, slice->result_offset + slice->result_bytes);
            record->done_bytes += slice->end - slice->start;
            continue;
        }
        job_unplace(job, slice);
        slice->state = record->state == JOB_STATE(STORING) ? SLICE_WAITING : slice->state;
        for (size_t i = 0; i < record->n_arrived; i++)
            if (record->arrived[i]->start <= slice->start && slice->end <= record->arrived[i]->end)
                job_unplace(job, slice);
    }
    job_note(job, "the manager has started again");
}

static Atlas__Job *record_from(Rows *rows, Arena *arena, GError **error)
{
    Atlas__Job *record = message_unpack(arena, &atlas__job__descriptor, rows_bytes(rows, 0).data,
                                        rows_bytes(rows, 0).len, error);
    if (record && !record->spec)
        record->spec = MESSAGE_NEW(arena, job_spec);
    return record;
}

static bool load_active(Store *store, void *context, GError **error)
{
    (void)error;
    Jobs *jobs = context;
    g_autoptr(Rows) rows = store_select(store, "SELECT record FROM job WHERE ended IS NULL ORDER BY id");
    while (rows_next(rows)) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        Atlas__Job *record = record_from(rows, arena, NULL);
        if (!record)
            continue;
        Job *job = job_new(jobs, record, g_steal_pointer(&arena));
        g_ptr_array_add(jobs->active, job);
        if (open_results(job, 0, &cause))
            take_up(store, job);
        else
            job_end(job, JOB_STATE(FAILED), cause->message);
    }
    return true;
}

Jobs *jobs_load(Manager *manager, GError **error)
{
    Jobs *jobs = g_new(Jobs, 1);
    *jobs = (Jobs){.manager = manager, .active = g_ptr_array_new_with_free_func((GDestroyNotify)job_unref)};
    JOBS_LOCK(jobs);
    if (!catalog_read(manager->catalog, load_active, jobs, error))
        return NULL;
    for (unsigned i = 0; i < jobs->active->len; i++)
        job_advance(jobs->active->pdata[i]);
    return jobs;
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
    g_autoptr(Rows) rows = store_select(
        store, "SELECT record, result_bytes IS NOT NULL FROM job WHERE id BETWEEN ?1 AND ?2 ORDER BY id DESC",
        INT(lookup->id), INT(lookup->id ? lookup->id : INT64_MAX));
    while (rows_next(rows)) {
        Atlas__Job *record = record_from(rows, lookup->arena, error);
        if (!record)
            return false;
        record->head = bytes_of("");
        record->seconds = job_seconds(record);
        lookup->has_result = rows_int(rows, 1);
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
    lookup->slices = load_slices(store, lookup->id, &lookup->slice_count, lookup->arena);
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

static bool drop_result(Store *store, void *id, GError **error)
{
    (void)error;
    store_run(store, "DELETE FROM slice WHERE job = ?1", INT(*(uint64_t *)id));
    store_run(store, "UPDATE job SET result_bytes = NULL WHERE id = ?1", INT(*(uint64_t *)id));
    return true;
}

void persistence_prune(Manager *manager)
{
    int64_t now_ns = clock_wall_ns();
    g_autoptr(GArray) ids = catalog_collect(
        manager->catalog,
        "SELECT id FROM (SELECT id, ended, SUM(result_bytes) OVER (ORDER BY id DESC) AS total FROM job"
        " WHERE result_bytes IS NOT NULL) kept WHERE ended < ?1 OR (ended < ?2 AND (total > ?3 OR id <= "
        "(SELECT "
        "MAX(id) FROM job) - ?4))",
        INT(now_ns - KEEP_RESULT_NS), INT(now_ns - FRESH_NS),
        INT(settings_amount(manager->settings, SETTING_JOB_OUTPUT)), INT(KEPT_JOBS));
    for (unsigned i = 0; i < ids->len; i++) {
        g_autofree char *path = results_path(manager, g_array_index(ids, uint64_t, i));
        unlink(path);
        catalog_write(manager->catalog, drop_result, &g_array_index(ids, uint64_t, i), LAZILY, NULL);
    }
    if (ids->len)
        catalog_run(manager->catalog, LAZILY, NULL,
                    "DELETE FROM job WHERE ended IS NOT NULL AND result_bytes IS NULL AND id <= (SELECT "
                    "MAX(id) FROM job) - ?1",
                    INT(KEPT_JOBS));
}
