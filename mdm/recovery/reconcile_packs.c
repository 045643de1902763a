#include "mdm/recovery/reconcile_packs.h"

#include "base/error.h"
#include "base/paths.h"
#include "dcm/pack.h"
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
} Regain;

static bool has_later_bytes(const Regain *regain, uint64_t ino)
{
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(regain->change->store, ino, &count, arena);
    for (const ObjectInfo *object = objects; object != objects + count; object++)
        if (object->id == regain->replica.object || object->changed_ns > regain->made_ns ||
            (!object->pack && object->live_count && object->live->mtime_ns > regain->made_ns))
            return true;
    return false;
}

static void update_file(Regain *regain, const Atlas__PackMember *member, Attr *attr)
{
    Store *store = regain->change->store;
    if (!S_ISREG(attr->mode) || has_later_bytes(regain, attr->ino))
        return;
    Attr packed = pack_member_attr(member);
    regain->tally.counts[FINDING_UPDATED] += attr->size != packed.size || attr->mtime_ns != packed.mtime_ns;
    objects_detach(store, attr->ino);
    packs_put(store, regain->replica.object, member,
              &(Location){.generation = attr->location.generation + 1});
    attr->blocks = attr->size == packed.size ? attr->blocks : packed.blocks;
    attr->size = packed.size;
    attr->mtime_ns = packed.mtime_ns;
    attr->ctime_ns = member->version_of ? attr->ctime_ns : MAX(attr->ctime_ns, packed.ctime_ns);
    change_save(regain->change, attr);
}

/* An older file under the name gives way if it can be kept as a version. */
static void free_name(const Regain *regain, const Atlas__Lineage *lineage, const Attr *successor)
{
    Change *change = regain->change;
    Attr old = {0};
    Attr dir = {0};
    if (!inode_resolve(change->store, bytes_of(lineage_path(lineage, change->arena)), &old, &dir, NULL) ||
        old.ctime_ns > successor->ctime_ns || !versions_supersede(change, dir.ino, &old, successor))
        return;
    change_unlink(change, &dir, lineage->steps[lineage->n_steps - 1]->name, &old);
    change_save(change, &old);
    change_save(change, &dir);
}

static void make_file(Regain *regain, const Atlas__PackMember *member)
{
    Change *change = regain->change;
    Attr attr = pack_member_attr(member);
    inode_insert(change->store, &attr, bytes_of(""));
    packs_put(change->store, regain->replica.object, member, &(Location){.generation = 1});
    if (member->version_of) {
        versions_enrol(change->store, member->version_of, attr.ino, member->replaced_ns);
        return;
    }
    const Atlas__Lineage *lineage = pack_lineage(regain->index, member, change->arena);
    free_name(regain, lineage, &attr);
    if (lineage_link(change, lineage, &attr, NULL))
        tally_add(&regain->tally, FINDING_NAMED, NULL, NULL, change->arena);
    else
        tally_add(&regain->tally, FINDING_UNNAMED, lost_found_directory(change, &attr, member->name),
                  FINDING_UNNAMED_NOTE, change->arena);
}

static void set_policy(Change *change, uint64_t ino, const Atlas__PackDirectory *directory)
{
    Attr dir = {0};
    if (!change_load_directory(change, ino, &dir, NULL) ||
        store_number(change->store, "SELECT 1 FROM policy WHERE dir = ?1", INT(ino)))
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
    change->relaid = change->reshaped = true;
    change_save(change, &dir);
}

/* Without its layout, a directory that is newer than the backup would have its files taken out of their
 * packs. */
static void set_policies(const Regain *regain)
{
    Change *change = regain->change;
    const Atlas__PackIndex *index = regain->index;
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
    Regain *regain = context;
    Store *store = change->store;
    g_autoptr(Rows) rows = store_select(
        store, "SELECT k.found_index, o.changed FROM pack k JOIN object o ON o.id = k.id WHERE k.id = ?1",
        INT(regain->replica.object));
    if (!rows_next(rows))
        return true;
    regain->change = change;
    regain->tally = (Tally){0};
    regain->made_ns = rows_int(rows, 1);
    regain->index = message_unpack(change->arena, &atlas__pack_index__descriptor, rows_bytes(rows, 0).data,
                                   rows_bytes(rows, 0).len, error);
    g_clear_pointer(&rows, rows_free);
    for (size_t i = 0; regain->index && i < regain->index->n_members; i++) {
        const Atlas__PackMember *member = regain->index->members[i];
        Attr attr = {0};
        store_run(store, "UPDATE federation SET next_id = ?1 + 1 WHERE next_id <= ?1",
                  INT(MIN(member->ino, MAX_ID / 2)));
        if (inode_load(store, member->ino, &attr, NULL))
            update_file(regain, member, &attr);
        else if (regain->makes_files && member->name.len)
            make_file(regain, member);
    }
    if (regain->index && regain->makes_files) {
        set_policies(regain);
        folders_finish_pack(store, regain->replica.object);
    }
    return regain->index;
}

/* The oldest first, so that of two files with one name the later has it. */
static bool take_all_members(Manager *manager, bool makes_files, Findings *findings, GError **error)
{
    g_autoptr(GArray) packs = catalog_select(manager->catalog, error,
                                             "SELECT k.id FROM pack k JOIN object o ON o.id = k.id WHERE "
                                             "k.found_index IS NOT NULL ORDER BY o.changed");
    if (!packs)
        return false;
    for (unsigned i = 0; i < packs->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        Regain regain = {.replica.object = g_array_index(packs, uint64_t, i), .makes_files = makes_files};
        if (!change_perform(manager, take_members, &regain, arena, error))
            return false;
        findings_take(findings, &regain.tally);
    }
    return true;
}

/* A replica with damaged members stands for its pack only until a sound one is found. */
static bool record_replica(Change *change, void *context, GError **error)
{
    (void)error;
    const Regain *regain = context;
    Store *store = change->store;
    const Atlas__Sealed *sealed = regain->reply->sealed;
    Value id = INT(regain->replica.object);
    bool sound = !regain->reply->n_failures;
    int64_t restored_ns = (int64_t)store_number(store, "SELECT restored FROM federation");
    NewPack pack = {regain->replica.object,
                    sealed->size,
                    sound ? sealed->checksum : bytes_of("unknown"),
                    regain->reply->index,
                    MIN(regain->reply->index->made_ns, restored_ns),
                    NULL};
    if (packs_add(store, &pack))
        store_run(store, "UPDATE pack SET found_index = ?2 WHERE id = ?1", id,
                  BLOB(message_bytes(change->arena, pack.index)));
    if (sound)
        store_run(store, "UPDATE object SET checksum = ?2 WHERE id = ?1 AND kind = " OBJECT_PACK, id,
                  BLOB(sealed->checksum));
    store_run(store,
              "INSERT INTO replica(object, tag, site, state, generation, mtime) VALUES(?1, ?2, ?3, CASE WHEN "
              "?4 <> 0 THEN " REPLICA_LIVE " ELSE " REPLICA_DAMAGED " END, 1, ?5) ON CONFLICT DO NOTHING",
              id, INT(regain->replica.tag), INT(regain->replica.site), INT(sound), INT(sealed->mtime_ns));
    change_touch_file(change, pack.id);
    return true;
}

static bool list_unknown(Store *store, void *replicas, GError **error)
{
    (void)error;
    g_autoptr(Rows) rows =
        store_select(store, "SELECT object, site, tag FROM found f WHERE NOT EXISTS(SELECT 1 FROM replica r "
                            "WHERE r.object = f.object AND r.tag = f.tag)");
    while (rows_next(rows))
        if (replica_tag_is_pack(rows_u32(rows, 2)))
            g_array_append_vals(
                replicas,
                &(Location){.object = rows_u64(rows, 0), .site = rows_u32(rows, 1), .tag = rows_u32(rows, 2)},
                1);
    return true;
}

bool reconcile_packs(Manager *manager, Findings *findings, GError **error)
{
    g_autoptr(GArray) replicas = g_array_new(FALSE, FALSE, sizeof(Location));
    if (!catalog_read(manager->catalog, list_unknown, replicas, error))
        return false;
    for (unsigned i = 0; i < replicas->len; i++) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        Regain regain = {.replica = g_array_index(replicas, Location, i)};
        Atlas__StoredObject *request = MESSAGE_NEW(arena, stored_object);
        request->path = objects_path(bytes_of(""), regain.replica.object, regain.replica.tag, arena);
        regain.reply = sites_call(manager->sites, regain.replica.site, "ReadPack", request, RPC_NO_TIMEOUT,
                                  arena, &cause);
        bool read = regain.reply && regain.reply->sealed &&
                    pack_check_index(regain.reply->index, regain.reply->sealed->size, &cause);
        /* One that was never finished is left to be quarantined. */
        if (!read && cause && !error_is(cause, EBADMSG) && !error_is(cause, ENOENT))
            return error_move(error, &cause);
        if (!read)
            g_message("%s", cause ? cause->message : "a site's answer is malformed");
        else if (!change_perform(manager, record_replica, &regain, arena, error))
            return false;
    }
    return take_all_members(manager, false, findings, error);
}

static bool release_orphans(Store *store, void *context, GError **error)
{
    (void)context;
    (void)error;
    g_autoptr(GArray) inos = rows_collect(store_select(
        store, "SELECT ino FROM version v WHERE NOT EXISTS(SELECT 1 FROM inode i WHERE i.ino = v.file)"));
    for (unsigned i = 0; i < inos->len; i++)
        versions_release(store, g_array_index(inos, uint64_t, i));
    return true;
}

bool reconcile_packed_files(Manager *manager, Findings *findings, GError **error)
{
    return take_all_members(manager, true, findings, error) &&
           catalog_write(manager->catalog, release_orphans, NULL, LAZILY, error);
}
