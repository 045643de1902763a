/* Recording what has been written, and where. Each update raises the file's generation. */
#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/versions.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

#define LARGE_WRITE_BYTES (4 << 20)

/* The file has changed or gone since the client read it, so the client's version becomes a file of its own.
 */
static bool keep_aside(Change *change, const Attr *original, const Atlas__Update *update, GError **error)
{
    Atlas__Make make = {.ino = schema_take_ids(change->store, 1),
                        .mode = original->ino ? original->mode & (S_IFMT | ACCESSPERMS) : S_IFREG | 0600,
                        .uid = original->uid,
                        .gid = original->gid};
    Attr attr = attr_make(&make, &(Attr){0}, change->time_ns);
    attr_update(&attr, update, change->time_ns);
    if (!objects_attach(change->store, &attr))
        return fail(error, EINVAL, "the object's number is in use");
    inode_insert(change->store, &attr, bytes_of(""));

    ProtobufCBinaryData name = bytes_of("removed");
    uint64_t dir = entry_of(change->store, update->ino, &name, change->arena);
    lost_found_keep(change, &attr, dir ? dir : ROOT_INO, name,
                    original->ino ? "the file was written" : "the file was removed");
    return true;
}

static bool replace_object(Change *change, const Atlas__Update *update, GError **error)
{
    Attr attr = {0};
    if (!change->claim.delegated)
        return fail(error, EINVAL, "an object can be replaced only under a lease");
    if (!op_load_file(change, update->ino, &attr, NULL))
        return keep_aside(change, &(Attr){0}, update, error);
    if (attr.home || packs_origin(change->store, &attr) != update->replaces->object ||
        attr.location.generation != update->replaces->generation)
        return keep_aside(change, &attr, update, error);
    if (objects_exists(change->store, update->placed->object))
        return fail(error, EINVAL, "the object's number is in use");
    if (update->fresh && versions_are_due(change->manager, change->store, &attr))
        versions_set_aside(change, &attr, false);
    versions_confirm(change, attr.ino);
    if (attr.location.object)
        objects_detach(change->store, attr.ino);
    attr_update(&attr, update, change->time_ns);
    objects_attach(change->store, &attr);
    sites_add_written(change->manager->sites, attr.location.site, change->position, attr.size, 0);
    change_save(change, &attr);
    return true;
}

/* A large write has been under way since the manager last heard of the file. */
static void count_growth(Change *change, const Attr *attr, uint64_t bytes)
{
    int64_t since_ns =
        bytes < LARGE_WRITE_BYTES ? 0 : objects_changed_ns(change->store, attr->location.object);
    sites_add_written(change->manager->sites, attr->location.site, change->position, bytes,
                      since_ns ? (clock_wall_ns() - since_ns) / (SECOND_NS / SECOND_US) : 0);
}

/* Whether a truncation comes from a journal after its lease has lapsed and the file has been written again.
 * The object was cut long ago, so cutting the file now would lose what was written since. */
static bool is_overtaken(Change *change, const Attr *attr, const Atlas__Update *update)
{
    if (!change->claim.delegated || !update->truncated || update->size >= attr->size ||
        update->mtime_ns >= attr->mtime_ns || attr->dated_ns)
        return false;
    g_autoptr(GArray) covers = numbers_new();
    inode_covers(change->store, attr, covers);
    return covers->len && !change_is_own(change, g_array_index(covers, uint64_t, 0));
}

bool op_update(Change *change, const Atlas__Update *update, GError **error)
{
    if (!update->placed || !update->placed->object || update->size > INT64_MAX)
        return fail(error, EINVAL, "an update needs an object and a size");
    change->result->ino = update->ino;
    if (update->replaces)
        return replace_object(change, update, error);
    Attr attr = {0};
    if (!op_load_file(change, update->ino, &attr, error) || !change_check_writable(change, &attr, error))
        return false;
    /* Its client was away for so long that the file was taken as its site had it, and packed. */
    if (attr.location.pack_start && packs_origin(change->store, &attr) == update->placed->object &&
        attr.size >= update->size) {
        attr_note_write(&attr, update->mtime_ns, change->time_ns);
        change_save(change, &attr);
        return true;
    }
    if (!op_use_replicas(change, &attr, update->placed, update->tags, update->n_tags, error))
        return false;
    /* Clocks can mislead, so an abandoned hold has the site asked for the size. */
    if (is_overtaken(change, &attr, update)) {
        hold_add_abandoned(change->store, &attr);
        return true;
    }
    /* A client that cannot see the kernel's writes also reports that there may have been some. */
    if (update->mtime_ns != attr.mtime_ns || update->size != attr.size || update->truncated)
        versions_confirm(change, attr.ino);
    uint64_t blocks_before = attr.blocks;
    attr_update(&attr, update, change->time_ns);
    if (attr.blocks > blocks_before && !update->n_tags)
        count_growth(change, &attr, (attr.blocks - blocks_before) * BLOCK_BYTES);
    change->durable |= objects_modify(change->store, &attr, update->tags, update->n_tags);
    change_save(change, &attr);
    return true;
}

bool op_supply(Change *change, const Atlas__Supply *supply, GError **error)
{
    const Atlas__Placed *placed = supply->placed;
    if (!placed || !placed->site)
        return fail(error, EINVAL, "a supply needs a site");
    ObjectInfo info;
    bool wanted = objects_load(change->store, placed->object, &info, change->arena) && !info.live_count &&
                  !info.checksum.len;
    replica_add_if_new(change->store,
                       &(NewReplica){.id = {placed->object, placed->tag}, .site = placed->site},
                       wanted ? REPLICA_STATE_LIVE : REPLICA_STATE_RETIRED);
    if (wanted)
        change_touch_file(change, info.ino);
    return true;
}

static bool choose_next_site(Change *change, const Atlas__Split *split, GError **error)
{
    SiteChoice choice = {.ino = split->ino,
                         .size = split->size_hint,
                         .avoid = split->avoid,
                         .avoid_count = split->n_avoid,
                         .from = change->position};
    g_autoptr(GError) cause = NULL;
    change->result->site = site_choice_best(change->manager, change->store, &choice, change->arena, &cause);
    return change->result->site || fail(error, ENOSPC, "its site is full, and %s", cause->message);
}

bool op_split(Change *change, const Atlas__Split *split, GError **error)
{
    Store *store = change->store;
    Attr attr = {0};
    if (change->claim.delegated || split->start > INT64_MAX)
        return fail(error, EINVAL, "a split needs a place in the file, and cannot be made under a lease");
    if (!op_load_file(change, split->ino, &attr, error))
        return false;
    if (hold_written_file(store, (HoldId){change->claim.session, split->handle}) != attr.ino)
        return fail(error, EIO, "the file is no longer held for writing");
    /* Another writer would go on writing past the cut. */
    if (op_is_held_by_others(change, attr.ino, split->handle, true))
        return fail(error, EBUSY, "its site is full, and another client has it open for writing");
    if (split->generation && split->generation != attr.location.generation)
        return fail(error, EAGAIN, "another client has written to it meanwhile");
    if (objects_count_extents(store, attr.ino) >= MAX_EXTENTS)
        return fail(error, ENOSPC, "its site is full, and it lies in %d parts already", MAX_EXTENTS);
    change->result->ino = attr.ino;
    if (!split->placed)
        return choose_next_site(change, split, error);
    Location location = location_from_placed(split->placed);
    location.generation = attr.location.generation + 1;
    objects_drop_extents(store, attr.ino, split->start, split->start);
    if (!location.site || !objects_add_extent(store, attr.ino, split->start, &location, 0))
        return fail(error, EINVAL, "a split needs a new object on a site");
    attr.location = objects_locate(store, attr.ino);
    attr.location.generation = location.generation;
    objects_modify_live(store, &attr);
    op_hold(change, split->handle, &attr, true, true);
    change_touch(change, &attr);
    change->durable = true;
    return true;
}
