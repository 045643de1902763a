/* Bringing what is below a path into the state that its policy asks for, while the caller waits. */
#include "mdm/service/handlers.h"

#include "base/error.h"
#include "mdm/integrity/reaper.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/organize/organizer.h"
#include "mdm/packs/packer.h"
#include "mdm/replication/file_split.h"
#include "mdm/replication/goals.h"
#include "mdm/replication/move_batch.h"
#include "mdm/replication/object_walk.h"
#include "mdm/service/station_calls.h"

/* The kernel tells a mount of a close after close(2) has returned, so `sync` allows for that. */
#define CLOSING_US SECOND_US
#define CLOSING_POLL_US (20 * MILLISECOND_US)
#define SEAL_STEP_BYTES ((uint64_t)1 << 30)

enum {
    SEALS_PER_STEP = 1024
};

/* What a pass over a tree found to do. */
typedef struct {
    Tasks *tasks;
    ProtobufCBinaryData path;
    Arena *arena;
    GArray *unsealed;      /* of Listed */
    GHashTable *packs;     /* among those */
    GArray *to_organize;   /* of FileTask */
    GArray *to_spread;     /* the same */
    GPtrArray *open_files; /* paths */
    uint64_t dir;          /* that the path is, or is in */
    bool layouts_only;     /* other open files are not waited for */
} Survey;

typedef struct {
    const char *path;
    OrganizeTask organize;
    uint64_t size;
} FileTask;

typedef struct {
    const Listed *listed;
    size_t count;
} SealTask;

static void clear_survey(Survey *survey)
{
    g_clear_pointer(&survey->unsealed, g_array_unref);
    g_clear_pointer(&survey->packs, g_hash_table_unref);
    g_clear_pointer(&survey->to_organize, g_array_unref);
    g_clear_pointer(&survey->to_spread, g_array_unref);
    g_clear_pointer(&survey->open_files, g_ptr_array_unref);
    g_clear_pointer(&survey->arena, arena_free);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Survey, clear_survey)

static bool survey_file(Store *store, const Visit *file, void *context, GError **error G_GNUC_UNUSED)
{
    Survey *survey = context;
    const Location *location = &file->attr.location;
    if (location->pack_start && location->site && !organizer_wants(file))
        return true;
    g_autoptr(Arena) scratch = arena_new();
    size_t count = 0;
    const ObjectInfo *objects =
        file->repeated ? NULL : objects_of_file(store, file->attr.ino, &count, scratch);
    if (!count)
        return true;
    if (objects->being_written) {
        if (!survey->layouts_only || policy_organizes(file->policy) || policy_packs(file->policy))
            g_ptr_array_add(survey->open_files, arena_text(survey->arena, file->path));
        return true;
    }
    if (!objects->pack && policy_splits_file(objects->size, file->attr.location.irregular,
                                             policy_number(file->policy, POLICY_SPREAD)))
        g_array_append_vals(
            survey->to_spread,
            &(FileTask){arena_text(survey->arena, file->path), {.ino = file->attr.ino}, objects->size}, 1);
    bool organizes = false;
    if (organizer_wants(file)) {
        FileTask task = {arena_text(survey->arena, file->path), organizer_task(store, file, survey->arena),
                         objects->size};
        Organization known = organizer_look_up(store, &task.organize, scratch);
        organizes = !known.current || known.undistributed || (known.code && known.code != ENODATA);
        if (organizes)
            g_array_append_val(survey->to_organize, task);
    }
    for (size_t i = 0; i < count; i++)
        if ((!objects[i].checksum.len || !objects[i].live_count) && (!organizes || count > 1) &&
            (!objects[i].pack || g_hash_table_add(survey->packs, GSIZE_TO_POINTER(objects[i].id))))
            object_list_add(survey->unsealed, objects[i].id, objects[i].size);
    return true;
}

static bool survey_tree(Store *store, void *context, GError **error)
{
    Survey *survey = context;
    clear_survey(survey);
    survey->arena = arena_new();
    survey->unsealed = object_list_new();
    survey->packs = g_hash_table_new(NULL, NULL);
    survey->to_organize = g_array_new(FALSE, FALSE, sizeof(FileTask));
    survey->to_spread = g_array_new(FALSE, FALSE, sizeof(FileTask));
    survey->open_files = g_ptr_array_new();
    Attr dir = {0};
    inode_resolve(store, survey->path, &(Attr){0}, &dir, NULL);
    survey->dir = dir.ino;
    return walk_path(store, &(Walk){.visit = survey_file, .context = survey, .arena = survey->arena},
                     survey->path, error);
}

static bool survey_once_closed(Manager *manager, Survey *survey, GError **error)
{
    for (int64_t deadline_us = clock_now_us() + CLOSING_US;; g_usleep(CLOSING_POLL_US)) {
        leases_flush(manager->leases, true);
        if (!catalog_read(manager->catalog, survey_tree, survey, error))
            return false;
        if (!survey->open_files->len || clock_now_us() > deadline_us)
            return true;
    }
}

static void run_packer(Tasks *tasks, void *dir, void *manager)
{
    packer_sync(((Manager *)manager)->packer, tasks, *(const uint64_t *)dir);
}

/* Packing comes first, since it leaves so much less to seal and to copy. */
static bool survey_and_pack(Manager *manager, Survey *survey, GError **error)
{
    uint64_t progress = packer_progress(manager->packer);
    if (!survey_once_closed(manager, survey, error))
        return false;
    if (!policies_in_use(manager, POLICY_LAYOUT))
        return true;
    tasks_add(survey->tasks, run_packer, &survey->dir, 0, 0);
    return tasks_run(survey->tasks, error) && (progress == packer_progress(manager->packer) ||
                                               catalog_read(manager->catalog, survey_tree, survey, error));
}

/* A file that is being written again was closed after the call began, and is not owed to it. */
static void report(Tasks *tasks, const char *path, const GError *error)
{
    if (error_is(error, ETXTBSY))
        tasks_note(tasks, "%s is open for writing, and was left out", path);
    else if (error)
        tasks_fail(tasks, path, error);
}

static void run_seal(Tasks *tasks, void *data, void *context)
{
    Manager *manager = context;
    const SealTask *task = data;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) checks = replica_checks_new();
    g_autoptr(GError) error = NULL;
    Store *store = catalog_begin_read(manager->catalog);
    for (size_t i = 0; i < task->count; i++) {
        ObjectInfo object;
        g_autoptr(GError) lacking = NULL;
        if (!objects_load(store, task->listed[i].object, &object, arena))
            continue;
        if (objects_check_live(&object, &lacking)) {
            replica_checks_add(checks, &object, object.live, CHECK_SEAL);
        } else {
            g_autofree char *path = inode_path(store, object.ino);
            tasks_fail(tasks, path, lacking);
        }
    }
    if (!catalog_end_read(manager->catalog, store, &error))
        tasks_complain(tasks, "%s", error->message);
    replica_checks_run(manager, checks, 0);
    for (unsigned i = 0; i < checks->len; i++) {
        const ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        g_autofree char *path = check->error ? tasks_path(tasks, check->object.ino) : NULL;
        report(tasks, path, check->error);
    }
}

static void run_organize(Tasks *tasks, void *data, void *manager)
{
    const FileTask *task = data;
    g_autoptr(GError) error = NULL;
    organizer_run(manager, &task->organize, &error);
    report(tasks, task->path, error);
}

static void run_spread(Tasks *tasks, void *data, void *manager)
{
    const FileTask *task = data;
    g_autoptr(GError) error = NULL;
    file_split_run(manager, task->organize.ino, 0, 0, &error);
    report(tasks, task->path, error);
}

static void add_files(const Survey *survey, GArray *files, TaskFunction run)
{
    for (unsigned i = 0; i < files->len; i++)
        tasks_add(survey->tasks, run, &g_array_index(files, FileTask, i), 1,
                  g_array_index(files, FileTask, i).size);
}

static void add_sealing(const Survey *survey)
{
    for (size_t first = 0; first < survey->unsealed->len;) {
        SealTask *task = arena_alloc(survey->arena, sizeof(SealTask));
        task->listed = &g_array_index(survey->unsealed, Listed, first);
        uint64_t bytes = 0;
        for (; first < survey->unsealed->len && task->count < SEALS_PER_STEP && bytes < SEAL_STEP_BYTES;
             first++)
            bytes += task->listed[task->count++].size;
        tasks_add(survey->tasks, run_seal, task, task->count, bytes);
    }
}

static void list_if_replicated(const Visit *file, const ObjectInfo *object, const char *geohash G_GNUC_UNUSED,
                               void *list)
{
    bool may_differ = policy_number(file->policy, POLICY_REPLICAS) > 1 || policy_keeps(file->policy) ||
                      file->attr.nlink > 1 || object->pack || object->live_count + object->stale_count > 1 ||
                      (object->home_site && !objects_replica_on(object, object->home_site));
    if (may_differ && object->checksum.len && object->live_count)
        object_list_add(list, object->id, object->size);
}

static bool replicate(Manager *manager, const Survey *survey, GError **error)
{
    g_autoptr(GArray) list = object_list_new();
    return (!policies_ask_for_copies(manager) && !policies_in_use(manager, POLICY_HOME)) ||
           (object_walk_run(manager, &(ObjectWalk){survey->path, list_if_replicated, .context = list},
                            error) &&
            move_batch_run_all(
                survey->tasks, list,
                &(Orders){.goal = goal_replicate, .purpose = "replicate", .path = bytes_text(survey->path)},
                error));
}

bool handle_sync(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    g_autoptr(Tasks) tasks = tasks_new(call);
    g_auto(Survey) survey = {.tasks = tasks, .path = ((const Atlas__PathRequest *)call->request)->path};
    if (!station_calls_flush(call, tasks, survey.path, error) || !survey_and_pack(manager, &survey, error))
        return false;
    for (unsigned i = 0; i < survey.open_files->len; i++)
        report(tasks, survey.open_files->pdata[i], &(GError){ATLAS_ERROR, ETXTBSY, NULL});
    add_sealing(&survey);
    add_files(&survey, survey.to_organize, run_organize);
    if (!tasks_run(tasks, error))
        return false;
    add_files(&survey, survey.to_spread, run_spread);
    if (!tasks_run(tasks, error) || !replicate(manager, &survey, error) ||
        !catalog_sync(manager->catalog, error))
        return false;
    /* A station takes up the replicas that have just been brought to its site. */
    if (!tasks_have_failed(tasks) && !station_calls_flush(call, tasks, survey.path, error))
        return false;
    reaper_await(manager->reaper);
    return tasks_finish(tasks, "object", "could not be synced", error);
}

static void try_organize(Tasks *tasks, void *data, void *manager)
{
    const FileTask *task = data;
    g_autoptr(GError) error = NULL;
    if (!organizer_run(manager, &task->organize, &error))
        tasks_note(tasks, "%s has no chunks to move: %s", task->path, error->message);
}

bool sync_layouts(RpcCall *call, Tasks *tasks, ProtobufCBinaryData path, GError **error)
{
    Manager *manager = call->context;
    leases_flush(manager->leases, true);
    if (!policies_in_use(manager, POLICY_LAYOUT))
        return true;
    g_auto(Survey) survey = {.tasks = tasks, .path = path, .layouts_only = true};
    if (!survey_and_pack(manager, &survey, error))
        return false;
    for (unsigned i = 0; i < survey.to_organize->len; i++)
        tasks_add(tasks, try_organize, &g_array_index(survey.to_organize, FileTask, i), 0, 0);
    return tasks_run(tasks, error);
}
