/* Opening and closing files.
 *
 * With kernel passthrough nobody sees the writes, so a file counts as changing for as long as it has a
 * hold for writing. Taking that hold raises its generation, and leaves each object one live replica. */
#include "mdm/namespace/ops.h"

#include "base/error.h"
#include "base/paths.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/quotas.h"
#include "mdm/namespace/versions.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

bool op_load_file(Change *change, uint64_t ino, Attr *attr, GError **error)
{
    return change_load(change, ino, attr, error) &&
           (S_ISREG(attr->mode) || fail_code(error, S_ISDIR(attr->mode) ? EISDIR : EINVAL));
}

static bool check_session(const Change *change, GError **error)
{
    return change->claim.session || fail(error, EINVAL, "only a session can hold a file open");
}

static HoldId own_hold(const Change *change, uint64_t handle)
{
    return (HoldId){change->claim.session, handle};
}

void op_hold(Change *change, uint64_t handle, const Attr *attr, bool write, bool all)
{
    hold_put(change->store, own_hold(change, handle), attr, write);
    if (all && (attr->location.irregular || attr->location.spares[0].site))
        hold_keep_replicas(change->store, own_hold(change, handle), attr);
}

bool op_is_held_by_others(Change *change, uint64_t ino, uint64_t handle, bool for_writing)
{
    return holds_any_other(change->store, ino, own_hold(change, handle), for_writing);
}

static bool attach(Change *change, const Attr *attr, GError **error)
{
    return objects_attach(change->store, attr) || fail(error, EINVAL, "the object's number is in use");
}

/* Gives the file a new, empty object on the site that is wanted if that is up, or else where JRAP chooses. */
static bool place(Change *change, Attr *attr, const Atlas__Open *open, uint32_t wanted, GError **error)
{
    SiteChoice choice = {.dir = open->dir,
                         .ino = attr->ino,
                         .size = open->size_hint,
                         .avoid = open->avoid,
                         .avoid_count = open->n_avoid,
                         .from = change->position};
    wanted = change->manager->own_site ? change->manager->own_site : wanted;
    uint32_t site = sites_is_up(change->manager->sites, wanted)
                        ? wanted
                        : site_choice_best(change->manager, change->store, &choice, change->arena, error);
    if (!site)
        return false;
    if (attr->location.object)
        objects_detach(change->store, attr->ino);
    attr->location = (Location){
        .object = schema_take_ids(change->store, 1), .generation = 1, .site = site, .tag = replica_new_tag()};
    attr->size = attr->blocks = 0;
    return attach(change, attr, error);
}

bool op_open_new(Change *change, const Atlas__Make *make, Attr *attr, GError **error)
{
    if (make->handle && !check_session(change, error))
        return false;
    if (make->placed) {
        attr->location = location_from_placed(make->placed);
        if (!attach(change, attr, error))
            return false;
    } else if (!change->claim.delegated &&
               !place(change, attr, &(Atlas__Open){.dir = make->dir, .size_hint = make->size_hint},
                      make->site, error)) {
        return false;
    }
    if (make->handle)
        op_hold(change, make->handle, attr, true, false);
    return true;
}

/* A file with nothing worth keeping starts again if its site takes no new data, or if it has more than one
 * plain replica to be rid of. */
static bool place_if_needed(Change *change, Attr *attr, const Atlas__Open *open, GError **error)
{
    const Location *location = &attr->location;
    if (!location->object)
        return place(change, attr, open, 0, error);
    bool avoided = !location->site || ids_contain(open->avoid, open->n_avoid, location->site);
    bool plain = !location->irregular && !location->spares[0].site;
    if (open->held || (attr->size && !open->discard) ||
        (plain && !avoided && sites_is_up(change->manager->sites, location->site)) ||
        op_is_held_by_others(change, open->ino, open->handle, !location->site || location->irregular))
        return true;
    return place(change, attr, open, 0, avoided ? error : NULL) || !avoided;
}

bool op_use_replicas(Change *change, Attr *attr, const Atlas__Placed *first, const uint32_t *tags,
                     size_t count, GError **error)
{
    Location location = location_from_placed(first);
    location.generation = attr->location.generation;
    location.irregular = attr->location.irregular;
    if (attr->location.pack_start || !objects_replica_is_current(change->store, attr, &location) ||
        !objects_rest_is_current(change->store, attr, tags, count))
        return fail(error, ESTALE, "the file has been replaced or moved and written since it was opened");
    attr->location = location;
    return true;
}

/* Whether writing to it blindly could make a good replica stale, or build on bytes that a crash has lost. */
static bool needs_care(const Change *change, const ObjectInfo *object)
{
    return object->live_count > 1 ||
           (object->live_count &&
            (object->live->borrowed ||
             (object->size && !object->checksum.len && !object->being_written &&
              sites_restarted_since(change->manager->sites, object->live->site, object->changed_ns))));
}

static const ReplicaInfo *choose_replica(const Change *change, const ObjectInfo *object,
                                         const Atlas__Open *open)
{
    const ReplicaInfo *best = NULL;
    for (const ReplicaInfo *replica = object->live; replica < object->live + object->live_count; replica++) {
        if (replica->borrowed)
            continue;
        if (ids_contain(open->prefer, open->n_prefer, replica->tag))
            return replica;
        if (!best || sites_is_up(change->manager->sites, replica->site))
            best = replica;
    }
    return best;
}

/* Fills in the replica that each object is to keep, or else the result's `unready`. */
static bool choose_replicas(Change *change, Attr *attr, const Atlas__Open *open, GArray *tags, GError **error)
{
    size_t count = 0;
    const ObjectInfo *objects = objects_of_file(change->store, attr->ino, &count, change->arena);
    for (size_t i = 0; open->cautious && i < count; i++)
        change->result->unready |= needs_care(change, &objects[i]);
    for (size_t i = 0; !change->result->unready && i < count; i++) {
        const ReplicaInfo *replica = choose_replica(change, &objects[i], open);
        if (!replica)
            return objects_check_live(&objects[i], error) && fail(error, EROFS, "it is an adopted original");
        g_array_append_val(tags, replica->tag);
        if (!i) {
            attr->location.site = replica->site;
            attr->location.tag = replica->tag;
        }
    }
    return true;
}

/* Keeps what the file holds as a version, if that is due, and takes it out of its pack. Where that needs
 * bytes to be copied, it only says so in the result. */
static bool make_way(Change *change, Attr *attr, const Atlas__Open *open, GError **error)
{
    bool packed = attr->location.pack_start;
    bool due = open->fresh && versions_are_due(change->manager, change->store, attr);
    bool spent = open->discard || !attr->size;
    /* A process that has the object open must see what is written, and an adopted file stays where it is. */
    bool may_part = packed || (!open->held && !attr->location.irregular &&
                               !op_is_held_by_others(change, open->ino, open->handle, false));
    if (!packed && !due) {
        if (open->discard)
            versions_confirm(change, attr->ino);
        return true;
    }
    if (!spent || !may_part) {
        change->result->unready = change->result->unprepared = true;
        return true;
    }
    uint32_t site = ids_contain(open->avoid, open->n_avoid, attr->location.site) ? 0 : attr->location.site;
    if (due)
        versions_set_aside(change, attr, false);
    versions_confirm(change, attr->ino);
    return place(change, attr, open, site, error);
}

static bool start_writing(Change *change, Attr *attr, const Atlas__Open *open, GError **error)
{
    Store *store = change->store;
    if (open->gives_way && claims_is_fenced(change->manager->claims, attr->ino))
        return fail(error, EBUSY, "the file is being moved");
    if (change->claim.delegated && !open->held)
        return true;
    if (!make_way(change, attr, open, error) || change->result->unready)
        return change->result->unready;
    if (open->held && hold_writes_replica(store, own_hold(change, open->handle), attr->location.tag))
        return true;
    if (open->held && replica_is_borrowed(store, replica_at(&attr->location)))
        return fail(error, ESTALE, "it is an adopted original");
    g_autoptr(GArray) tags = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    if (!place_if_needed(change, attr, open, error))
        return false;
    if (open->held)
        g_array_append_vals(tags, open->prefer, (unsigned)open->n_prefer);
    else if (!choose_replicas(change, attr, open, tags, error))
        return false;
    if (change->result->unready)
        return true;
    if (attr->location.irregular && !open->held &&
        !op_is_held_by_others(change, open->ino, open->handle, true))
        objects_drop_extents(store, attr->ino, attr->size + 1, INT64_MAX);
    attr->location.generation++;
    change->durable |= objects_modify(store, attr, (const uint32_t *)tags->data, tags->len);
    if (change->durable)
        g_array_append_vals(change->to_replicate, &attr->ino, 1);
    attr->location = objects_locate(store, attr->ino);
    /* A time that was set before this open does not outrank its writes, whatever the clocks say. */
    if (attr->dated_ns && !op_is_held_by_others(change, open->ino, 0, true))
        attr->dated_ns = 0;
    change_save(change, attr);
    return true;
}

/* The file may have been spread under a kernel that still reads the whole of it from one object. A write on
 * that mount goes to the same object, and the file is spread again once it is closed. */
static bool use_held(Change *change, Attr *attr, const Atlas__Open *open, GError **error)
{
    Location held = location_from_placed(open->held);
    if (held.object == attr->location.object || !objects_whole_is_current(change->store, attr, &held))
        return op_use_replicas(change, attr, open->held, open->prefer, open->n_prefer, error);
    if (open->write) {
        objects_revive_whole(change->store, attr, &held);
        change->durable = true;
    } else {
        held.generation = attr->location.generation;
        attr->location = held;
    }
    return true;
}

bool op_open(Change *change, const Atlas__Open *open, GError **error)
{
    Attr attr = {0};
    if (!check_session(change, error) || !op_load_file(change, open->ino, &attr, error) ||
        (open->write && !change_check_writable(change, &attr, error)) ||
        (open->held && !use_held(change, &attr, open, error)) ||
        (open->write && !start_writing(change, &attr, open, error)))
        return false;
    bool write = open->write && !change->result->unready;
    op_hold(change, open->handle, &attr, write, !open->held);
    if (write && !change->claim.delegated)
        quotas_show(change, &attr, open->handle);
    change->result->ino = attr.ino;
    change->result->shared = op_is_held_by_others(change, open->ino, open->handle, true);
    if (!change->result->n_attrs)
        change_show(change, &attr);
    return true;
}

bool op_close(Change *change, const Atlas__Close *close, GError **error G_GNUC_UNUSED)
{
    HoldId hold = own_hold(change, close->handle);
    if (close->abandon)
        hold_abandon(change->store, hold);
    uint64_t written =
        policies_in_use(change->manager, POLICY_LAYOUT) ? hold_written_file(change->store, hold) : 0;
    if (written && !op_is_held_by_others(change, written, close->handle, true))
        versions_withdraw(change->store, written);
    hold_release(change->store, hold);
    return true;
}
