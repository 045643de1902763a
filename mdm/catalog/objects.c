#include "mdm/catalog/objects.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/paths.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/replicas.h"
#include "mdm/catalog/schema.h"

#define LIVE_EXTENTS                                                                                      \
    " FROM extent e JOIN object o ON o.id = e.object LEFT JOIN replica r ON r.object = o.id AND r.state " \
    "= " REPLICA_LIVE " WHERE e.ino = ?1 ORDER BY e.start"
#define LIVE_PACK                                                                                           \
    " FROM packed p LEFT JOIN replica r ON r.object = p.pack AND r.state = " REPLICA_LIVE " WHERE p.ino = " \
    "?1"
#define BEING_WRITTEN \
    "(o.kind = " OBJECT_FILE " AND EXISTS(SELECT 1 FROM hold h WHERE h.ino = o.ino AND h.writing <> 0))"

static Location locate_in_pack(Store *store, uint64_t ino)
{
    g_autoptr(Rows) rows = store_select(
        store, "SELECT p.pack, p.generation, r.site, r.tag, p.start, p.tile_group" LIVE_PACK, INT(ino));
    Location location = {0};
    while (rows_next(rows)) {
        location.object = rows_u64(rows, 0);
        location.generation = rows_u64(rows, 1);
        location_add_replica(&location, rows_u32(rows, 2), rows_u32(rows, 3));
        location.pack_start = rows_u32(rows, 4);
        location.tile = rows_int(rows, 5);
    }
    return location;
}

Location objects_locate(Store *store, uint64_t ino)
{
    g_autoptr(Rows) rows = store_select(store,
                                        "SELECT o.id, o.generation, r.site, r.tag, e.start <> 0 OR e.length "
                                        "<> 0 OR r.path IS NOT NULL" LIVE_EXTENTS,
                                        INT(ino));
    Location location = {0};
    while (rows_next(rows) && (!location.object || location.object == rows_u64(rows, 0))) {
        location.object = rows_u64(rows, 0);
        location.generation = rows_u64(rows, 1);
        location_add_replica(&location, rows_u32(rows, 2), rows_u32(rows, 3));
        location.irregular |= rows_int(rows, 4) != 0;
    }
    return location.object ? location : locate_in_pack(store, ino);
}

void objects_to_wire(Store *store, Atlas__Attr *wire, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        store_number(store, "SELECT 1 FROM packed WHERE ino = ?1", INT(wire->ino))
            ? "SELECT p.pack, p.generation, 0, 0, r.site, r.tag, NULL, 0, p.start, p.tile_group" LIVE_PACK
            : "SELECT o.id, o.generation, e.start, e.length, r.site, r.tag, r.path, r.borrowed, 0, "
              "0" LIVE_EXTENTS,
        INT(wire->ino));
    for (Atlas__Extent *extent = NULL; rows_next(rows);) {
        if (!extent || extent->object != rows_u64(rows, 0)) {
            extent = MESSAGE_NEW(arena, extent);
            extent->object = rows_u64(rows, 0);
            extent->generation = rows_u64(rows, 1);
            extent->start = rows_u64(rows, 2);
            extent->length = rows_u64(rows, 3);
            extent->object_start = rows_u64(rows, 8);
            extent->tile = rows_int(rows, 9) != 0;
            MESSAGE_APPEND(arena, wire, extents, extent);
        }
        Atlas__Replica *replica = MESSAGE_NEW(arena, replica);
        replica->site = rows_u32(rows, 4);
        replica->tag = rows_u32(rows, 5);
        replica->path = rows_copy(rows, 6, arena);
        replica->borrowed = rows_int(rows, 7) != 0;
        if (replica->site)
            MESSAGE_APPEND(arena, extent, replicas, replica);
    }
}

ProtobufCBinaryData objects_path(ProtobufCBinaryData stored, uint64_t object, uint32_t tag, Arena *arena)
{
    if (stored.len)
        return bytes_copy(arena, stored.data, stored.len);
    ObjectPath path = object_path(object, tag);
    return bytes_copy(arena, path.text, strlen(path.text));
}

static void load_replicas(Store *store, ObjectInfo *info, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT site, tag, path, borrowed, mtime, verified, state = " REPLICA_LIVE
        ", state = " REPLICA_DAMAGED ", state = " REPLICA_STALE ", stands_for FROM replica WHERE object = ?1",
        INT(info->id));
    while (rows_next(rows)) {
        ReplicaInfo replica = {.site = rows_u32(rows, 0),
                               .tag = rows_u32(rows, 1),
                               .path = objects_path(rows_bytes(rows, 2), info->id, rows_u32(rows, 1), arena),
                               .borrowed = rows_int(rows, 3),
                               .mtime_ns = rows_int(rows, 4),
                               .verified_ns = rows_int(rows, 5),
                               .stands_for = rows_u32(rows, 9)};
        replica.adopted = !path_is_reserved(bytes_text(replica.path));
        if (rows_int(rows, 6))
            ARENA_APPEND(arena, info->live, info->live_count, replica);
        if (rows_int(rows, 7))
            ARENA_APPEND(arena, info->damaged, info->damaged_count, replica);
        if (rows_int(rows, 8))
            ARENA_APPEND(arena, info->stale, info->stale_count, replica);
    }
}

bool objects_load(Store *store, uint64_t object, ObjectInfo *info, Arena *arena)
{
    g_autoptr(Rows) rows = store_select(
        store,
        "SELECT o.generation, o.ino, o.size, i.blocks, e.start, e.length, o.kind = " OBJECT_CHUNK
        ", " BEING_WRITTEN ", o.changed, o.checksum, o.kind = " OBJECT_PACK
        ", o.wanted_site, m.site FROM object o LEFT JOIN extent e ON e.ino = o.ino AND e.object = o.id"
        " LEFT JOIN inode i ON i.ino = o.ino LEFT JOIN home m ON m.dir = i.home AND o.kind = " OBJECT_FILE
        " WHERE o.id = ?1",
        INT(object));
    if (!rows_next(rows))
        return false;
    *info = (ObjectInfo){.id = object,
                         .generation = rows_u64(rows, 0),
                         .ino = rows_u64(rows, 1),
                         .size = rows_u64(rows, 2),
                         .stored_bytes = MIN(rows_u64(rows, 2), rows_u64(rows, 3) * BLOCK_BYTES),
                         .start = rows_u64(rows, 4),
                         .bounded = rows_int(rows, 5),
                         .chunk = rows_int(rows, 6),
                         .being_written = rows_int(rows, 7),
                         .changed_ns = rows_int(rows, 8),
                         .checksum = rows_copy(rows, 9, arena),
                         .pack = rows_int(rows, 10),
                         .wanted_site = rows_u32(rows, 11),
                         .home_site = rows_u32(rows, 12)};
    info->stored_bytes = info->pack ? info->size : info->stored_bytes;
    load_replicas(store, info, arena);
    return true;
}

ObjectInfo *objects_of_file(Store *store, uint64_t ino, size_t *count, Arena *arena)
{
    g_autoptr(Rows) rows =
        store_select(store, "SELECT object FROM extent WHERE ino = ?1 ORDER BY start", INT(ino));
    ObjectInfo *objects = NULL;
    *count = 0;
    ObjectInfo info;
    while (rows_next(rows))
        if (objects_load(store, rows_u64(rows, 0), &info, arena))
            ARENA_APPEND(arena, objects, *count, info);
    Location packed = *count ? (Location){0} : locate_in_pack(store, ino);
    if (packed.object && objects_load(store, packed.object, &info, arena)) {
        info.pack_start = packed.pack_start;
        ARENA_APPEND(arena, objects, *count, info);
    }
    return objects;
}

uint64_t objects_at(Store *store, uint64_t ino, uint64_t offset)
{
    return store_number(store, "SELECT object FROM extent WHERE ino = ?1 AND start <= ?2 ORDER BY start DESC",
                        INT(ino), INT(offset));
}

GArray *objects_boundaries(Store *store, uint64_t ino, uint64_t end)
{
    return store_collect(
        store, "SELECT start FROM extent WHERE ino = ?1 AND start > 0 AND start < ?2 ORDER BY start",
        INT(ino), INT(end));
}

GArray *objects_live_sites(Store *store, uint64_t object)
{
    return store_collect(
        store, "SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE " ORDER BY site",
        INT(object));
}

const ReplicaInfo *objects_replica_on(const ObjectInfo *object, uint32_t site)
{
    for (size_t i = 0; i < object->live_count; i++)
        if (object->live[i].site == site)
            return &object->live[i];
    return NULL;
}

bool objects_check_live(const ObjectInfo *object, GError **error)
{
    if (object->live_count)
        return true;
    if (object->damaged_count)
        return fail(error, EIO, "its object %s is damaged or missing, and there is no good copy",
                    bytes_text(object->damaged->path));
    return fail(error, EIO, "its bytes have not reached a site yet");
}

bool objects_unchanged(Store *store, const ObjectInfo *before)
{
    return store_number(
        store, "SELECT 1 FROM object o WHERE id = ?1 AND generation = ?2 AND ino = ?3 AND NOT " BEING_WRITTEN,
        INT(before->id), INT(before->generation), INT(before->ino));
}

#define INSERT_OBJECT                                                                          \
    "INSERT INTO object(id, kind, ino, generation, size, changed) VALUES(?1, ?2, ?3, ?4, ?5, " \
    "?6)" UNLESS_TAKEN
#define OBJECT_VALUES(location, ino, size, now_ns) \
    INT((location)->object), CODE(OBJECT_FILE), INT(ino), INT((location)->generation), INT(size), INT(now_ns)
#define INSERT_EXTENT "INSERT INTO extent VALUES(?1, ?2, ?3, ?4, ?5)"
#define EXTENT_VALUES(location, ino, start) INT(ino), INT(start), INT(0), INT((location)->object), INT(0)

static bool insert(Store *store, uint64_t ino, uint64_t start, const Location *location, uint64_t size)
{
    if (!store_change(store, INSERT_OBJECT, OBJECT_VALUES(location, ino, size, clock_wall_ns())))
        return false;
    store_run(store, INSERT_EXTENT, EXTENT_VALUES(location, ino, start));
    if (location->site)
        replica_add_if_new(store, &(NewReplica){.id = replica_at(location), .site = location->site},
                           REPLICA_STATE_LIVE);
    return true;
}

bool objects_attach_all(Store *store, const GPtrArray *files)
{
    g_auto(NewRows) objects = {0};
    g_auto(NewRows) extents = {0};
    int64_t now_ns = clock_wall_ns();
    for (unsigned i = 0; i < files->len; i++) {
        const Attr *attr = files->pdata[i];
        const Location *location = &attr->location;
        new_rows_add(&objects, OBJECT_VALUES(location, attr->ino, attr->size, now_ns));
        new_rows_add(&extents, EXTENT_VALUES(location, attr->ino, 0));
    }
    return store_insert_all(store, INSERT_OBJECT, &objects) &&
           store_insert_all(store, INSERT_EXTENT, &extents) && replicas_add_all(store, files);
}

static void set_lengths(Store *store, uint64_t ino)
{
    store_run(store,
              "UPDATE extent SET length = COALESCE((SELECT MIN(n.start) FROM extent n"
              " WHERE n.ino = ?1 AND n.start > extent.start) - start, 0) WHERE ino = ?1",
              INT(ino));
}

bool objects_add_extent(Store *store, uint64_t ino, uint64_t start, const Location *location, uint64_t size)
{
    if (!insert(store, ino, start, location, size))
        return false;
    set_lengths(store, ino);
    return true;
}

bool objects_attach(Store *store, const Attr *attr)
{
    return insert(store, attr->ino, 0, &attr->location, attr->size);
}

/* `rows` is a table and a condition, whose rows name objects that are to go. */
#define DROP_OBJECTS(store, rows, ...)                                                                 \
    do {                                                                                               \
        store_run(store, "DELETE FROM object WHERE id IN (SELECT object FROM " rows ")", __VA_ARGS__); \
        store_run(store, "DELETE FROM " rows, __VA_ARGS__);                                            \
    } while (0)

void objects_drop_segments(Store *store, uint64_t ino, uint64_t first)
{
    store_run(store, "DELETE FROM segment WHERE ino = ?1 AND ordinal >= ?2", INT(ino), INT(first));
    replicas_retire_of_chunks(store, ino, first);
    DROP_OBJECTS(store, "chunk WHERE ino = ?1 AND segment >= ?2", INT(ino), INT(first));
}

void objects_drop_derived(Store *store, uint64_t ino)
{
    if (store_change(store, "DELETE FROM organized WHERE ino = ?1", INT(ino)))
        objects_drop_segments(store, ino, 0);
}

static void drop_extents(Store *store, uint64_t ino, uint64_t first, uint64_t last)
{
    replicas_retire_of_extents(store, ino, first, last);
    DROP_OBJECTS(store, "extent WHERE ino = ?1 AND start BETWEEN ?2 AND ?3", INT(ino), INT(first), INT(last));
}

void objects_detach(Store *store, uint64_t ino)
{
    if (packs_release(store, ino))
        return;
    objects_drop_derived(store, ino);
    drop_extents(store, ino, 0, INT64_MAX);
}

void objects_drop_pack(Store *store, uint64_t pack)
{
    replicas_retire_of_object(store, pack);
    store_run(store, "DELETE FROM object WHERE id = ?1", INT(pack));
    store_run(store, "DELETE FROM tile_group WHERE pack = ?1", INT(pack));
    store_run(store, "DELETE FROM pack WHERE id = ?1", INT(pack));
}

void objects_set_sealed(Store *store, uint64_t object, ProtobufCBinaryData checksum, int64_t changed_ns)
{
    store_run(store, "UPDATE object SET checksum = ?2, changed = COALESCE(?3, changed) WHERE id = ?1",
              INT(object), BLOB(checksum), changed_ns ? INT(changed_ns) : NO_INT);
}

void objects_clear_wanted_site(Store *store, uint64_t object, bool even_unsealed)
{
    store_run(store,
              "UPDATE object SET wanted_site = NULL"
              " WHERE id = ?1 AND wanted_site IS NOT NULL AND (?2 <> 0 OR checksum IS NOT NULL)",
              INT(object), INT(even_unsealed));
}

void objects_transfer(Store *store, uint64_t from, uint64_t to)
{
    if (store_change(store, "UPDATE packed SET ino = ?2, tile_group = 0, origin = 0 WHERE ino = ?1",
                     INT(from), INT(to)))
        return;
    objects_drop_derived(store, from);
    store_run(store, "UPDATE object SET ino = ?2 WHERE id IN (SELECT object FROM extent WHERE ino = ?1)",
              INT(from), INT(to));
    store_run(store, "UPDATE extent SET ino = ?2 WHERE ino = ?1", INT(from), INT(to));
}

void objects_drop_extents(Store *store, uint64_t ino, uint64_t first, uint64_t last)
{
    drop_extents(store, ino, first, last);
    set_lengths(store, ino);
}

/* A last copy that was found damaged may only have been written by a client that was away. */
bool objects_replica_is_current(Store *store, const Attr *attr, const Location *location)
{
    if (location_includes(&attr->location, location))
        return true;
    return location->object == attr->location.object &&
           store_number(store,
                        "SELECT 1 FROM replica WHERE object = ?1 AND tag = ?2 AND (state = " REPLICA_LIVE
                        " OR (generation = ?3 AND (state = " REPLICA_RETIRED " OR (state = " REPLICA_DAMAGED
                        " AND ?4 <> 0))))",
                        INT(location->object), INT(location->tag), INT(attr->location.generation),
                        INT(!attr->location.site));
}

void objects_retire_whole(Store *store, const ObjectInfo *whole, uint64_t successor)
{
    replicas_set_successor(store, whole->id, whole->generation, successor);
    objects_drop_extents(store, whole->ino, 0, 0);
}

bool objects_whole_is_current(Store *store, const Attr *attr, const Location *location)
{
    return attr->location.irregular &&
           store_number(store,
                        "SELECT 1 FROM replica WHERE object = ?1 AND tag = ?2 AND state = " REPLICA_RETIRED
                        " AND generation = ?3 AND successor = ?4",
                        INT(location->object), INT(location->tag), INT(attr->location.generation),
                        INT(attr->location.object));
}

void objects_revive_whole(Store *store, Attr *attr, const Location *location)
{
    objects_drop_derived(store, attr->ino);
    objects_drop_extents(store, attr->ino, 0, INT64_MAX);
    objects_add_extent(store, attr->ino, 0,
                       &(Location){.object = location->object, .generation = attr->location.generation},
                       attr->size);
    replicas_clear_successor(store, location->object);
    replica_revive(store, replica_at(location));
    attr->location = objects_locate(store, attr->ino);
}

static const ReplicaInfo *find_among(const ObjectInfo *object, const uint32_t *tags, size_t count)
{
    for (size_t i = 0; i < object->live_count; i++)
        if (ids_contain(tags, count, object->live[i].tag))
            return &object->live[i];
    return NULL;
}

bool objects_rest_is_current(Store *store, const Attr *attr, const uint32_t *tags, size_t count)
{
    if (!attr->location.irregular)
        return true;
    g_autoptr(Arena) arena = arena_new();
    size_t object_count = 0;
    const ObjectInfo *objects = objects_of_file(store, attr->ino, &object_count, arena);
    for (size_t i = 1; i < object_count; i++)
        if (!find_among(&objects[i], tags, count))
            return false;
    return true;
}

/* The object was moved while this replica was open. It will be moved again once it is closed. */
static void revive(Store *store, ReplicaId replica)
{
    store_run(store,
              "UPDATE object SET wanted_site = (SELECT MAX(site) FROM replica WHERE object = ?1 AND state "
              "= " REPLICA_LIVE ") WHERE id = ?1",
              INT(replica.object));
    replica_revive(store, replica);
}

static bool modify(Store *store, const Location *kept, uint64_t size, int64_t now_ns)
{
    uint64_t object = kept->object;
    bool sealed = store_number(store, "SELECT checksum IS NOT NULL FROM object WHERE id = ?1", INT(object));
    ReplicaState state = replica_state(store, replica_at(kept));
    if (state != REPLICA_STATE_LIVE && state != REPLICA_STATE_ABSENT)
        revive(store, replica_at(kept));
    if (sealed)
        replicas_outdate_others(store, replica_at(kept));
    replica_forget_mtime(store, replica_at(kept));
    store_run(store,
              "UPDATE object SET generation = ?2, size = ?3, changed = ?4, checksum = NULL WHERE id = ?1",
              INT(object), INT(kept->generation), INT(size), INT(now_ns));
    return sealed;
}

static bool modify_each(Store *store, const Attr *attr, const uint32_t *tags, size_t count, int64_t now_ns)
{
    g_autoptr(Arena) arena = arena_new();
    size_t object_count = 0;
    const ObjectInfo *objects = objects_of_file(store, attr->ino, &object_count, arena);
    bool sealed = false;
    for (size_t i = 0; i < object_count; i++) {
        const ReplicaInfo *replica = find_among(&objects[i], tags, count);
        Location kept = attr->location;
        if (i && !replica)
            continue;
        if (i)
            kept = (Location){.object = objects[i].id, .generation = kept.generation, .tag = replica->tag};
        uint64_t length = i + 1 < object_count ? objects[i + 1].start - objects[i].start : 0;
        sealed |= modify(store, &kept, extent_share(objects[i].start, length, attr->size), now_ns);
    }
    return sealed;
}

bool objects_modify(Store *store, const Attr *attr, const uint32_t *tags, size_t count)
{
    int64_t now_ns = clock_wall_ns();
    bool sealed = attr->location.irregular ? modify_each(store, attr, tags, count, now_ns)
                                           : modify(store, &attr->location, attr->size, now_ns);
    if (sealed)
        store_run(store, "UPDATE organized SET outdated = 1 WHERE ino = ?1", INT(attr->ino));
    return sealed;
}

bool objects_modify_live(Store *store, const Attr *attr)
{
    g_autoptr(GArray) tags = g_array_new(FALSE, FALSE, sizeof(uint32_t));
    g_autoptr(Rows) rows = store_select(store, "SELECT r.tag" LIVE_EXTENTS, INT(attr->ino));
    while (rows_next(rows))
        g_array_append_vals(tags, &(uint32_t){rows_u32(rows, 0)}, 1);
    return objects_modify(store, attr, (const uint32_t *)tags->data, tags->len);
}

void objects_follow_station(Store *store, uint64_t ino, const Location *replica, uint64_t size, bool written)
{
    ReplicaId id = replica_at(replica);
    ReplicaState state = replica_state(store, id);
    /* One that was found damaged is not brought back by a change of the file's attributes alone. */
    if (state != REPLICA_STATE_LIVE && !written &&
        (state == REPLICA_STATE_DAMAGED ||
         store_number(store,
                      "SELECT 1 FROM replica WHERE object = ?1 AND site = ?2 AND state = " REPLICA_LIVE,
                      INT(id.object), INT(replica->site))))
        return;
    if (state != REPLICA_STATE_LIVE) {
        replica_record_found(store, &(NewReplica){.id = id, .site = replica->site});
        replicas_outdate_others(store, id);
    }
    replicas_doom_beside(store, id, replica->site);
    if (state == REPLICA_STATE_LIVE && !written)
        return;
    modify(store, replica, size, clock_wall_ns());
    store_run(store, "UPDATE organized SET outdated = 1 WHERE ino = ?1", INT(ino));
}

bool objects_exists(Store *store, uint64_t object)
{
    return store_number(store, "SELECT 1 FROM object WHERE id = ?1", INT(object));
}

int64_t objects_changed_ns(Store *store, uint64_t object)
{
    return (int64_t)store_number(store, "SELECT changed FROM object WHERE id = ?1", INT(object));
}

uint64_t objects_count_extents(Store *store, uint64_t ino)
{
    return store_number(store, "SELECT COUNT(*) FROM extent WHERE ino = ?1", INT(ino));
}
