#include "mdm/recovery/reconcile.h"

#include "base/paths.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/recovery/reconcile_packs.h"

/* The generation of a replica that its site does not have. */
#define MISSING "-1"
#define THIS_REPLICA " WHERE object = ?1 AND tag = ?2"
/* A site's clock and the manager's differ, and a write is reported after it is made. */
#define CLOCK_SLACK_NS (2 * SECOND_NS)

enum {
    ROWS_PER_COMMIT = 1024
};

typedef struct {
    uint64_t object;
    uint32_t tag, site;
    uint64_t size, blocks;
    int64_t mtime_ns;
    const Atlas__Label *label;
    bool described; /* by its label as it is now */
} Found;

typedef struct Pass Pass;

struct Pass {
    /* Returns false to leave it for a later pass. */
    bool (*take)(Pass *pass, const Found *found);
    bool labelled;
    uint64_t object, tag; /* of the last that has been committed */

    /* Of the transaction under way. */
    Change *change;
    int64_t restored_ns;
    uint64_t next_object, next_tag;
    bool more;
    Tally tally;
};

static void count(Pass *pass, FindingKind kind, const char *path, const char *note)
{
    tally_add(&pass->tally, kind, path, note, pass->change->arena);
}

static void set_live(Store *store, const Found *found, uint64_t generation)
{
    store_run(
        store,
        "INSERT INTO replica(object, tag, site, state, generation, mtime) VALUES(?1, ?2, ?3, " REPLICA_LIVE
        ", ?4, ?5)"
        " ON CONFLICT(object, tag) DO UPDATE SET state = " REPLICA_LIVE ", generation = ?4, mtime = ?5",
        INT(found->object), INT(found->tag), INT(found->site), INT(generation), INT(found->mtime_ns));
}

/* Makes it the object's one live replica, and the file as long as its parts. */
static void promote(Pass *pass, const Found *found, uint64_t ino, uint64_t generation, bool written)
{
    Change *change = pass->change;
    Store *store = change->store;
    Attr attr = {0};
    store_run(store,
              "UPDATE replica SET state = CASE WHEN borrowed <> 0 THEN " REPLICA_RETIRED
              " ELSE " REPLICA_STALE " END WHERE object = ?1 AND state = " REPLICA_LIVE,
              INT(found->object));
    set_live(store, found, generation);
    store_run(store,
              "UPDATE object SET generation = ?2, size = ?3, checksum = ?4, changed = COALESCE(?5, "
              "LEAST(changed, ?6)) WHERE id = ?1",
              INT(found->object), INT(generation), INT(found->size),
              found->described ? BLOB(found->label->checksum) : NO_BYTES,
              found->described ? INT(MIN(found->label->changed_ns, pass->restored_ns)) : NO_INT,
              INT(pass->restored_ns));
    if (!change_load(change, ino, &attr, NULL))
        return;
    if (written) {
        objects_drop_derived(store, ino);
        attr.size = store_number(store,
                                 "SELECT e.start + o.size FROM extent e JOIN object o ON o.id = e.object "
                                 "WHERE e.ino = ?1 AND o.size > 0 ORDER BY e.start DESC",
                                 INT(ino));
        bool whole = store_number(store, "SELECT COUNT(*) FROM extent WHERE ino = ?1", INT(ino)) == 1;
        attr.blocks = whole ? found->blocks : (attr.size + BLOCK_BYTES - 1) / BLOCK_BYTES;
        attr.mtime_ns = found->described ? found->label->file_mtime_ns : found->mtime_ns;
        attr.ctime_ns = MAX(attr.ctime_ns, found->described ? found->label->changed_ns : found->mtime_ns);
    }
    change_save(change, &attr);
}

static Attr likeness(const Found *found)
{
    const Atlas__Lineage *lineage = found->label ? found->label->lineage : NULL;
    const Atlas__Ancestor *own =
        lineage && lineage->n_steps ? lineage->steps[lineage->n_steps - 1] : &(Atlas__Ancestor){.mode = 0600};
    return (Attr){.mode = S_IFREG | (own->mode & ALLPERMS),
                  .uid = own->uid,
                  .gid = own->gid,
                  .size = found->size,
                  .blocks = found->blocks,
                  .atime_ns = found->mtime_ns,
                  .mtime_ns = found->mtime_ns,
                  .ctime_ns = found->mtime_ns};
}

static ProtobufCBinaryData last_name(const Found *found)
{
    const Atlas__Lineage *lineage = found->label ? found->label->lineage : NULL;
    bool known = lineage && lineage->n_steps && name_check(lineage->steps[lineage->n_steps - 1]->name, NULL);
    return known ? lineage->steps[lineage->n_steps - 1]->name : bytes_of("unnamed");
}

static void keep_aside(Pass *pass, const Found *found)
{
    Change *change = pass->change;
    Attr like = likeness(found);
    ProtobufCBinaryData path = objects_path(bytes_of(""), found->object, found->tag, change->arena);
    store_run(change->store, "DELETE FROM replica" THIS_REPLICA, INT(found->object), INT(found->tag));
    count(pass, FINDING_UNNAMED, lost_found_keep_replica(change, &like, found->site, path, last_name(found)),
          " was written both before and after the restore; this is the earlier");
}

static bool take_known(Pass *pass, const Found *found)
{
    Store *store = pass->change->store;
    ObjectInfo object;
    if (store_number(store, "SELECT 1 FROM replica WHERE site = ?1 AND path = ?2", INT(found->site),
                     BLOB(objects_path(bytes_of(""), found->object, found->tag, pass->change->arena))))
        return true;
    if (!objects_load(store, found->object, &object, pass->change->arena))
        return false;
    g_autoptr(Rows) row = store_select(store, "SELECT generation, mtime FROM replica" THIS_REPLICA,
                                       INT(found->object), INT(found->tag));
    bool listed = rows_next(row);
    uint64_t generation = listed ? (uint64_t)MAX(rows_int(row, 0), 0) : 0;
    bool untouched = listed && rows_int(row, 1) == found->mtime_ns;
    g_clear_pointer(&row, rows_free);
    /* With neither a row nor a label, it may be a copy that was never finished. */
    if (!listed && !found->label && (object.live_count || found->size != object.size))
        return true;
    generation = MAX(generation, found->label ? found->label->generation : 0);
    generation = generation ? generation + (!found->described && !untouched) : object.generation;
    bool same_bytes = found->label && found->described ? bytes_equal(found->label->checksum, object.checksum)
                                                       : untouched && generation == object.generation;
    if (same_bytes && generation <= object.generation) {
        const ReplicaInfo *twin = objects_replica_on(&object, found->site);
        if (!twin || twin->tag == found->tag)
            set_live(store, found, object.generation);
        change_touch_file(pass->change, object.ino);
    } else if (object.changed_ns > pass->restored_ns) {
        if (!untouched && !object.chunk && !(listed && objects_replica_on(&object, found->site)))
            keep_aside(pass, found);
    } else if (!object.chunk &&
               (generation > object.generation ||
                (generation == object.generation && (!object.live_count || !object.checksum.len)))) {
        bool written =
            found->size != object.size ||
            (found->described ? generation > object.generation
                              : found->mtime_ns > object.changed_ns + CLOCK_SLACK_NS || object.checksum.len);
        promote(pass, found, object.ino, generation, written);
        pass->tally.counts[FINDING_UPDATED] += written;
    } else if (store_change(store,
                            "UPDATE replica SET state = " REPLICA_STALE THIS_REPLICA
                            " AND state = " REPLICA_LIVE,
                            INT(found->object), INT(found->tag))) {
        change_touch_file(pass->change, object.ino);
    }
    return true;
}

static void attach(Pass *pass, const Found *found, uint64_t ino, uint64_t start)
{
    uint64_t generation = found->label ? found->label->generation + !found->described : 1;
    objects_add_extent(pass->change->store, ino, start,
                       &(Location){.object = found->object, .generation = generation}, found->size);
    promote(pass, found, ino, generation, true);
}

/* An object that took the place of another in a file that the catalog has, or continues it. */
static bool take_part(Pass *pass, const Found *found)
{
    Store *store = pass->change->store;
    const Atlas__Label *label = found->label;
    Attr attr = {0};
    if (take_known(pass, found) || (label && (label->derived || label->start > INT64_MAX)))
        return true;
    if (!label || !inode_load(store, label->ino, &attr, NULL) || !S_ISREG(attr.mode))
        return false;
    size_t part_count = 0;
    const ObjectInfo *parts = objects_of_file(store, attr.ino, &part_count, pass->change->arena);
    for (size_t i = 0; i < part_count; i++) {
        if (parts[i].changed_ns > pass->restored_ns) {
            keep_aside(pass, found);
            return true;
        }
        if (parts[i].start == label->start && parts[i].changed_ns > label->changed_ns)
            return true;
    }
    for (size_t i = 0; i < part_count; i++) {
        if (parts[i].pack) {
            objects_detach(store, attr.ino);
            continue;
        }
        if (parts[i].start != label->start && (label->start || parts[i].changed_ns >= label->changed_ns))
            continue;
        store_run(store, "DELETE FROM replica WHERE object = ?1", INT(parts[i].id));
        objects_drop_extents(store, attr.ino, parts[i].start, parts[i].start);
    }
    attach(pass, found, attr.ino, label->start);
    pass->tally.counts[FINDING_UPDATED] +=
        attr.ctime_ns < label->changed_ns - CLOCK_SLACK_NS || !label->start;
    return true;
}

static bool take_new(Pass *pass, const Found *found)
{
    Change *change = pass->change;
    const Atlas__Label *label = found->label;
    if (take_part(pass, found) || (!label && !found->size))
        return true;
    Attr attr = likeness(found);
    attr.ino = label ? label->ino : 0;
    while (attr.ino <= ROOT_INO || !inode_insert(change->store, &attr, bytes_of("")))
        attr.ino = schema_take_ids(change->store, 1);
    attach(pass, found, attr.ino, label ? label->start : 0);
    inode_load(change->store, attr.ino, &attr, NULL);
    if (label && lineage_link(change, label->lineage, &attr, NULL))
        count(pass, FINDING_NAMED, NULL, NULL);
    else
        count(pass, FINDING_UNNAMED, lost_found_directory(change, &attr, last_name(found)),
              FINDING_UNNAMED_NOTE);
    return true;
}

static void start_transaction(Pass *pass, Change *change)
{
    pass->change = change;
    pass->restored_ns = (int64_t)store_number(change->store, "SELECT restored FROM federation");
    pass->tally = (Tally){0};
}

static bool take_page(Change *change, void *context, GError **error)
{
    (void)error;
    Pass *pass = context;
    start_transaction(pass, change);
    Found *page = NULL;
    size_t length = 0;
    g_autoptr(Rows) rows = store_select(
        change->store,
        "SELECT object, tag, site, size, blocks, mtime, label FROM found WHERE (object, tag) > "
        "(?1, ?2) AND (label IS NOT NULL) = (?3 <> 0) AND taken = 0 ORDER BY object, tag LIMIT ?4",
        INT(pass->object), INT(pass->tag), INT(pass->labelled), INT(ROWS_PER_COMMIT));
    while (rows_next(rows)) {
        Found found = {rows_u64(rows, 0),
                       rows_u32(rows, 1),
                       rows_u32(rows, 2),
                       rows_u64(rows, 3),
                       rows_u64(rows, 4),
                       rows_int(rows, 5),
                       NULL,
                       false};
        if (pass->labelled)
            found.label = message_unpack(change->arena, &atlas__label__descriptor, rows_bytes(rows, 6).data,
                                         rows_bytes(rows, 6).len, NULL);
        found.described =
            found.label && found.label->size == found.size && found.label->mtime_ns == found.mtime_ns;
        ARENA_APPEND(change->arena, page, length, found);
    }
    for (size_t i = 0; i < length; i++) {
        if (!replica_tag_is_pack(page[i].tag) && pass->take(pass, &page[i]))
            store_run(change->store, "UPDATE found SET taken = 1" THIS_REPLICA, INT(page[i].object),
                      INT(page[i].tag));
        pass->next_object = page[i].object;
        pass->next_tag = page[i].tag;
    }
    pass->more = length == ROWS_PER_COMMIT;
    return true;
}

static bool remove_vanished(Change *change, void *context, GError **error)
{
    (void)error;
    Pass *pass = context;
    Store *store = change->store;
    start_transaction(pass, change);
    g_autoptr(GArray) inos = rows_collect(store_select(
        store,
        "SELECT DISTINCT o.ino FROM replica m JOIN object o ON o.id = m.object WHERE m.state <> " REPLICA_LIVE
        " AND m.state = " REPLICA_DAMAGED " AND m.generation = " MISSING " AND o.kind = " OBJECT_FILE
        " AND NOT EXISTS(SELECT 1 FROM extent e JOIN replica r ON r.object = e.object"
        " WHERE e.ino = o.ino AND r.generation IS DISTINCT FROM " MISSING ")"
        " UNION ALL SELECT p.ino FROM pack k CROSS JOIN packed p ON p.pack = k.id"
        " WHERE (SELECT MIN(CASE WHEN generation = " MISSING
        " THEN 1 ELSE 0 END) FROM replica WHERE object = k.id) = 1 LIMIT ?1",
        INT(ROWS_PER_COMMIT)));
    for (unsigned i = 0; i < inos->len; i++) {
        Attr attr = {0};
        g_autofree char *path = inode_path(store, g_array_index(inos, uint64_t, i));
        if (!change_load(change, g_array_index(inos, uint64_t, i), &attr, NULL))
            continue;
        count(pass, FINDING_VANISHED, path,
              " is on no site, and is taken to have been removed after the backup");
        change_unlink_all(change, &attr);
        store_run(store, "DELETE FROM replica WHERE object IN (SELECT object FROM extent WHERE ino = ?1)",
                  INT(attr.ino));
        store_run(store, "DELETE FROM trash WHERE ino = ?1", INT(attr.ino));
        inode_delete(store, &attr);
    }
    pass->more = pass->tally.counts[FINDING_VANISHED] == ROWS_PER_COMMIT;
    return true;
}

static bool run_pass(Manager *manager, ChangeWork work, Pass pass, Findings *findings, GError **error)
{
    for (pass.more = true; pass.more; pass.object = pass.next_object, pass.tag = pass.next_tag) {
        g_autoptr(Arena) arena = arena_new();
        if (!change_perform(manager, work, &pass, arena, error))
            return false;
        findings_take(findings, &pass.tally);
    }
    return true;
}

/* An empty object may never have been made. */
static bool mark_missing(Change *change, void *context, GError **error)
{
    (void)error;
    GArray *sites = context;
    for (unsigned i = 0; i < sites->len; i++) {
        g_autoptr(GArray) inos = rows_collect(store_select(
            change->store,
            "UPDATE replica AS r SET state = " REPLICA_DAMAGED ", generation = " MISSING
            " WHERE site = ?1 AND path IS NULL AND state IN (" REPLICA_LIVE ", " REPLICA_SPENT_STATES ")"
            " AND NOT EXISTS(SELECT 1 FROM found f WHERE f.object = r.object AND f.tag = r.tag) AND (SELECT "
            "size > 0 OR checksum IS "
            "NOT NULL FROM object WHERE id = r.object)"
            " RETURNING (SELECT ino FROM object WHERE id = object)",
            INT(g_array_index(sites, uint32_t, i))));
        for (unsigned at = 0; at < inos->len; at++)
            change_touch_file(change, g_array_index(inos, uint64_t, at));
    }
    return true;
}

/* Files that have gone give up their names before newer ones ask for them. */
bool reconcile_objects(Manager *manager, GArray *sites, bool last, Findings *findings, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    return change_perform(manager, mark_missing, sites, arena, error) &&
           run_pass(manager, take_page, (Pass){.take = take_part, .labelled = true}, findings, error) &&
           run_pass(manager, take_page, (Pass){.take = take_known}, findings, error) &&
           reconcile_packs(manager, findings, error) &&
           (!last || run_pass(manager, remove_vanished, (Pass){0}, findings, error)) &&
           reconcile_packed_files(manager, findings, error) &&
           run_pass(manager, take_page, (Pass){.take = take_new, .labelled = true}, findings, error) &&
           run_pass(manager, take_page, (Pass){.take = take_new}, findings, error);
}
