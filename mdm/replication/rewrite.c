#include "mdm/replication/rewrite.h"

#include "base/error.h"
#include "base/fault.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/schema.h"

/* A range of the rewrite's sources, or of its pending replicas, for one transaction. */
typedef struct {
    Rewrite *rewrite;
    size_t first, end;
} Range;

static bool pass(const char *fault, GError **error)
{
    return !fault || fault_pass(fault, error);
}

typedef struct {
    uint64_t first, count;
} IdRange;

static bool take_ids(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    IdRange *ids = context;
    ids->first = schema_take_ids(store, ids->count);
    return true;
}

/* Losing this write does no harm: the durable one that first uses the numbers comes after it. */
uint64_t rewrite_take_ids(Rewrite *rewrite, size_t count, GError **error)
{
    IdRange ids = {.count = count};
    return catalog_write(rewrite->manager->catalog, take_ids, &ids, LAZILY, error) ? ids.first : 0;
}

static bool record_range(Store *store, void *context, GError **error)
{
    const Range *range = context;
    for (size_t i = range->first; i < range->end; i++)
        replica_add(store, &range->rewrite->pending[i]->row, REPLICA_STATE_COPYING);
    return pass(range->rewrite->ops->faults.recording, error);
}

bool rewrite_record(Rewrite *rewrite, PendingReplica *replicas, size_t count, GError **error)
{
    g_assert(count && !rewrite->commits);
    Range range = {rewrite, rewrite->pending_count, rewrite->pending_count + count};
    /* They are cleaned up even if this fails, since a commit that was not answered may have been made. */
    for (size_t i = 0; i < count; i++)
        ARENA_APPEND(rewrite->arena, rewrite->pending, rewrite->pending_count, &replicas[i]);
    if (!catalog_write(rewrite->manager->catalog, record_range, &range, DURABLY, error))
        return false;
    for (PendingReplica *replica = replicas; replica < replicas + count; replica++)
        replica->path =
            objects_path(replica->row.path, replica->row.id.object, replica->row.id.tag, rewrite->arena);
    return true;
}

bool rewrite_activate(Rewrite *rewrite, Store *store, const PendingReplica *replica, GError **error)
{
    g_assert(replica->path.len);
    if (!replica_finish_copy(store, replica->row.id, replica->mtime_ns))
        return fail(error, EIO, "a site has been removed");
    rewrite->activating++;
    return true;
}

bool rewrite_file_unchanged(Store *store, const Source *source, Attr *file)
{
    if (!inode_load(store, source->file.ino, file, NULL) || file->size != source->file.size ||
        !location_same_bytes(&file->location, &source->file.location))
        return false;
    ReplicaState state = replica_state(store, (ReplicaId){source->object->id, source->replica->tag});
    return (state == REPLICA_STATE_LIVE || state == REPLICA_STATE_DAMAGED) &&
           !holds_any(store, file->ino, true);
}

static bool meets_rule(Store *store, const RewriteOps *ops, const Source *source, Attr *file)
{
    g_assert(source->object);
    if (ops->faults.check && fault_omits(ops->faults.check))
        return true;
    if (ops->rule == SOURCE_OBJECT_UNCHANGED)
        return objects_unchanged(store, source->object);
    if (ops->rule == SOURCE_FILE_UNUSED)
        return rewrite_file_unchanged(store, source, file) && !file->home &&
               (source->object->pack || !holds_any(store, file->ino, false));
    return inode_load(store, source->file.ino, file, NULL) &&
           (source->object->pack ? location_same_bytes(&file->location, &source->file.location)
                                 : file->location.object == source->object->id);
}

/* Where the next source that is ready stands, or `source_count`. */
static size_t next_ready(const Rewrite *rewrite, size_t from)
{
    while (from < rewrite->source_count && !rewrite->sources[from].ready)
        from++;
    return from;
}

static bool switch_range(Change *change, void *context, GError **error)
{
    const Range *range = context;
    Rewrite *rewrite = range->rewrite;
    const RewriteOps *ops = rewrite->ops;
    rewrite->activating = rewrite->activated;
    if (ops->begin_switch && !ops->begin_switch(change, rewrite->context, range->first, range->end, error))
        return false;
    for (size_t i = range->first; i < range->end; i = next_ready(rewrite, i + 1)) {
        Source *source = &rewrite->sources[i];
        Attr file = {0};
        source->changed = !meets_rule(change->store, ops, source, &file);
        bool ok = source->changed || ops->switch_source(change, rewrite->context, i, &file, error);
        /* To a store that has failed, every source looks changed. */
        source->changed &= !store_failed(change->store);
        if (!ok)
            return false;
    }
    /* The last sync covers the earlier transactions. The reaper syncs before it removes what they retired. */
    change->durable = next_ready(rewrite, range->end) == rewrite->source_count;
    return pass(ops->faults.switching, error);
}

static bool switch_all(Rewrite *rewrite, GError **error)
{
    size_t count = rewrite->source_count;
    size_t per_commit = rewrite->ops->sources_per_commit ? rewrite->ops->sources_per_commit : count;
    for (Range range = {rewrite, 0, 0}; (range.first = next_ready(rewrite, range.end)) < count;) {
        g_autoptr(Arena) arena = arena_new();
        range.end = MIN(range.first + per_commit, count);
        if (!change_perform(rewrite->manager, switch_range, &range, arena, error))
            return false;
        rewrite->commits++;
        rewrite->activated = rewrite->activating;
        for (Source *source = rewrite->sources + range.first; source < rewrite->sources + range.end; source++)
            source->switched = source->ready && !source->changed;
    }
    return !rewrite->commits || pass(rewrite->ops->faults.switched, error);
}

/* A write during the fill shows as a failure, such as a wrong checksum, but is no fault of any site's. */
static bool may_have_been_written(const Rewrite *rewrite, const Source *source)
{
    return rewrite->ops->rule == SOURCE_OBJECT_UNCHANGED && source->object && !source->switched &&
           !source->changed;
}

static bool abandon(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const Rewrite *rewrite = context;
    for (size_t i = 0; i < rewrite->pending_count; i++)
        replica_transition(store, rewrite->pending[i]->row.id, REPLICA_STATE_COPYING, REPLICA_STATE_RETIRED);
    for (Source *source = rewrite->sources; source < rewrite->sources + rewrite->source_count; source++)
        if (may_have_been_written(rewrite, source))
            source->changed = !objects_unchanged(store, source->object) && !store_failed(store);
    return true;
}

/* If this fails, the replicas stay until the manager's next start dooms them. */
static void clean_up(Rewrite *rewrite)
{
    g_assert(rewrite->activated <= rewrite->pending_count);
    if (rewrite->activated == rewrite->pending_count)
        return;
    bool in_doubt = false;
    for (size_t i = 0; i < rewrite->source_count; i++)
        in_doubt |= may_have_been_written(rewrite, &rewrite->sources[i]);
    /* A client with a lease may have written without telling the manager yet. */
    if (in_doubt)
        leases_flush(rewrite->manager->leases, false);
    catalog_write(rewrite->manager->catalog, abandon, rewrite, LAZILY, NULL);
}

bool rewrite_run(Rewrite *rewrite, GError **error)
{
    const RewriteOps *ops = rewrite->ops;
    g_assert(!rewrite->pending_count && !rewrite->commits);
    if (!catalog_read(rewrite->manager->catalog, ops->plan, rewrite->context, error))
        return false;
    if (!rewrite->source_count)
        return true;
    bool ok = ops->fill(rewrite->context, error) &&
              (!rewrite->pending_count || pass(ops->faults.filled, error)) && switch_all(rewrite, error);
    clean_up(rewrite);
    return ok;
}

bool rewrite_run_single(Rewrite *rewrite, GError **error)
{
    g_autoptr(GError) cause = NULL;
    bool ok = rewrite_run(rewrite, &cause);
    g_assert(rewrite->source_count <= 1);
    if (rewrite->source_count && rewrite->sources->changed)
        return fail(error, ETXTBSY, "it is being written");
    return ok || error_move(error, &cause);
}
