#include "mdm/organize/organizer.h"

#include "base/error.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "base/process.h"
#include "mdm/catalog/scenes.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/organize/parts.h"
#include "mdm/packs/extract.h"
#include "mdm/replication/chunk_distribution.h"
#include "mdm/replication/replicator.h"
#include "mdm/replication/rewrite.h"
#include "mdm/sites/sites.h"

#define SWEEP_INTERVAL_US SECOND_US
#define MAX_RETRY_US (600 * SECOND_US)
/* A file that was written more recently is likely to be written again. */
#define QUIET_NS SECOND_NS

enum {
    /* Looking for work takes at most this share of the time. */
    REST_FACTOR = 10,
    FILES_AT_ONCE = 4
};

struct Organizer {
    Manager *manager;
    int changed; /* atomic */
};

/* One run of atlas-organize. The pending replica is the directory that it writes into, so that whatever a
 * failed run leaves is removed. At the switch, the chunks in that directory get rows of their own. */
typedef struct {
    Rewrite rewrite;
    const OrganizeTask *task;
    Organization known;
    ObjectInfo object; /* the file's first */
    Source source;
    Atlas__TableSource *table;
    PendingReplica directory;
    Atlas__Organized *outcome;
} Run;

Organizer *organizer_new(Manager *manager)
{
    Organizer *organizer = g_new(Organizer, 1);
    *organizer = (Organizer){.manager = manager, .changed = true};
    return organizer;
}

void organizer_notice_change(Organizer *organizer)
{
    g_atomic_int_set(&organizer->changed, true);
}

bool organizer_wants(const Visit *file)
{
    return policy_organizes(file->policy) && !file->ignored && file->attr.size;
}

OrganizeTask organizer_task(Store *store, const Visit *file, Arena *arena)
{
    return (OrganizeTask){file->attr.ino, arena_text(arena, file->name),
                          policy_has_rasters(file->policy) ? scenes_hints(store, file, NULL, arena)
                                                           : chunks_hints(file->policy, arena),
                          .dir = file->dir};
}

Organization organizer_look_up(Store *store, const OrganizeTask *task, Arena *arena)
{
    return chunks_look_up(store, task->ino, message_bytes(arena, task->hints), task->name, arena);
}

static bool plan(Store *store, void *context, GError **error)
{
    Run *run = context;
    Manager *manager = run->rewrite.manager;
    Arena *arena = run->rewrite.arena;
    const OrganizeTask *task = run->task;
    ObjectInfo *object = &run->object;
    Attr attr = {0};
    run->known = organizer_look_up(store, task, arena);
    if (!inode_load(store, task->ino, &attr, NULL) ||
        !objects_load(store, attr.location.object, object, arena))
        return true;
    if (object->pack)
        return fail(error, ETXTBSY, "it has just been packed");
    if (run->known.current)
        return true;
    run->table = MESSAGE_NEW(arena, table_source);
    run->table->size = attr.size;
    run->table->name = bytes_of(task->name);
    run->table->hints = task->hints;
    run->table->earlier_table = run->known.table;
    run->table->earlier_segments = chunks_segments(store, task->ino, &run->table->n_earlier_segments, arena);
    if (!parts_add_sidecars(manager, store, task->dir, run->table, arena, error) ||
        !parts_find(manager, store, task->ino, run->table, arena, error))
        return false;
    if (object->being_written)
        return fail(error, ETXTBSY, "it is open for writing");
    for (size_t i = 0; i < object->live_count; i++)
        if (!i || sites_is_up(manager->sites, object->live[i].site))
            run->source = (Source){.object = object, .replica = &object->live[i], .ready = true};
    run->rewrite.sources = &run->source;
    run->rewrite.source_count = 1;
    return objects_check_live(object, error);
}

static bool seal(Run *run, GError **error)
{
    g_autoptr(GArray) checks = replica_checks_new();
    replica_checks_add(checks, &run->object, run->source.replica, CHECK_SEAL);
    replica_checks_run(run->rewrite.manager, checks, 0);
    ReplicaCheck *sealed = (ReplicaCheck *)checks->data;
    run->object = sealed->object;
    run->table->size = run->table->n_parts ? run->table->size : run->object.size;
    return !sealed->error || error_move(error, &sealed->error);
}

static bool take_outcome(const void *message, void *context, GError **error)
{
    Run *run = context;
    ProtobufCBinaryData packed = message_bytes(run->rewrite.arena, message);
    Atlas__Organized *part =
        message_unpack(run->rewrite.arena, &atlas__organized__descriptor, packed.data, packed.len, error);
    if (!part)
        return false;
    Atlas__Chunk **chunks = part->chunks;
    size_t count = part->n_chunks;
    part->chunks = NULL;
    part->n_chunks = 0;
    run->outcome = run->outcome ? run->outcome : part;
    for (size_t i = 0; i < count; i++)
        MESSAGE_APPEND(run->rewrite.arena, run->outcome, chunks, chunks[i]);
    return true;
}

/* A client asks for the attributes only of an inode that counts some. */
static bool count_xattr(Change *change, void *ino, GError **error)
{
    (void)error;
    Attr attr = {0};
    if (change_load(change, *(const uint64_t *)ino, &attr, NULL) && !attr.xattrs) {
        attr.xattrs = 1;
        change_save(change, &attr);
    }
    return true;
}

static bool fill(void *context, GError **error)
{
    Run *run = context;
    Sites *sites = run->rewrite.manager->sites;
    Arena *arena = run->rewrite.arena;
    uint32_t site = run->source.replica->site;
    if ((!run->object.checksum.len && !seal(run, error)) ||
        !sites_check_up(sites_get(sites, site, arena), error))
        return false;
    ReplicaId id = {rewrite_take_ids(&run->rewrite, 1, error), replica_new_tag()};
    const char *path = arena_text(arena, chunk_directory_path(id.object, id.tag).text);
    run->directory.row = (NewReplica){.id = id, .site = site, .path = bytes_of(path)};
    if (!id.object || !rewrite_record(&run->rewrite, &run->directory, 1, error))
        return false;
    Atlas__OrganizeRequest *request = MESSAGE_NEW(arena, organize_request);
    request->directory = run->directory.path;
    request->source = run->table;
    request->source->path = run->source.replica->path;
    return sites_stream(sites, site, "Organize", request, take_outcome, run, error) &&
           (run->outcome || fail(error, EIO, "the site's answer is malformed"));
}

static bool switch_to_chunks(Change *change, void *context, size_t index G_GNUC_UNUSED,
                             Attr *file G_GNUC_UNUSED, GError **error)
{
    const Run *run = context;
    const NewReplica *directory = &run->directory.row;
    if (run->outcome->n_chunks)
        replica_delete(change->store, directory->id);
    return chunks_record(change->store, run->task->ino, run->table, run->outcome, directory->site,
                         directory->id.tag, error);
}

static const RewriteOps organize_ops = {
    .plan = plan,
    .fill = fill,
    .switch_source = switch_to_chunks,
    .rule = SOURCE_OBJECT_UNCHANGED,
};

static bool distribute(Manager *manager, const OrganizeTask *task, GError **error)
{
    bool ok = distribute_chunks(manager, task->ino, task->rate, error);
    g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    replicator_notice(manager->replicator, g_array_append_vals(inos, &task->ino, 1), false);
    return ok;
}

static bool check_verdict(int code, const char *message, GError **error)
{
    return !code || code == ENODATA || fail(error, code, "%s", message);
}

static bool organize(Manager *manager, const OrganizeTask *task, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Run run = {.rewrite = {manager, arena, &organize_ops, .context = &run}, .task = task};
    if (!extract_file(manager, task->ino, error) || !rewrite_run_single(&run.rewrite, error))
        return false;
    if (!run.outcome)
        return check_verdict(run.known.code, run.known.message, error) &&
               (!run.known.undistributed || distribute(manager, task, error));
    bool is_scene = *task->hints->access && !run.outcome->code;
    return (!is_scene || change_perform(manager, count_xattr, (void *)&task->ino, arena, error)) &&
           check_verdict(run.outcome->code, run.outcome->message, error) &&
           (!run.outcome->n_chunks || distribute(manager, task, error));
}

bool organizer_run(Organizer *organizer, const OrganizeTask *task, GError **error)
{
    Manager *manager = organizer->manager;
    g_autoptr(GError) cause = NULL;
    claims_take(manager->claims, CLAIM_FILE, &task->ino, 1);
    bool ok = organize(manager, task, &cause) ||
              (error_is(cause, ESTALE) ? organize(manager, task, error) : error_move(error, &cause));
    claims_release(manager->claims, CLAIM_FILE, task->ino);
    return ok;
}

typedef struct {
    Arena *arena;
    GHashTable *wanted; /* inode numbers */
    GArray *tasks;
    GArray *unwanted;
    bool too_fresh;
} Sweep;

static bool consider(Store *store, const Visit *file, void *context, GError **error)
{
    (void)error;
    Sweep *sweep = context;
    if (!organizer_wants(file) ||
        !g_hash_table_add(sweep->wanted, arena_copy(sweep->arena, &file->attr.ino, sizeof(uint64_t))))
        return true;
    OrganizeTask task = organizer_task(store, file, sweep->arena);
    Organization known = organizer_look_up(store, &task, sweep->arena);
    if (known.current && !known.undistributed)
        return true;
    ObjectInfo object = {0};
    objects_load(store, file->attr.location.object, &object, sweep->arena);
    int64_t age_ns = clock_wall_ns() - object.changed_ns;
    if (age_ns >= 0 && age_ns < QUIET_NS)
        sweep->too_fresh = true;
    else
        g_array_append_val(sweep->tasks, task);
    return true;
}

static bool survey(Store *store, void *context, GError **error)
{
    Sweep *sweep = context;
    Walk walk = {.visit = consider, .context = sweep, .arena = sweep->arena};
    g_autoptr(GArray) roots = walk_list_layout_roots(store, "records", "raster");
    for (unsigned i = 0; i < roots->len; i++) {
        Attr root = {0};
        if (inode_load(store, g_array_index(roots, uint64_t, i), &root, NULL) &&
            !walk_from(store, &walk, &root, root.ino, "", error))
            return false;
    }
    g_autoptr(GArray) organized = chunks_list_files(store, 0);
    for (unsigned i = 0; i < organized->len; i++) {
        uint64_t ino = g_array_index(organized, uint64_t, i);
        if (!g_hash_table_contains(sweep->wanted, &ino))
            g_array_append_val(sweep->unwanted, ino);
    }
    return true;
}

static bool drop_unwanted(Store *store, void *context, GError **error)
{
    (void)error;
    const Sweep *sweep = context;
    for (unsigned i = 0; i < sweep->unwanted->len; i++)
        objects_drop_derived(store, g_array_index(sweep->unwanted, uint64_t, i));
    return true;
}

typedef struct {
    Organizer *organizer;
    OrganizeTask task;
    GError *error;
} Chore;

static void run_chore(void *item)
{
    Chore *chore = item;
    organizer_run(chore->organizer, &chore->task, &chore->error);
}

/* Returns false if something failed that may work later. */
static bool sweep(Organizer *organizer, int64_t *survey_us)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GHashTable) wanted = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GArray) tasks = g_array_new(FALSE, FALSE, sizeof(OrganizeTask));
    g_autoptr(GArray) unwanted = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    Sweep sweep = {arena, wanted, tasks, unwanted, false};
    Catalog *catalog = organizer->manager->catalog;
    int64_t start_us = clock_now_us();
    bool ok = catalog_read(catalog, survey, &sweep, NULL) &&
              (!unwanted->len || catalog_write(catalog, drop_unwanted, &sweep, LAZILY, NULL));
    *survey_us = clock_now_us() - start_us;
    if (sweep.too_fresh)
        organizer_notice_change(organizer);
    g_autofree Chore *chores = g_new(Chore, tasks->len);
    for (unsigned i = 0; i < tasks->len; i++) {
        chores[i] = (Chore){organizer, g_array_index(tasks, OrganizeTask, i), NULL};
        chores[i].task.rate = settings_amount(organizer->manager->settings, SETTING_REPAIR_RATE);
    }
    parallel_each(run_chore, chores, tasks->len, sizeof(Chore), FILES_AT_ONCE);
    for (unsigned i = 0; i < tasks->len; i++) {
        g_autoptr(GError) error = chores[i].error;
        const OrganizeTask *task = &chores[i].task;
        if (!error || error_is(error, ETXTBSY))
            continue;
        if (ok || error_is(error, EINVAL))
            g_warning("organise %s: %s", task->name, error->message);
        ok &= error_is(error, EINVAL);
    }
    return ok;
}

static void *run_sweeps(void *context)
{
    Organizer *organizer = context;
    int64_t survey_us = 0;
    int64_t retry_us = 0;
    for (int64_t retry_at_us = INT64_MAX;;
         g_usleep((gulong)MAX(SWEEP_INTERVAL_US, survey_us * REST_FACTOR))) {
        if (!g_atomic_int_exchange(&organizer->changed, false) && clock_now_us() < retry_at_us)
            continue;
        bool ok = sweep(organizer, &survey_us);
        retry_us = ok ? 0 : CLAMP(retry_us * 2, SWEEP_INTERVAL_US, MAX_RETRY_US);
        retry_at_us = ok ? INT64_MAX : clock_now_us() + retry_us;
    }
    return NULL;
}

void organizer_start(Organizer *organizer)
{
    process_start_thread("organizer", run_sweeps, organizer);
}
