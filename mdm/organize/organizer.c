#include "mdm/organize/organizer.h"

#include "base/error.h"
#include "base/paths.h"
#include "mdm/catalog/scenes.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/organize/parts.h"
#include "mdm/packs/extract.h"
#include "mdm/replication/chunk_distribution.h"
#include "mdm/replication/rewrite.h"
#include "mdm/sites/sites.h"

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
static bool count_xattr(Change *change, void *ino, GError **error G_GNUC_UNUSED)
{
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
    events_publish(manager->events, EVENT_REPLICAS, &task->ino, 1);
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

bool organizer_run(Manager *manager, const OrganizeTask *task, GError **error)
{
    g_autoptr(GError) cause = NULL;
    claims_take(manager->claims, CLAIM_FILE, &task->ino, 1);
    bool ok = organize(manager, task, &cause) ||
              (error_is(cause, ESTALE) ? organize(manager, task, error) : error_move(error, &cause));
    claims_release(manager->claims, CLAIM_FILE, task->ino);
    return ok;
}
