/* The calls that start, feed, show and cancel a job. */
#include "mdm/jobs/job.h"

#include "base/error.h"
#include "base/locks.h"
#include "geo/apps/app.h"
#include "mdm/catalog/policies.h"
#include "mdm/sites/sites.h"

#include <inttypes.h>

#define MAX_WAIT_US (10 * SECOND_US)

enum {
    MAX_ACTIVE = 1000,
    MAX_ARGUMENTS = 256,
    MAX_ARGUMENT_BYTES = 16384
};

static Job *find_active(const Jobs *jobs, uint64_t id)
{
    assert_locked(&jobs->lock);
    for (unsigned i = 0; i < jobs->active->len; i++)
        if (((Job *)jobs->active->pdata[i])->record->id == id)
            return jobs->active->pdata[i];
    return NULL;
}

static void *copy_of(const void *message, Arena *arena)
{
    g_autoptr(GBytes) packed = message_pack(message);
    return message_unpack(arena, ((const ProtobufCMessage *)message)->descriptor,
                          g_bytes_get_data(packed, NULL), g_bytes_get_size(packed), NULL);
}

static Atlas__Job *show(const Job *job, Arena *arena)
{
    Atlas__Job record = *job->record;
    record.head = bytes_of("");
    record.seconds = job_seconds(&record);
    return copy_of(&record, arena);
}

static bool check_spec(const Atlas__JobSpec *spec, GError **error)
{
    size_t bytes = 0;
    for (size_t i = 0; spec && i < spec->n_args; i++)
        bytes += bytes_are_text(spec->args[i]) ? spec->args[i].len : MAX_ARGUMENT_BYTES + 1;
    if (!spec || (!*spec->app && !spec->stores) || (spec->n_weights && !spec->stores) ||
        !bytes_are_text(spec->path) || spec->bytes > INT64_MAX)
        return fail(error, EINVAL,
                    "a job needs a path, and an app or something to store; only storing takes shares");
    if (spec->n_args > MAX_ARGUMENTS || bytes > MAX_ARGUMENT_BYTES)
        return fail(error, E2BIG, "a job may have %d arguments, of %d bytes together", MAX_ARGUMENTS,
                    MAX_ARGUMENT_BYTES);
    return MAX(spec->beta, spec->n_weights) <= MAX_BETA ||
           fail(error, EINVAL, "beta may be at most %d", MAX_BETA);
}

typedef struct {
    Job *job;
    Position writer;
} Storing;

static bool plan_storing(Store *store, void *context, GError **error)
{
    const Storing *storing = context;
    Job *job = storing->job;
    Atlas__JobSpec *spec = job->record->spec;
    g_autoptr(Arena) scratch = arena_new();
    Policy policy = policies_at(store, spec->path, scratch);
    Offers offers =
        offers_collect_from(job->jobs->manager, store, job_demand(job, policy.values[POLICY_SITES], true),
                            storing->writer, scratch);
    for (size_t i = 0; *spec->app && i < offers.count; i++)
        offers.offers[i].busy_seconds = jobs_busy_seconds(job->jobs, offers.sites[i]->id, NULL);
    spec->beta = spec->n_weights ? (uint32_t)spec->n_weights : spec->beta;
    spec->beta = spec->beta ? spec->beta : (uint32_t)policy_number(&policy, POLICY_SPREAD);
    job->record->bytes = spec->bytes;
    if (!offers_divide(&offers, spec, job->record, job->arena, error))
        return false;
    for (size_t i = 0; i < job->record->n_shares; i++)
        job_add_lane(job, job->record->shares[i]);
    return true;
}

static void take_slices(Job *job, const Cutting *cutting)
{
    job->slices = cutting->slices;
    job->slice_count = cutting->count;
    job->record->bytes = cutting->bytes;
    job->record->of_tree = cutting->of_tree;
}

/* A job with nothing to read is refused for the same reasons as any other. */
static bool check_empty(Store *store, void *context, GError **error)
{
    const Job *job = context;
    g_autoptr(Arena) scratch = arena_new();
    Offers offers = offers_collect(job->jobs->manager, store, job_demand(job, "all", false), scratch);
    return offers_check(&offers, job->record->spec->beta, error);
}

static bool plan(Job *job, Position writer, GError **error)
{
    Catalog *catalog = job->jobs->manager->catalog;
    if (job->record->spec->stores)
        return catalog_read(catalog, plan_storing, &(Storing){job, writer}, error);
    return job->slice_count ? assign_slices(job, true, error)
                            : catalog_read(catalog, check_empty, job, error);
}

bool handle_start_job(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Jobs *jobs = manager->jobs;
    const Atlas__StartJobRequest *request = call->request;
    if (!check_spec(request->spec, error))
        return false;
    Arena *arena = arena_new();
    Atlas__Job *record = MESSAGE_NEW(arena, job);
    g_autoptr(Job) job = job_new(jobs, record, arena);
    const Atlas__JobSpec *spec = record->spec = copy_of(request->spec, arena);
    record->owner = arena_text(arena, call->peer.name);
    record->session = request->session;
    record->state = spec->stores ? JOB_STATE(STORING) : JOB_STATE(RUNNING);
    record->started_ns = clock_wall_ns();
    Cutting cutting = {0};
    if (!spec->stores && !slices_cut(manager, spec, 0, &cutting, arena, error))
        return false;
    take_slices(job, &cutting);
    Position writer = link_table_hear_client(call, request->links, request->n_links);
    LOCK(jobs);
    if (jobs->active->len == MAX_ACTIVE)
        return fail(error, EAGAIN, "%d jobs are under way already", MAX_ACTIVE);
    if (!plan(job, writer, error) || (!request->dry && !persistence_add(job, error)))
        return false;
    call->reply = show(job, call->arena);
    if (request->dry)
        return true;
    for (size_t i = 0; spec->stores && i < record->n_shares; i++)
        sites_add_written(manager->sites, record->shares[i]->site, writer, record->shares[i]->planned_bytes,
                          0);
    job_advance(job);
    g_ptr_array_add(jobs->active, g_steal_pointer(&job));
    worker_wake(jobs->dispatcher);
    return true;
}

static bool take_version(Store *store, void *context, GError **error)
{
    Job *job = context;
    uint64_t version = 0;
    if (!slices_version(store, job->slices->ino, &version, error))
        return fail_prefix(error, "%s", job->slices->path);
    FOR_EACH_SLICE (job)
        slice->version = version;
    return true;
}

static void mark_stored(Job *job, Atlas__Share *share)
{
    if (share->store_seconds > 0)
        return;
    share->store_seconds = job_seconds(job->record);
    if (*job->record->spec->app)
        return;
    share->seconds = share->store_seconds;
    share->done_bytes = share->planned_bytes;
    job->record->done_bytes += share->planned_bytes;
}

static bool finish_storing(Job *job, GError **error)
{
    if (job->slice_count && !job->slices->version &&
        !catalog_read(job->jobs->manager->catalog, take_version, job, error))
        return false;
    for (size_t i = 0; i < job->record->n_shares; i++)
        if (job->record->shares[i]->planned_bytes)
            mark_stored(job, job->record->shares[i]);
    FOR_EACH_SLICE (job)
        if (slice->state <= SLICE_WAITING)
            job_unplace(job, slice);
    job_set_state(job, JOB_STATE(RUNNING));
    job->record->head = bytes_of("");
    return true;
}

static bool feed(Job *job, const Atlas__FeedRequest *request, GError **error)
{
    Atlas__Job *record = job->record;
    const App *app = app_find(record->spec->app);
    Lane *lane = job_find_lane(job, request->site);
    if (app && app->reads_rows && request->head.len && !record->head.len)
        record->head = bytes_copy(job->arena, request->head.data, MIN(request->head.len, APP_HEAD_BYTES));
    if (lane)
        mark_stored(job, lane->share);
    if (request->arrived && record->n_arrived <= MAX_BETA * MAX_BETA) {
        MESSAGE_APPEND(job->arena, record, arrived, copy_of(request->arrived, job->arena));
        assign_arrived(job, request->arrived);
    }
    if ((request->done && !finish_storing(job, error)) ||
        !persistence_save(job, job->slices, job->slice_count, false, error))
        return false;
    job_advance(job);
    worker_wake(job->jobs->dispatcher);
    return true;
}

static Job *find_storing(Jobs *jobs, uint64_t id, bool *uncut)
{
    LOCK(jobs);
    Job *job = find_active(jobs, id);
    if (!job || job->record->state != JOB_STATE(STORING))
        return NULL;
    *uncut = *job->record->spec->app && !job->slices;
    return g_atomic_rc_box_acquire(job);
}

/* Storing goes on whatever becomes of the analysis, so only a job that was cancelled fails this. */
bool handle_feed_job(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__FeedRequest *request = call->request;
    bool uncut = false;
    g_autoptr(Job) job = find_storing(manager->jobs, request->id, &uncut);
    if (!job) {
        const Atlas__Job *record = persistence_load(manager, request->id, call->arena, error);
        return record && (record->state != JOB_STATE(CANCELLED) ||
                          fail(error, ECANCELED, "job %" PRIu64 " has been cancelled", record->id));
    }
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) cause = NULL;
    Cutting cutting = {0};
    bool cut = uncut && (request->ino || request->done) &&
               slices_cut(manager, job->record->spec, request->ino, &cutting, arena, &cause);
    LOCK(manager->jobs);
    if (job->record->state != JOB_STATE(STORING))
        return true;
    if (cut && !job->slices && !job->slices_arena) {
        job->slices_arena = g_steal_pointer(&arena);
        take_slices(job, &cutting);
    }
    if (cause || !feed(job, request, &cause))
        job_end(job, JOB_STATE(FAILED), cause->message);
    return true;
}

bool handle_show_job(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__JobRequest *request = call->request;
    int64_t deadline_us = clock_now_us() + MIN(request->wait_ms * MILLISECOND_US, MAX_WAIT_US);
    LOCK(manager->jobs);
    while (find_active(manager->jobs, request->id) &&
           g_cond_wait_until(&manager->jobs->ended, &manager->jobs->lock, deadline_us))
        continue;
    const Job *job = find_active(manager->jobs, request->id);
    Atlas__Job *record = call->reply =
        job ? show(job, call->arena) : persistence_load(manager, request->id, call->arena, error);
    /* Its result cannot be read until that is in the catalog. */
    if (job && record->state == JOB_STATE(DONE))
        record->state = JOB_STATE(RUNNING);
    return record;
}

bool handle_cancel_job(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__JobRequest *request = call->request;
    LOCK(manager->jobs);
    Job *job = find_active(manager->jobs, request->id);
    if (!job || job_has_ended(job->record))
        return persistence_load(manager, request->id, call->arena, error) &&
               fail(error, EALREADY, "job %" PRIu64 " has ended already", request->id);
    if (call->peer.role != ROLE_ADMIN && !g_str_equal(call->peer.name, job->record->owner))
        return fail(error, EACCES, "job %" PRIu64 " was started by %s", request->id, job->record->owner);
    job_end(job, *request->problem ? JOB_STATE(FAILED) : JOB_STATE(CANCELLED), request->problem);
    return persistence_close(job, error);
}
