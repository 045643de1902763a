/* A station does not send its operations. It sends the rows that they have changed, as they now are, so a
 * batch cannot conflict with anything, and a week of appends to one file is one row.
 *
 * Between two batches the tree is one that the station has had. Within a batch the order is:
 *
 *   1. Names that have gone, or now belong to another inode, are removed.
 *   2. Directories are saved. From here on the way from any directory to the root is the new one.
 *   3. The other inodes are saved, with their objects.
 *   4. New names are added.
 *   5. Inodes that have no name left are given to the reaper.
 *
 * That order lets quotas be charged name by name. If a directory has moved, they are counted afresh. */
#include "mdm/namespace/mirror.h"

#include "base/error.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/trash_rows.h"
#include "mdm/catalog/xattrs.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/quotas.h"

typedef struct {
    Change *change;
    Store *store;
    uint32_t site;
    const Atlas__HomeChanges *changes;
    uint64_t granted; /* the last home that was found to be the station's */
    bool recounts;
} Mirror;

static bool is_granted(Mirror *mirror, uint64_t home)
{
    HomeRow row;
    if (home != mirror->granted && home_load(mirror->store, home, &row) && row.site == mirror->site &&
        row.grant)
        mirror->granted = home;
    return home && home == mirror->granted;
}

/* Returns false unless it is in one of the station's homes. */
static bool load_own(Mirror *mirror, uint64_t ino, Attr *attr)
{
    return inode_load(mirror->store, ino, attr, NULL) && is_granted(mirror, attr->home);
}

static void remove_name(Mirror *mirror, uint64_t dir, ProtobufCBinaryData name, const Attr *attr)
{
    entry_remove(mirror->store, dir, name);
    quotas_charge_name(mirror->change, dir, attr, -1);
    g_array_append_val(mirror->change->claim.writes, dir);
}

static void remove_old_name(Mirror *mirror, const Atlas__EntryChange *entry)
{
    uint64_t ino = entry_find(mirror->store, entry->dir, entry->name);
    Attr attr = {0};
    if (ino && ino != entry->ino && load_own(mirror, entry->dir, &attr) &&
        inode_load(mirror->store, ino, &attr, NULL))
        remove_name(mirror, entry->dir, entry->name, &attr);
}

static bool add_name(Mirror *mirror, const Atlas__EntryChange *entry, GError **error)
{
    Attr dir = {0};
    Attr attr = {0};
    if (!entry->ino || !load_own(mirror, entry->dir, &dir) || entry_find(mirror->store, dir.ino, entry->name))
        return true;
    if (!name_check(entry->name, error))
        return false;
    if (!S_ISDIR(dir.mode) || !inode_load(mirror->store, entry->ino, &attr, NULL) || attr.home != dir.home ||
        (S_ISDIR(attr.mode) && attr.parent != dir.ino))
        return fail(error, EINVAL, "the name '%s' does not fit its inode", bytes_text(entry->name));
    /* While a home is being restated, the directory's old parent may not have been reached yet. */
    ProtobufCBinaryData old_name = {0};
    uint64_t old_dir =
        S_ISDIR(attr.mode) ? entry_of(mirror->store, attr.ino, &old_name, mirror->change->arena) : 0;
    if (old_dir)
        remove_name(mirror, old_dir, old_name, &attr);
    entry_add(mirror->store, dir.ino, entry->name, attr.ino);
    quotas_charge_name(mirror->change, dir.ino, &attr, 1);
    change_note_link(mirror->change, dir.ino, entry->name, &attr);
    g_array_append_val(mirror->change->claim.writes, dir.ino);
    return true;
}

static void drop_inode(Mirror *mirror, Attr *attr)
{
    if (S_ISDIR(attr->mode))
        entries_remove_all(mirror->store, attr->ino);
    hold_set_stations(mirror->store, attr, false);
    trash_release(mirror->store, attr->ino);
    attr->nlink = 0;
    change_save(mirror->change, attr);
}

/* A recovery that did not know of the home has made a file of its own out of the station's object. */
static void take_back(Mirror *mirror, const ObjectInfo *object)
{
    Attr other = {0};
    replicas_delete_on_site(mirror->store, object->id, mirror->site);
    objects_detach(mirror->store, object->ino);
    if (!inode_load(mirror->store, object->ino, &other, NULL))
        return;
    change_unlink_all(mirror->change, &other);
    other.size = 0;
    drop_inode(mirror, &other);
}

static bool put_extent(Mirror *mirror, const Attr *attr, const Atlas__Extent *extent, GError **error)
{
    Store *store = mirror->store;
    Location location = {extent->object, extent->generation, mirror->site, .tag = extent->replicas[0]->tag};
    uint64_t size = extent_share(extent->start, extent->length, attr->size);
    ObjectInfo known;
    bool exists = objects_load(store, extent->object, &known, mirror->change->arena);
    if (exists && known.ino != attr->ino && mirror->changes->restates && !known.pack && !known.chunk) {
        take_back(mirror, &known);
        exists = false;
    }
    if (exists ? known.ino != attr->ino || known.chunk : !extent->object || extent->start > INT64_MAX)
        return fail(error, EINVAL, "the object's number is in use");
    if (!exists && attr->location.object) {
        objects_drop_derived(store, attr->ino);
        objects_drop_extents(store, attr->ino, extent->start, INT64_MAX);
    }
    if (!exists)
        objects_add_extent(store, attr->ino, extent->start, &location, size);
    bool written = exists && (known.generation != extent->generation || known.size != size);
    if (exists || mirror->changes->restates)
        objects_follow_station(store, attr->ino, &location, size, written);
    return true;
}

/* A file that the station has not fetched yet has no replica there, and keeps what the catalog says. */
static bool put_extents(Mirror *mirror, Attr *attr, const Attr *old, const Atlas__Attr *wire, GError **error)
{
    attr->location = old->location;
    if (!wire->n_extents || !wire->extents[0]->n_replicas) {
        attr->size = old->size;
        attr->blocks = old->blocks;
        return true;
    }
    for (size_t i = 0; i < wire->n_extents; i++)
        if (wire->extents[i]->n_replicas && !put_extent(mirror, attr, wire->extents[i], error))
            return false;
    if (old->location.irregular)
        objects_drop_extents(mirror->store, attr->ino, wire->extents[wire->n_extents - 1]->start + 1,
                             INT64_MAX);
    attr->location = objects_locate(mirror->store, attr->ino);
    return true;
}

static void put_xattrs(Store *store, Attr *attr, const Attr *old, const Atlas__HomeInode *row)
{
    attr->xattrs = 0;
    if (!old->xattrs && !row->n_xattrs)
        return;
    xattrs_remove_all(store, attr->ino);
    for (size_t i = 0; i < row->n_xattrs; i++)
        xattr_add(store, attr->ino, row->xattrs[i]);
    attr->xattrs = xattrs_measure(store, attr->ino).count;
}

static bool put_in_trash(Mirror *mirror, uint64_t ino, const Atlas__Trashed *trashed, GError **error)
{
    Arena *arena = mirror->change->arena;
    Policy policy = policy_defaults();
    policy.values[POLICY_TRASH] = trashed->trash;
    policy.values[POLICY_KEEP] = trashed->keep;
    policy.values[POLICY_REPLICAS] = trashed->replicas;
    if (!trashed->lineage || !policy_check_value(POLICY_TRASH, trashed->trash, NULL) ||
        (*trashed->keep && !policy_check_value(POLICY_KEEP, trashed->keep, NULL)) ||
        !policy_check_value(POLICY_REPLICAS, trashed->replicas, NULL))
        return fail(error, EINVAL, "a file in the trash lacks its path or its policy");
    trash_put(mirror->store, ino, lineage_path(trashed->lineage, arena), trashed->lineage, &policy, arena);
    return true;
}

static bool put_inode(Mirror *mirror, const Atlas__HomeInode *row, GError **error)
{
    Store *store = mirror->store;
    Attr attr = attr_from_wire(row->attr);
    Attr old = {0};
    bool exists = inode_load(store, attr.ino, &old, NULL);
    /* A file that has been restored from the trash is no longer the station's. One that a recovery has put
     * elsewhere still is. */
    bool strayed = exists && old.home != attr.home;
    if (!is_granted(mirror, attr.home) ||
        (strayed && !(mirror->changes->restates && attr.ino >= FIRST_STATION_ID)))
        return true;
    if (attr.ino <= ROOT_INO || attr.ino >= MAX_ID || attr.size > INT64_MAX ||
        (exists && (old.mode ^ attr.mode) & S_IFMT) || (attr.ino == attr.home && attr.parent != old.parent))
        return fail(error, EINVAL, "inode %" G_GUINT64_FORMAT " does not fit the catalog's", attr.ino);
    if (strayed)
        change_unlink_all(mirror->change, &old);
    if (!exists)
        inode_insert(store, &attr, row->attr->target);
    mirror->recounts |= exists && S_ISDIR(attr.mode) && old.parent != attr.parent;
    put_xattrs(store, &attr, &old, row);
    if (S_ISREG(attr.mode)) {
        if (!put_extents(mirror, &attr, &old, row->attr, error))
            return false;
        if (exists || row->writing)
            hold_set_stations(store, &attr, row->writing);
    }
    change_save(mirror->change, &attr);
    return !row->trashed || put_in_trash(mirror, attr.ino, row->trashed, error);
}

/* A circle of directories would hang every walk to the root. */
static bool check_rooted(Store *store, uint64_t dir, GError **error)
{
    for (uint64_t ahead = inode_parent(store, dir); ahead; dir = inode_parent(store, dir)) {
        if (ahead == dir)
            return fail(error, EINVAL, "a directory lies inside itself");
        ahead = inode_parent(store, inode_parent(store, ahead));
    }
    return true;
}

static bool put_inodes(Mirror *mirror, GError **error)
{
    Atlas__HomeInode *const *rows = mirror->changes->inodes;
    size_t count = mirror->changes->n_inodes;
    for (size_t i = 0; i < count; i++) {
        if (!rows[i]->attr)
            return fail(error, EINVAL, "an inode has no attributes");
        if (S_ISDIR(rows[i]->attr->mode) && !put_inode(mirror, rows[i], error))
            return false;
    }
    for (size_t i = 0; i < count; i++)
        if (S_ISDIR(rows[i]->attr->mode) && !check_rooted(mirror->store, rows[i]->attr->ino, error))
            return false;
    for (size_t i = 0; i < count; i++)
        if (!S_ISDIR(rows[i]->attr->mode) && !put_inode(mirror, rows[i], error))
            return false;
    return true;
}

/* What the station has not named again is what it had removed since the catalog's backup. */
static void sweep(Mirror *mirror, uint64_t home)
{
    mirror->recounts = true;
    for (bool found = is_granted(mirror, home); found;) {
        g_autoptr(GArray) unnamed = homes_list_unnamed(mirror->store, home);
        Attr attr = {0};
        for (unsigned i = 0; i < unnamed->len; i++)
            if (inode_load(mirror->store, g_array_index(unnamed, uint64_t, i), &attr, NULL))
                drop_inode(mirror, &attr);
        found = unnamed->len;
    }
}

/* The station has written its replica of a file in a home that it had lost. If the file has another, that one
 * has the bytes that had arrived. Otherwise the file is taken as the site has it. */
static void settle_rescued(Mirror *mirror, uint64_t ino)
{
    Store *store = mirror->store;
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(store, ino, &count, mirror->change->arena);
    Attr attr = {0};
    for (const ObjectInfo *object = objects; object < objects + count; object++) {
        const ReplicaInfo *replica = objects_replica_on(object, mirror->site);
        if (!replica || object->pack || object->being_written || !inode_load(store, ino, &attr, NULL))
            continue;
        if (object->live_count > 1) {
            replica_withdraw(store, (ReplicaId){object->id, replica->tag}, REPLICA_STATE_RETIRED, 0);
        } else {
            objects_modify_live(store, &attr);
            hold_add_abandoned(store, &attr);
        }
        change_touch_file(mirror->change, ino);
    }
}

static void recount_quotas(Mirror *mirror)
{
    size_t count = 0;
    const Quota *quotas = quotas_list(mirror->store, &count, mirror->change->arena);
    for (size_t i = 0; i < count; i++)
        quotas_recount(mirror->store, quotas[i].dir, true);
    g_array_set_size(mirror->change->charges, 0);
}

bool mirror_apply(Change *change, uint32_t site, const Atlas__HomeChanges *changes, GError **error)
{
    g_assert(change->writes_homes);
    Mirror mirror = {change, change->store, site, changes, 0, false};
    Attr attr = {0};
    for (size_t i = 0; i < changes->n_cleared; i++)
        if (load_own(&mirror, changes->cleared[i], &attr)) {
            entries_remove_all(mirror.store, attr.ino);
            change_touch(change, &attr);
        }
    for (size_t i = 0; i < changes->n_entries; i++)
        remove_old_name(&mirror, changes->entries[i]);
    if (!put_inodes(&mirror, error))
        return false;
    for (size_t i = 0; i < changes->n_entries; i++)
        if (!add_name(&mirror, changes->entries[i], error))
            return false;
    for (size_t i = 0; i < changes->n_gone; i++)
        if (load_own(&mirror, changes->gone[i], &attr) && attr.ino != attr.home)
            drop_inode(&mirror, &attr);
    for (size_t i = 0; i < changes->n_restated; i++)
        sweep(&mirror, changes->restated[i]);
    for (size_t i = 0; i < changes->n_rescued; i++)
        settle_rescued(&mirror, changes->rescued[i]);
    if (mirror.recounts && quotas_are_in_use(change))
        recount_quotas(&mirror);
    /* What is below a directory that has moved may have come under other policies. */
    if (mirror.recounts)
        change->rescans |= EVENT_FILES | EVENT_REPLICAS;
    return true;
}
