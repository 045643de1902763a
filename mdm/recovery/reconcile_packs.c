/* Reconciling a restored catalog with the packs that were found on the sites.
 *
 * A pack has an index of its files, so one that the catalog lacks can be taken in. A file takes its bytes
 * from such a pack unless it has later ones. Both steps can be run again after a crash. */
#include "mdm/recovery/reconcile.h"

#include "base/error.h"
#include "dcm/pack.h"
#include "mdm/catalog/found.h"
#include "mdm/catalog/invariants.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/pack_folders.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/versions.h"
#include "mdm/sites/sites.h"
#include "proto/site.pb-c.h"

typedef struct {
    Location replica;
    const Atlas__PackReply *reply;
    bool makes_files;

    /* Of the transaction under way. */
    Change *change;
    const Atlas__PackIndex *index;
    int64_t made_ns;
    Tally tally;
} FoundPack;

static bool has_later_bytes(const FoundPack *found, uint64_t ino)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(found->change->store, ino, &count, arena);
    for (const ObjectInfo *object = objects; object != objects + count; object++)
        if (object->id == found->replica.object || object->changed_ns > found->made_ns ||
            (!object->pack && object->live_count && object->live->mtime_ns > found->made_ns))
            return true;
    return false;
}

static void update_file(FoundPack *found, const Atlas__PackMember *member, Attr *attr)
{
    Store *store = found->change->store;
    if (!S_ISREG(attr->mode) || has_later_bytes(found, attr->ino))
        return;
    Attr packed = pack_member_attr(member);
    found->tally.counts[FINDING_UPDATED] += attr->size != packed.size || attr->mtime_ns != packed.mtime_ns;
    objects_detach(store, attr->ino);
    packs_put(store, found->replica.object, member, &(Location){.generation = attr->location.generation + 1});
    attr->blocks = attr->size == packed.size ? attr->blocks : packed.blocks;
    attr->size = packed.size;
    attr->mtime_ns = packed.mtime_ns;
    attr->ctime_ns = member->version_of ? attr->ctime_ns : MAX(attr->ctime_ns, packed.ctime_ns);
    change_save(found->change, attr);
}

/* An older file under the name gives way if it can be kept as a version. */
static void free_name(const FoundPack *found, const Atlas__Lineage *lineage, const Attr *successor)
{
    Change *change = found->change;
    Attr old = {0};
    Attr dir = {0};
    if (!inode_resolve(change->store, bytes_of(lineage_path(lineage, change->arena)), &old, &dir, NULL) ||
        old.ctime_ns > successor->ctime_ns || !versions_supersede(change, dir.ino, &old, successor))
        return;
    change_unlink(change, &dir, lineage->steps[lineage->n_steps - 1]->name, &old);
    change_save(change, &old);
    change_save(change, &dir);
}

static void make_file(FoundPack *found, const Atlas__PackMember *member)
{
    Change *change = found->change;
    Attr attr = pack_member_attr(member);
    inode_insert(change->store, &attr, bytes_of(""));
    packs_put(change->store, found->replica.object, member, &(Location){.generation = 1});
    if (member->version_of) {
        versions_enrol(change->store, member->version_of, attr.ino, member->replaced_ns);
        return;
    }
    const Atlas__Lineage *lineage = pack_lineage(found->index, member, change->arena);
    free_name(found, lineage, &attr);
    if (lineage_link(change, lineage, &attr, NULL))
        tally_add(&found->tally, FINDING_NAMED, NULL, NULL, change->arena);
    else
        tally_add(&found->tally, FINDING_UNNAMED, lost_found_directory(change, &attr, member->name),
                  FINDING_UNNAMED_NOTE, change->arena);
}

static void set_policy(Change *change, uint64_t ino, const Atlas__PackDirectory *directory)
{
    Attr dir = {0};
    if (!change_load_directory(change, ino, &dir, NULL) || policies_any_set(change->store, ino))
        return;
    for (size_t i = 0; i < directory->n_policy; i++) {
        g_auto(GStrv) pair = g_strsplit(directory->policy[i], "=", 2);
        PolicyKey key = 0;
        if (pair[0] && pair[1] && policy_find_key(pair[0], &key, NULL) &&
            policies_set(change->store, ino, key, pair[1], NULL)) {
            policies_note_use(change->manager, key);
            dir.xattrs++;
        }
    }
    change->rescans |= EVENT_DIRECTORIES | EVENT_REPLICAS;
    change_save(change, &dir);
}

/* Without its layout, a directory that is newer than the backup would have its files taken out of their
 * packs. */
static void set_policies(const FoundPack *found)
{
    Change *change = found->change;
    const Atlas__PackIndex *index = found->index;
    uint64_t *inos = arena_alloc(change->arena, (index->n_directories + 1) * sizeof(uint64_t));
    Policy root = policies_load(change->store, inos[0] = ROOT_INO, change->arena);
    for (size_t i = 0; i < index->n_directories; i++) {
        const Atlas__PackDirectory *directory = index->directories[i];
        inos[i + 1] = entry_find(change->store, inos[directory->parent], directory->own->name);
        if (directory->n_policy && (directory->parent || !policy_packs(&root)))
            set_policy(change, inos[i + 1], directory);
    }
}

static bool take_members(Change *change, void *context, GError **error)
{
    FoundPack *found = context;
    Store *store = change->store;
    ProtobufCBinaryData index = {0};
    if (!found_load_pack_index(store, found->replica.object, &index, change->arena))
        return true;
    found->change = change;
    change->writes_homes = true;
    found->tally = (Tally){0};
    found->made_ns = objects_changed_ns(store, found->replica.object);
    found->index =
        message_unpack(change->arena, &atlas__pack_index__descriptor, index.data, index.len, error);
    for (size_t i = 0; found->index && i < found->index->n_members; i++) {
        const Atlas__PackMember *member = found->index->members[i];
        Attr attr = {0};
        federation_skip_ids(store, MIN(member->ino, MAX_ID / 2));
        if (inode_load(store, member->ino, &attr, NULL))
            update_file(found, member, &attr);
        else if (found->makes_files && member->name.len)
            make_file(found, member);
    }
    if (found->index && found->makes_files) {
        set_policies(found);
        folders_finish_pack(store, found->replica.object);
    }
    return found->index;
}

/* The oldest first, so that of two files with one name the later has it. */
static bool take_all_members(Manager *manager, bool makes_files, Findings *findings, GError **error)
{
    g_autoptr(GArray) packs = found_list_packs(manager->catalog, error);
    if (!packs)
        return false;
    for (unsigned i = 0; i < packs->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        FoundPack found = {.replica.object = g_array_index(packs, uint64_t, i), .makes_files = makes_files};
        if (!change_perform(manager, take_members, &found, arena, error))
            return false;
        findings_take(findings, &found.tally);
    }
    return true;
}

/* A replica with damaged members stands for its pack only until a sound one is found. */
static bool record_replica(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    const FoundPack *found = context;
    Store *store = change->store;
    const Atlas__Sealed *sealed = found->reply->sealed;
    bool sound = !found->reply->n_failures;
    int64_t restored_ns = federation_restored_ns(store);
    NewPack pack = {found->replica.object,
                    sealed->size,
                    sound ? sealed->checksum : bytes_of("unknown"),
                    found->reply->index,
                    MIN(found->reply->index->made_ns, restored_ns),
                    NULL};
    if (packs_add(store, &pack))
        found_keep_pack_index(store, pack.id, message_bytes(change->arena, pack.index));
    if (sound)
        found_set_pack_checksum(store, pack.id, sealed->checksum);
    NewReplica replica = {
        {pack.id, found->replica.tag}, found->replica.site, .generation = 1, .mtime_ns = sealed->mtime_ns};
    replica_add_if_new(store, &replica, sound ? REPLICA_STATE_LIVE : REPLICA_STATE_DAMAGED);
    change_touch_file(change, pack.id);
    return true;
}

bool reconcile_packs(Manager *manager, Findings *findings, GError **error)
{
    g_autoptr(GArray) replicas = g_array_new(FALSE, FALSE, sizeof(Location));
    Store *store = catalog_begin_read(manager->catalog);
    found_list_unknown_packs(store, replicas);
    if (!catalog_end_read(manager->catalog, store, error))
        return false;
    for (unsigned i = 0; i < replicas->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        FoundPack found = {.replica = g_array_index(replicas, Location, i)};
        Atlas__StoredObject *request = MESSAGE_NEW(arena, stored_object);
        request->path = objects_path(bytes_of(""), found.replica.object, found.replica.tag, arena);
        found.reply = sites_call(manager->sites, found.replica.site, "ReadPack", request, RPC_NO_TIMEOUT,
                                 arena, &cause);
        bool read = found.reply && found.reply->sealed &&
                    pack_check_index(found.reply->index, found.reply->sealed->size, &cause);
        /* One that was never finished is left to be quarantined. */
        if (!read && cause && !error_is(cause, EBADMSG) && !error_is(cause, ENOENT))
            return error_move(error, &cause);
        if (!read)
            g_message("%s", cause ? cause->message : "a site's answer is malformed");
        else if (!change_perform(manager, record_replica, &found, arena, error))
            return false;
    }
    return take_all_members(manager, false, findings, error);
}

static bool release_orphans(Store *store, void *context G_GNUC_UNUSED, GError **error G_GNUC_UNUSED)
{
    g_autoptr(GArray) inos = invariants_search(store, VIOLATION_VERSION_WITHOUT_FILE);
    for (unsigned i = 0; i < inos->len; i++)
        versions_release(store, g_array_index(inos, uint64_t, i));
    return true;
}

bool reconcile_packed_files(Manager *manager, Findings *findings, GError **error)
{
    return take_all_members(manager, true, findings, error) &&
           catalog_write(manager->catalog, release_orphans, NULL, LAZILY, error);
}
