#include "mdm/integrity/recover_size.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/versions.h"
#include "mdm/sites/sites.h"
#include "proto/site.pb-c.h"

#include <inttypes.h>

#define STAT_TIMEOUT_US (3 * SECOND_US)

typedef struct {
    uint64_t ino;
    RecoverReason reason;
    Arena *arena;
    ObjectInfo *objects;
    size_t count;
    const ReplicaInfo **replicas; /* for each object; NULL for one that stays as it is */
    Atlas__Update actual;
    bool known; /* the sites have been asked, and had something to say */
} SizeRecovery;

/* A sealed object has not been written, and a difference in it is damage. */
static const ReplicaInfo *choose_replica(Manager *manager, const ObjectInfo *object, RecoverReason reason)
{
    if (object->live_count)
        return object->checksum.len ? NULL : object->live;
    const ReplicaInfo *best = NULL;
    for (size_t i = 0; reason == RECOVER_ACCEPT && i < object->damaged_count; i++)
        if (sites_serves(manager->sites, object->damaged[i].site) &&
            (!best || object->damaged[i].mtime_ns > best->mtime_ns))
            best = &object->damaged[i];
    return best;
}

static const Atlas__Sealed *stat_replica(Manager *manager, const SizeRecovery *recovery, size_t index,
                                         GError **error)
{
    const ObjectInfo *object = &recovery->objects[index];
    const ReplicaInfo *replica = recovery->replicas[index];
    Atlas__StoredObject stored = MESSAGE(stored_object, .path = replica->path);
    /* One that is missing is then made, and one that another follows gets its length. */
    stored.pad = recovery->reason != RECOVER_ABANDONED && !replica->adopted;
    stored.size = object->bounded && recovery->reason == RECOVER_ACCEPT ? object->size : 0;
    stored.accept = recovery->reason == RECOVER_ACCEPT;
    Atlas__SealRequest request = ATLAS__SEAL_REQUEST__INIT;
    MESSAGE_APPEND(recovery->arena, &request, objects, &stored);
    request.mode = ATLAS__SEAL_REQUEST__MODE__STAT;
    const Atlas__SealReply *reply =
        sites_call(manager->sites, replica->site, "Seal", &request,
                   stored.accept ? RPC_NO_TIMEOUT : STAT_TIMEOUT_US, recovery->arena, error);
    const Atlas__Sealed *sealed = reply && reply->n_objects == 1 ? reply->objects[0] : NULL;
    if (sealed && (!sealed->code || (sealed->code == ENOENT && recovery->reason == RECOVER_ABANDONED)))
        return sealed;
    if (reply)
        error_set(error, sealed ? sealed->code : EIO, "%s",
                  sealed ? sealed->message : "the site's answer is malformed");
    return NULL;
}

static bool measure(Manager *manager, SizeRecovery *recovery, GError **error)
{
    Atlas__Update *actual = &recovery->actual;
    recovery->replicas =
        (const ReplicaInfo **)arena_alloc(recovery->arena, recovery->count * sizeof(ReplicaInfo *));
    for (size_t i = 0; i < recovery->count; i++) {
        const ObjectInfo *object = &recovery->objects[i];
        Atlas__Sealed as_recorded = {.size = object->size, .blocks = object->stored_bytes / BLOCK_BYTES};
        recovery->replicas[i] = choose_replica(manager, object, recovery->reason);
        const Atlas__Sealed *sealed =
            recovery->replicas[i] ? stat_replica(manager, recovery, i, error) : &as_recorded;
        if (!sealed)
            return false;
        recovery->known |= recovery->replicas[i] && !sealed->code;
        sealed = sealed->code ? &as_recorded : sealed;
        if (sealed->size)
            actual->size =
                MIN(object->start + sealed->size, i + 1 < recovery->count ? object[1].start : UINT64_MAX);
        actual->blocks += sealed->blocks;
        actual->mtime_ns = MAX(actual->mtime_ns, sealed->mtime_ns);
    }
    return true;
}

static bool record(Change *change, void *context, GError **error)
{
    const SizeRecovery *recovery = context;
    Store *store = change->store;
    Atlas__Update actual = recovery->actual;
    Attr attr = {0};
    bool abandoned = recovery->reason == RECOVER_ABANDONED;
    store_use_reserve(store);
    if (abandoned)
        hold_release_abandoned(store, recovery->ino);
    if (!recovery->known || !change_load(change, recovery->ino, &attr, NULL))
        return true;
    g_assert(recovery->count);
    if (abandoned ? attr.location.generation != recovery->objects->generation
                  : !objects_unchanged(store, recovery->objects))
        return fail(error, ETXTBSY, "it is being written");
    bool later = abandoned && actual.mtime_ns > MAX(attr.mtime_ns, recovery->objects->changed_ns);
    if (actual.size == attr.size && !later && recovery->reason != RECOVER_ACCEPT)
        return true;
    if (!abandoned) {
        g_autofree char *path = inode_path(store, attr.ino);
        lost_found_report(
            change, "%s %s, and is taken as its site has it: %" PRIu64 " bytes in place of %" PRIu64, path,
            recovery->reason == RECOVER_ACCEPT ? "is damaged" : "was not synced before a crash", actual.size,
            attr.size);
    }
    for (size_t i = 0; i < recovery->count; i++)
        if (recovery->replicas[i])
            replica_transition(store, (ReplicaId){recovery->objects[i].id, recovery->replicas[i]->tag},
                               REPLICA_STATE_DAMAGED, REPLICA_STATE_LIVE);
    attr.location = objects_locate(store, attr.ino);
    actual.truncated = true;
    attr_update(&attr, &actual, change->time_ns);
    change->durable = objects_modify_live(store, &attr);
    versions_confirm(change, attr.ino);
    change_save(change, &attr);
    return true;
}

bool recover_size(Manager *manager, uint64_t ino, RecoverReason reason, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    SizeRecovery recovery = {.ino = ino, .reason = reason, .arena = arena};
    Store *store = catalog_begin_read(manager->catalog);
    recovery.objects = objects_of_file(store, ino, &recovery.count, arena);
    return catalog_end_read(manager->catalog, store, error) && measure(manager, &recovery, error) &&
           change_perform(manager, record, &recovery, arena, error);
}

void recover_abandoned_sizes(Manager *manager)
{
    g_autoptr(GArray) inos = holds_list_abandoned(manager->catalog);
    for (unsigned i = 0; i < inos->len; i++)
        recover_size(manager, g_array_index(inos, uint64_t, i), RECOVER_ABANDONED, NULL);
}
