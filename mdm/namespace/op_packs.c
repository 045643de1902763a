/* Taking in a pack that a client has made, and a new file for each of its members. */
#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "base/paths.h"
#include "dcm/checksum.h"
#include "dcm/pack.h"
#include "mdm/catalog/pack_folders.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/trash.h"
#include "mdm/namespace/versions.h"
#include "mdm/sites/sites.h"

static bool check(const Change *change, const Atlas__AddPack *add, GError **error)
{
    const Atlas__Placed *placed = add->placed;
    if (change->claim.delegated || !placed || !replica_tag_is_pack(placed->tag) ||
        add->checksum.len != CHECKSUM_BYTES ||
        !sites_get(change->manager->sites, placed->site, change->arena))
        return fail(error, EINVAL, "a pack needs a site, a pack's tag and a checksum, and no lease");
    if (!pack_check_index(add->index, add->size, error))
        return false;
    uint64_t highest = placed->object;
    for (size_t i = 0; i < add->index->n_members; i++) {
        highest = MAX(highest, add->index->members[i]->ino);
        if (!name_check(add->index->members[i]->name, error))
            return false;
    }
    return highest < federation_next_id(change->store) ||
           fail(error, EINVAL, "a number has not been reserved");
}

/* Returns false if a directory has the name. */
static bool free_name(Change *change, Attr *dir, ProtobufCBinaryData name, const Attr *successor)
{
    uint64_t ino = entry_find(change->store, dir->ino, name);
    Attr old = {0};
    if (!ino || !change_load(change, ino, &old, NULL))
        return true;
    if (S_ISDIR(old.mode))
        return false;
    versions_supersede(change, dir->ino, &old, successor);
    trash_consider(change, dir->ino, name, &old);
    change_unlink(change, dir, name, &old);
    change_save(change, &old);
    packs_share_with_versions(change->store, successor->ino);
    return true;
}

static bool add_member(Change *change, const Atlas__AddPack *add, size_t place, Attr *dir, GError **error)
{
    const Atlas__PackMember *member = add->index->members[place];
    Attr attr = pack_member_attr(member);
    attr.gid = dir->mode & S_ISGID ? dir->gid : attr.gid;
    attr.ctime_ns = change->time_ns;
    /* The row is written once, as it will be when it has its name. */
    Attr row = attr;
    row.nlink = 1;
    if (!inode_insert(change->store, &row, bytes_of("")))
        return fail(error, EINVAL, "the inode number is in use");
    packs_put(change->store, add->placed->object, member, &(Location){.generation = 1});
    if (free_name(change, dir, member->name, &attr)) {
        change_link(change, dir, member->name, &attr);
    } else {
        inode_save(change->store, &attr);
        MESSAGE_APPEND(change->arena, change->result, refused, (uint32_t)place);
    }
    return true;
}

static bool add_members(Change *change, const Atlas__AddPack *add, GError **error)
{
    const Atlas__PackIndex *index = add->index;
    Attr *dirs = arena_alloc(change->arena, (index->n_directories + 1) * sizeof(Attr));
    for (size_t i = 0; i < index->n_members; i++) {
        uint32_t place = index->members[i]->directory;
        if (!dirs[place].ino &&
            (!change_load_directory(change, place ? index->directories[place - 1]->ino : ROOT_INO,
                                    &dirs[place], error) ||
             !change_check_writable(change, &dirs[place], error)))
            return fail_prefix(error, "the directory of %s", bytes_text(index->members[i]->name));
        if (!add_member(change, add, i, &dirs[place], error))
            return false;
    }
    for (const Attr *dir = dirs; dir <= dirs + index->n_directories; dir++)
        if (dir->ino)
            change_save(change, dir);
    return true;
}

bool op_add_pack(Change *change, const Atlas__AddPack *add, GError **error)
{
    if (!check(change, add, error))
        return false;
    const Atlas__Placed *placed = add->placed;
    NewPack pack = {placed->object, add->size, add->checksum, add->index, clock_wall_ns(), NULL};
    if (!packs_add(change->store, &pack))
        return fail(error, EINVAL, "the object's number is in use");
    replica_add_if_new(change->store,
                       &(NewReplica){.id = {placed->object, placed->tag}, .site = placed->site},
                       REPLICA_STATE_LIVE);
    /* The client has no cache to tell. */
    change->unseen = true;
    bool added = add_members(change, add, error);
    change->unseen = false;
    folders_finish_pack(change->store, placed->object);
    g_array_append_val(change->to_replicate, pack.id);
    return added;
}
