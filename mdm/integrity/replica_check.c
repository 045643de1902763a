#include "mdm/integrity/replica_check.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/schema.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/originals.h"
#include "mdm/organize/organizer.h"
#include "mdm/sites/sites.h"

#include <inttypes.h>

#define MAX_BYTES_PER_CALL GIB

enum {
    MAX_CHECKS_PER_CALL = 1024,
    MAX_SITES_AT_ONCE = 16
};

typedef enum {
    NEXT_NOTHING,
    NEXT_VERIFY, /* something has touched it */
    NEXT_SETTLE  /* a crash may have cut it short */
} Next;

/* One call to a site. */
typedef struct {
    ReplicaCheck *checks[MAX_CHECKS_PER_CALL];
    Next next[MAX_CHECKS_PER_CALL];
    size_t count;
    Atlas__SealRequest *request;
    const Atlas__SealReply *reply;
    bool may_settle;
    Arena *arena;
} Sitting;

typedef struct {
    Manager *manager;
    uint32_t site;
    double rate;
    GQueue waiting; /* of ReplicaCheck */
} SiteChecks;

static void clear_check(void *check)
{
    g_clear_error(&((ReplicaCheck *)check)->error);
}

GArray *replica_checks_new(void)
{
    GArray *checks = g_array_new(FALSE, FALSE, sizeof(ReplicaCheck));
    g_array_set_clear_func(checks, clear_check);
    return checks;
}

void replica_checks_add(GArray *checks, const ObjectInfo *object, const ReplicaInfo *replica,
                        Atlas__SealRequest__Mode mode)
{
    g_array_append_vals(checks,
                        &(ReplicaCheck){*object, *replica,
                                        mode == CHECK_VERIFY && !object->checksum.len ? CHECK_SEAL : mode,
                                        NULL, false},
                        1);
}

void replica_checks_add_all(GArray *checks, const ObjectInfo *object, Atlas__SealRequest__Mode mode)
{
    for (size_t i = 0; i < object->live_count; i++)
        replica_checks_add(checks, object, &object->live[i], mode);
    for (size_t i = 0; i < object->damaged_count; i++)
        replica_checks_add(checks, object, &object->damaged[i], mode);
}

Atlas__Label *replica_checks_label(Store *store, const ObjectInfo *object, uint32_t tag, Arena *arena)
{
    Atlas__Label *label = MESSAGE_NEW(arena, label);
    label->object = object->id;
    label->tag = tag;
    label->generation = object->generation;
    label->derived = object->chunk || object->pack;
    if (label->derived)
        return label;
    label->ino = object->ino;
    label->start = object->start;
    label->changed_ns = object->changed_ns;
    label->lineage = lineage_of_file(store, object->ino, arena);
    label->file_mtime_ns =
        (int64_t)store_number(store, "SELECT mtime FROM inode WHERE ino = ?1", INT(object->ino));
    return label;
}

#define THIS_REPLICA " WHERE object = ?1 AND tag = ?2"
#define THIS_REPLICA_VALUES(check) INT((check)->object.id), INT((check)->replica.tag)

static bool is_live(Store *store, const ReplicaCheck *check)
{
    return store_number(store, "SELECT state = " REPLICA_LIVE " FROM replica" THIS_REPLICA,
                        THIS_REPLICA_VALUES(check));
}

static bool has_other_live(Store *store, const ReplicaCheck *check)
{
    return store_number(store,
                        "SELECT 1 FROM replica WHERE object = ?1 AND tag <> ?2 AND state = " REPLICA_LIVE,
                        THIS_REPLICA_VALUES(check));
}

/* A failing disk may lose its own record of that, so the catalog has one too: the replica is damaged and is
 * of no generation. For an object that has a checksum, the checksum decides. */
static bool has_lost_writes(Store *store, const ReplicaCheck *check, const Atlas__Sealed *sealed)
{
    return !check->object.checksum.len &&
           (sealed->lost_writes || store_number(store,
                                                "SELECT state = " REPLICA_DAMAGED
                                                " AND generation IS NULL FROM replica" THIS_REPLICA,
                                                THIS_REPLICA_VALUES(check)));
}

/* NULL if the site has what the catalog says. */
static const char *find_fault(const ObjectInfo *object, const Atlas__Sealed *sealed, Arena *arena)
{
    if (sealed->code == ENOENT && !object->size && !object->checksum.len)
        return NULL;
    if (sealed->code)
        return sealed->code == ENOENT ? "is missing" : "cannot be read";
    bool may_be_longer = object->bounded && !object->checksum.len;
    if (sealed->size < object->size || (sealed->size > object->size && !may_be_longer))
        return arena_take(arena,
                          g_strdup_printf("has %" PRIu64 " bytes, not the %" PRIu64 " that were written",
                                          sealed->size, object->size));
    bool comparable = sealed->checksum.len && object->checksum.len;
    return comparable && !bytes_equal(sealed->checksum, object->checksum) ? "does not match its checksum"
                                                                          : NULL;
}

static const char *site_name(Change *change, const ReplicaCheck *check)
{
    return sites_get(change->manager->sites, check->replica.site, change->arena)->name;
}

static void report(Change *change, const ReplicaCheck *check)
{
    g_autofree char *path = inode_path(change->store, check->object.ino);
    lost_found_report(change, "%s: %s", path, check->error->message);
    g_array_append_vals(change->touched, &check->object.ino, 1);
    if (!check->object.chunk)
        change_touch_file(change, check->object.ino);
}

static void record_fault(Change *change, ReplicaCheck *check, const Atlas__Sealed *sealed, const char *fault)
{
    Store *store = change->store;
    const char *site = site_name(change, check);
    const char *path = bytes_text(check->replica.path);
    if (check->replica.adopted && !sealed->unreadable &&
        (sealed->code || sealed->size != check->object.size || sealed->mtime_ns != check->replica.mtime_ns)) {
        error_set(&check->error, ESTALE,
                  "the adopted file %s on site %s has been %s from outside: run 'atlasctl adopt' again", path,
                  site, sealed->code ? "removed" : "changed");
        if (has_other_live(store, check) &&
            store_change(store, "UPDATE replica SET state = " REPLICA_RETIRED ", borrowed = 1" THIS_REPLICA,
                         THIS_REPLICA_VALUES(check)))
            report(change, check);
        return;
    }
    error_set(&check->error, EBADMSG, "%s on site %s %s", path, site, fault);
    /* The rest of a last copy with a bad sector is better than nothing. */
    bool last = !has_other_live(store, check);
    if (sealed->unreadable && last && !check->object.chunk)
        return;
    bool newly = store_change(store,
                              "UPDATE replica SET state = " REPLICA_DAMAGED ", generation = ?3" THIS_REPLICA
                              " AND state = " REPLICA_LIVE,
                              THIS_REPLICA_VALUES(check), INT(check->object.generation));
    /* It is read again only once it has another time, or its turn comes round. */
    if (newly || sealed->checksum.len)
        store_run(
            store, "UPDATE replica SET mtime = ?3, verified = ?4" THIS_REPLICA, THIS_REPLICA_VALUES(check),
            INT(sealed->checksum.len || sealed->unreadable ? sealed->mtime_ns : 0), INT(clock_wall_ns()));
    if (newly) {
        report(change, check);
        packs_mark_for_review(store, check->object.id);
    }
    if (last && check->object.chunk) {
        objects_drop_derived(store, check->object.ino);
        organizer_notice_change(change->manager->organizer);
    }
}

static void record_loss(Change *change, ReplicaCheck *check)
{
    Store *store = change->store;
    check->lost_writes = true;
    error_set(&check->error, EBADMSG, "%s on site %s has lost writes: the disk failed to store them",
              bytes_text(check->replica.path), site_name(change, check));
    bool newly = store_change(store,
                              "UPDATE replica SET state = " REPLICA_DAMAGED ", generation = ?3" THIS_REPLICA
                              " AND state = " REPLICA_LIVE,
                              THIS_REPLICA_VALUES(check), INT(check->object.generation));
    /* Another exam may have sealed it meanwhile. */
    if (store_change(store,
                     "UPDATE replica SET generation = NULL" THIS_REPLICA " AND generation IS NOT NULL"
                     " AND EXISTS(SELECT 1 FROM object WHERE id = ?1 AND checksum IS NULL)",
                     THIS_REPLICA_VALUES(check)))
        change->durable = true;
    if (newly)
        report(change, check);
}

/* The commit of a write can reach the manager after the crash that lost its bytes. The file's ctime, which is
 * the client's, is then the earlier of the two times. */
static bool restarted_since_written(Change *change, const ReplicaCheck *check)
{
    int64_t ctime_ns = (int64_t)store_number(change->store, "SELECT ctime FROM inode WHERE ino = ?1",
                                             INT(check->object.ino));
    return sites_restarted_since(change->manager->sites, check->replica.site,
                                 ctime_ns ? MIN(ctime_ns, check->object.changed_ns)
                                          : check->object.changed_ns);
}

/* A power cut can leave a file that was not synced with its full size, but without some of its data. Space
 * that was allocated and never written looks the same, so this is only reported. */
static void report_new_holes(Change *change, const ReplicaCheck *check, const Atlas__Sealed *sealed)
{
    const ObjectInfo *object = &check->object;
    if (!sealed->has_holes || check->replica.adopted || !restarted_since_written(change, check) ||
        !store_number(change->store, "SELECT i.blocks * ?2 >= i.size FROM inode i WHERE ino = ?1",
                      INT(object->ino), INT(BLOCK_BYTES)))
        return;
    g_autofree char *path = inode_path(change->store, object->ino);
    lost_found_report(
        change,
        "%s may not have been synced before a crash, and is taken as its site has it: with ranges "
        "that hold no data and read as zeros",
        path);
}

static void record_health(Change *change, const ReplicaCheck *check, const Atlas__Sealed *sealed)
{
    Store *store = change->store;
    const ObjectInfo *object = &check->object;
    if (!sealed->checksum.len && object->checksum.len)
        return;
    if (store_change(store,
                     "UPDATE replica SET state = " REPLICA_LIVE THIS_REPLICA " AND state = " REPLICA_DAMAGED
                     " AND generation = ?3",
                     THIS_REPLICA_VALUES(check), INT(object->generation)))
        change_touch_file(change, object->ino);
    if (!sealed->checksum.len)
        return;
    store_run(store, "UPDATE replica SET mtime = ?3, verified = ?4" THIS_REPLICA, THIS_REPLICA_VALUES(check),
              INT(sealed->mtime_ns), INT(clock_wall_ns()));
    if (store_change(store, "UPDATE object SET checksum = ?2, size = ?3 WHERE id = ?1 AND checksum IS NULL",
                     INT(object->id), BLOB(sealed->checksum), INT(sealed->size)))
        report_new_holes(change, check, sealed);
    /* It was opened for writing, and has the same bytes as before. */
    if (object->stale_count && !object->checksum.len)
        store_run(store,
                  "UPDATE replica SET state = " REPLICA_LIVE " WHERE object = ?1 AND state = " REPLICA_STALE
                  " AND checksum = ?2"
                  " AND site NOT IN (SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE
                  ")",
                  INT(object->id), BLOB(sealed->checksum));
}

static Next judge(Change *change, ReplicaCheck *check, const Atlas__Sealed *sealed, bool may_settle)
{
    Store *store = change->store;
    const ObjectInfo *object = &check->object;
    if (!store_number(store,
                      "SELECT state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED ") FROM replica" THIS_REPLICA,
                      THIS_REPLICA_VALUES(check)))
        return NEXT_NOTHING;
    if (!objects_unchanged(store, object)) {
        error_set(&check->error, ETXTBSY, "it is being written");
        return NEXT_NOTHING;
    }
    if (originals_follow(change, object, &check->replica, sealed)) {
        error_set(&check->error, ESTALE,
                  "the adopted file %s on site %s has been changed from outside, and is taken as it now is",
                  bytes_text(check->replica.path), site_name(change, check));
        return NEXT_NOTHING;
    }
    if (has_lost_writes(store, check, sealed)) {
        record_loss(change, check);
        return NEXT_NOTHING;
    }
    if (sealed->lost_writes && check->mode == CHECK_SEAL)
        return NEXT_VERIFY;
    if (sealed->code && sealed->code != ENOENT && !sealed->unreadable) {
        error_set(&check->error, sealed->code, "%s", sealed->message);
        return NEXT_NOTHING;
    }
    const char *fault = find_fault(object, sealed, change->arena);
    if (!fault && check->mode == CHECK_STAT && object->checksum.len &&
        (sealed->mtime_ns != check->replica.mtime_ns || (sealed->lost_writes && is_live(store, check))))
        return NEXT_VERIFY;
    if (fault && may_settle && !object->checksum.len && object->live_count && !check->replica.adopted &&
        restarted_since_written(change, check))
        return NEXT_SETTLE;
    if (fault)
        record_fault(change, check, sealed, fault);
    else
        record_health(change, check, sealed);
    if (!fault && !is_live(store, check))
        error_set(&check->error, EBADMSG, "%s on site %s is damaged", bytes_text(check->replica.path),
                  site_name(change, check));
    return NEXT_NOTHING;
}

static bool record(Change *change, void *context, GError **error)
{
    Sitting *sitting = context;
    if (sitting->reply->n_objects != sitting->count)
        return fail(error, EIO, "the site's answer is malformed");
    for (size_t i = 0; i < sitting->count; i++) {
        g_clear_error(&sitting->checks[i]->error);
        sitting->next[i] = judge(change, sitting->checks[i], sitting->reply->objects[i], sitting->may_settle);
    }
    return true;
}

static bool add_labels(Store *store, void *context, GError **error)
{
    (void)error;
    Sitting *sitting = context;
    for (size_t i = 0; i < sitting->count; i++)
        if (!sitting->checks[i]->replica.adopted)
            sitting->request->objects[i]->label = replica_checks_label(
                store, &sitting->checks[i]->object, sitting->checks[i]->replica.tag, sitting->arena);
    return true;
}

/* Takes the first exams that are of one kind. */
static void fill(Sitting *sitting, GQueue *waiting)
{
    Atlas__SealRequest__Mode mode = sitting->request->mode =
        ((ReplicaCheck *)g_queue_peek_head(waiting))->mode;
    for (uint64_t bytes = 0; waiting->length && ((ReplicaCheck *)g_queue_peek_head(waiting))->mode == mode &&
                             sitting->count < MAX_CHECKS_PER_CALL && bytes < MAX_BYTES_PER_CALL;) {
        ReplicaCheck *check = sitting->checks[sitting->count++] = g_queue_pop_head(waiting);
        Atlas__StoredObject *stored = MESSAGE_NEW(sitting->arena, stored_object);
        stored->path = check->replica.path;
        stored->size = check->object.size;
        if (mode == CHECK_VERIFY)
            stored->checksum = check->object.checksum;
        MESSAGE_APPEND(sitting->arena, sitting->request, objects, stored);
        bytes += mode == CHECK_STAT ? 0 : check->object.stored_bytes;
    }
}

static bool reload(Store *store, void *context, GError **error)
{
    (void)error;
    ObjectInfo *object = context;
    g_autoptr(Rows) rows =
        store_select(store, "SELECT generation, size, changed FROM object WHERE id = ?1", INT(object->id));
    if (rows_next(rows)) {
        object->generation = rows_u64(rows, 0);
        object->size = rows_u64(rows, 1);
        object->changed_ns = rows_int(rows, 2);
    }
    return true;
}

/* Those that need a second look go in `again`. */
static void sit(SiteChecks *site, bool first, GQueue *again)
{
    Manager *manager = site->manager;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    Sitting *sitting = arena_alloc(arena, sizeof(Sitting));
    sitting->request = MESSAGE_NEW(arena, seal_request);
    sitting->request->rate = site->rate;
    sitting->may_settle = first;
    sitting->arena = arena;
    fill(sitting, &site->waiting);
    if (sitting->request->mode != CHECK_SEAL || catalog_read(manager->catalog, add_labels, sitting, &error))
        sitting->reply =
            sites_call(manager->sites, site->site, "Seal", sitting->request, RPC_NO_TIMEOUT, arena, &error);
    bool recorded = sitting->reply && change_perform(manager, record, sitting, arena, &error);
    for (size_t i = 0; i < sitting->count; i++) {
        ReplicaCheck *check = sitting->checks[i];
        if (!recorded) {
            g_clear_error(&check->error);
            check->error = g_error_copy(error);
        } else if (sitting->next[i] == NEXT_VERIFY) {
            check->mode = CHECK_VERIFY;
            g_queue_push_tail(again, check);
        } else if (sitting->next[i] == NEXT_SETTLE &&
                   recover_size(manager, check->object.ino, RECOVER_AFTER_CRASH, &check->error) &&
                   catalog_read(manager->catalog, reload, &check->object, &check->error)) {
            g_queue_push_tail(again, check);
        }
    }
}

static int compare_modes(const void *a, const void *b, void *unused)
{
    (void)unused;
    return (int)((const ReplicaCheck *)a)->mode - (int)((const ReplicaCheck *)b)->mode;
}

static void examine_site(void *item)
{
    SiteChecks *site = item;
    for (bool first = true; site->waiting.length; first = false) {
        GQueue again = G_QUEUE_INIT;
        g_queue_sort(&site->waiting, compare_modes, NULL);
        while (site->waiting.length)
            sit(site, first, &again);
        site->waiting = again;
    }
}

void replica_checks_run(Manager *manager, GArray *checks, double rate)
{
    g_autoptr(GArray) sites = g_array_new(FALSE, FALSE, sizeof(SiteChecks));
    for (unsigned i = 0; i < checks->len; i++) {
        ReplicaCheck *check = &g_array_index(checks, ReplicaCheck, i);
        if (!sites_check_serving(manager->sites, check->replica.site, &check->error))
            continue;
        unsigned at = 0;
        while (at < sites->len && g_array_index(sites, SiteChecks, at).site != check->replica.site)
            at++;
        if (at == sites->len)
            g_array_append_vals(sites, &(SiteChecks){manager, check->replica.site, rate, G_QUEUE_INIT}, 1);
        g_queue_push_tail(&g_array_index(sites, SiteChecks, at).waiting, check);
    }
    parallel_each(examine_site, sites->data, sites->len, sizeof(SiteChecks), MAX_SITES_AT_ONCE);
}
