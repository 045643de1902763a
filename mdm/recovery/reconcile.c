#include "mdm/recovery/reconcile.h"

#include "base/paths.h"
#include "mdm/catalog/found.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/objects.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/trash_rows.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"

/* A site's clock and the manager's differ, and a write is reported after it is made. */
#define CLOCK_SLACK_NS (2 * SECOND_NS)

enum {
    ROWS_PER_COMMIT = 1024,
    MAX_NOTES = 100
};

typedef struct Pass Pass;

struct Pass {
    /* Returns false to leave it for a later pass. */
    bool (*take)(Pass *pass, const Found *found);
    bool labelled;
    ReplicaId after; /* the last that has been committed */

    /* Of the transaction under way. */
    Change *change;
    int64_t restored_ns;
    ReplicaId last;
    bool more;
    Tally tally;
};

void tally_add(Tally *tally, FindingKind kind, const char *path, const char *note, Arena *arena)
{
    tally->counts[kind]++;
    if (note)
        ARENA_APPEND(arena, tally->notes, tally->note_count,
                     arena_take(arena, g_strconcat(path, note, NULL)));
}

void findings_take(Findings *findings, const Tally *tally)
{
    for (size_t i = 0; i < FINDING_COUNT; i++)
        findings->counts[i] += tally->counts[i];
    for (size_t i = 0; i < tally->note_count; i++) {
        g_message("%s", tally->notes[i]);
        if (findings->notes->len < MAX_NOTES)
            g_ptr_array_add(findings->notes, g_strdup(tally->notes[i]));
    }
}

static void count(Pass *pass, FindingKind kind, const char *path, const char *note)
{
    tally_add(&pass->tally, kind, path, note, pass->change->arena);
}

static void set_live(Store *store, const Found *found, uint64_t generation)
{
    replica_record_found(
        store, &(NewReplica){found->id, found->site, .generation = generation, .mtime_ns = found->mtime_ns});
}

/* Makes it the object's one live replica, and the file as long as its parts. */
static void promote(Pass *pass, const Found *found, uint64_t ino, uint64_t generation, bool written)
{
    Change *change = pass->change;
    Store *store = change->store;
    Attr attr = {0};
    replicas_demote(store, found->id.object);
    set_live(store, found, generation);
    found_update_object(store, found, generation, pass->restored_ns);
    if (!change_load(change, ino, &attr, NULL))
        return;
    if (written) {
        objects_drop_derived(store, ino);
        attr.size = found_file_size(store, ino);
        bool whole = objects_count_extents(store, ino) == 1;
        attr.blocks = whole ? found->blocks : (attr.size + BLOCK_BYTES - 1) / BLOCK_BYTES;
        attr.mtime_ns = found->described ? found->label->file_mtime_ns : found->mtime_ns;
        attr.ctime_ns = MAX(attr.ctime_ns, found->described ? found->label->changed_ns : found->mtime_ns);
    }
    change_save(change, &attr);
}

static Attr attributes_of(const Found *found)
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
    Attr like = attributes_of(found);
    ProtobufCBinaryData path = objects_path(bytes_of(""), found->id.object, found->id.tag, change->arena);
    replica_delete(change->store, found->id);
    count(pass, FINDING_UNNAMED, lost_found_keep_replica(change, &like, found->site, path, last_name(found)),
          " was written both before and after the restore; this is the earlier");
}

static bool take_known(Pass *pass, const Found *found)
{
    Store *store = pass->change->store;
    ObjectInfo object;
    if (replicas_any_at(store, found->site,
                        objects_path(bytes_of(""), found->id.object, found->id.tag, pass->change->arena)))
        return true;
    if (!objects_load(store, found->id.object, &object, pass->change->arena))
        return false;
    /* The station will say what it has done with it. */
    if (replica_is_stations(store, found->id))
        return true;
    uint64_t generation = 0;
    int64_t mtime_ns = 0;
    bool listed = found_look_up(store, found->id, &generation, &mtime_ns);
    bool untouched = listed && mtime_ns == found->mtime_ns;
    /* With neither a row nor a label, it may be a copy that was never finished. */
    if (!listed && !found->label && (object.live_count || found->size != object.size))
        return true;
    generation = MAX(generation, found->label ? found->label->generation : 0);
    generation = generation ? generation + (!found->described && !untouched) : object.generation;
    bool same_bytes = found->label && found->described ? bytes_equal(found->label->checksum, object.checksum)
                                                       : untouched && generation == object.generation;
    if (same_bytes && generation <= object.generation) {
        const ReplicaInfo *twin = objects_replica_on(&object, found->site);
        if (!twin || twin->tag == found->id.tag)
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
    } else if (replica_transition(store, found->id, REPLICA_STATE_LIVE, REPLICA_STATE_STALE)) {
        change_touch_file(pass->change, object.ino);
    }
    return true;
}

static void attach(Pass *pass, const Found *found, uint64_t ino, uint64_t start)
{
    uint64_t generation = found->label ? found->label->generation + !found->described : 1;
    objects_add_extent(pass->change->store, ino, start,
                       &(Location){.object = found->id.object, .generation = generation}, found->size);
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
        replicas_delete_of_object(store, parts[i].id);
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
    bool unsent = found->id.object >= FIRST_STATION_ID && homes_first_on(change->store, found->site);
    if (take_part(pass, found) || (!label && (!found->size || unsent)))
        return true;
    Attr attr = attributes_of(found);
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
    change->writes_homes = true;
    pass->restored_ns = federation_restored_ns(change->store);
    pass->tally = (Tally){0};
}

static bool take_page(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    Pass *pass = context;
    start_transaction(pass, change);
    size_t length = 0;
    const Found *page =
        found_list(change->store, pass->after, pass->labelled, ROWS_PER_COMMIT, &length, change->arena);
    for (size_t i = 0; i < length; i++) {
        if (!replica_tag_is_pack(page[i].id.tag) && pass->take(pass, &page[i]))
            found_mark_taken(change->store, page[i].id);
        pass->last = page[i].id;
    }
    pass->more = length == ROWS_PER_COMMIT;
    return true;
}

static bool remove_vanished(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    Pass *pass = context;
    Store *store = change->store;
    start_transaction(pass, change);
    g_autoptr(GArray) inos = found_list_vanished(store, ROWS_PER_COMMIT);
    for (unsigned i = 0; i < inos->len; i++) {
        Attr attr = {0};
        g_autofree char *path = inode_path(store, g_array_index(inos, uint64_t, i));
        if (!change_load(change, g_array_index(inos, uint64_t, i), &attr, NULL))
            continue;
        count(pass, FINDING_VANISHED, path,
              " is on no site, and is taken to have been removed after the backup");
        change_unlink_all(change, &attr);
        replicas_delete_of_file(store, attr.ino);
        trash_release(store, attr.ino);
        inode_delete(store, &attr);
    }
    pass->more = pass->tally.counts[FINDING_VANISHED] == ROWS_PER_COMMIT;
    return true;
}

static bool run_pass(Manager *manager, ChangeWork work, Pass pass, Findings *findings, GError **error)
{
    for (pass.more = true; pass.more; pass.after = pass.last) {
        g_autoptr(Arena) arena = arena_new();
        if (!change_perform(manager, work, &pass, arena, error))
            return false;
        findings_take(findings, &pass.tally);
    }
    return true;
}

static bool mark_missing(Change *change, void *context, GError **error G_GNUC_UNUSED)
{
    GArray *sites = context;
    for (unsigned i = 0; i < sites->len; i++) {
        g_autoptr(GArray) inos = replicas_mark_missing(change->store, g_array_index(sites, uint32_t, i));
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
