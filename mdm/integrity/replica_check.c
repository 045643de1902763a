#include "mdm/integrity/replica_check.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "mdm/catalog/checksums.h"
#include "mdm/catalog/home_rows.h"
#include "mdm/catalog/packs.h"
#include "mdm/catalog/replicas.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/namespace/lineage.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/originals.h"
#include "mdm/sites/sites.h"

#include <inttypes.h>

#define MAX_BYTES_PER_CALL GIB

enum {
    MAX_CHECKS_PER_CALL = 1024,
    MAX_SITES_AT_ONCE = 16
};

typedef enum {
    NEXT_NOTHING,
    NEXT_VERIFY,      /* something has touched it */
    NEXT_RECOVER_SIZE /* a crash may have cut it short */
} NextStep;

/* One call to a site. */
typedef struct {
    ReplicaCheck *checks[MAX_CHECKS_PER_CALL];
    NextStep next[MAX_CHECKS_PER_CALL];
    size_t count;
    Atlas__SealRequest *request;
    const Atlas__SealReply *reply;
    bool may_recover_size;
    bool station_is_behind; /* it may have changed what the site has described, without saying so yet */
    Arena *arena;
} CheckBatch;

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

/* All zero if the object has no file. */
static Attr file_of(Store *store, const ObjectInfo *object)
{
    Attr attr = {0};
    return inode_load(store, object->ino, &attr, NULL) ? attr : (Attr){0};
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
    label->file_mtime_ns = file_of(store, object).mtime_ns;
    return label;
}

static ReplicaId id_of(const ReplicaCheck *check)
{
    return (ReplicaId){check->object.id, check->replica.tag};
}

static bool is_live(Store *store, const ReplicaCheck *check)
{
    return replica_state(store, id_of(check)) == REPLICA_STATE_LIVE;
}

/* A failing disk may lose its own record of that, so the catalog has one too: the replica is damaged and is
 * of no generation. For an object that has a checksum, the checksum decides. */
static bool has_lost_writes(Store *store, const ReplicaCheck *check, const Atlas__Sealed *sealed)
{
    return !check->object.checksum.len &&
           (sealed->lost_writes || replica_has_lost_writes(store, id_of(check)));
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
    g_array_append_vals(change->to_replicate, &check->object.ino, 1);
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
        if (replica_has_live_sibling(store, id_of(check)) && replica_disown(store, id_of(check)))
            report(change, check);
        return;
    }
    error_set(&check->error, EBADMSG, "%s on site %s %s", path, site, fault);
    /* The rest of a last copy with a bad sector is better than nothing. */
    bool last = !replica_has_live_sibling(store, id_of(check));
    if (sealed->unreadable && last && !check->object.chunk)
        return;
    bool newly = replica_withdraw(store, id_of(check), REPLICA_STATE_DAMAGED, check->object.generation);
    /* It is read again only once it has another time, or its turn comes round. */
    if (newly || sealed->checksum.len)
        replica_set_verified(store, id_of(check),
                             sealed->checksum.len || sealed->unreadable ? sealed->mtime_ns : 0);
    if (newly) {
        report(change, check);
        packs_mark_for_review(store, check->object.id);
    }
    if (last && check->object.chunk) {
        objects_drop_derived(store, check->object.ino);
        g_array_append_vals(change->files, &check->object.ino, 1);
    }
}

static void record_loss(Change *change, ReplicaCheck *check)
{
    Store *store = change->store;
    check->lost_writes = true;
    error_set(&check->error, EBADMSG, "%s on site %s has lost writes: the disk failed to store them",
              bytes_text(check->replica.path), site_name(change, check));
    bool newly = replica_withdraw(store, id_of(check), REPLICA_STATE_DAMAGED, check->object.generation);
    if (replica_mark_lost_writes(store, id_of(check)))
        change->durable = true;
    if (newly)
        report(change, check);
}

/* The commit of a write can reach the manager after the crash that lost its bytes. The file's ctime, which is
 * the client's, is then the earlier of the two times. */
static bool restarted_since_written(Change *change, const ReplicaCheck *check)
{
    int64_t ctime_ns = file_of(change->store, &check->object).ctime_ns;
    return sites_restarted_since(change->manager->sites, check->replica.site,
                                 ctime_ns ? MIN(ctime_ns, check->object.changed_ns)
                                          : check->object.changed_ns);
}

/* A power cut can leave a file that was not synced with its full size, but without some of its data. Space
 * that was allocated and never written looks the same, so this is only reported. */
static void report_new_holes(Change *change, const ReplicaCheck *check, const Atlas__Sealed *sealed)
{
    const ObjectInfo *object = &check->object;
    if (!sealed->has_holes || check->replica.adopted || !restarted_since_written(change, check))
        return;
    Attr file = file_of(change->store, object);
    if (!file.ino || file.blocks * BLOCK_BYTES < file.size)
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
    if (replica_heal(store, id_of(check), object->generation))
        change_touch_file(change, object->ino);
    if (!sealed->checksum.len)
        return;
    replica_set_verified(store, id_of(check), sealed->mtime_ns);
    if (checksums_seal(store, object->id, sealed->checksum, sealed->size))
        report_new_holes(change, check, sealed);
    /* It was opened for writing, and has the same bytes as before. */
    if (object->stale_count && !object->checksum.len)
        replicas_heal_stale(store, object->id, sealed->checksum);
}

static bool is_stations(const ReplicaCheck *check)
{
    return check->replica.site == check->object.home_site;
}

/* Whether a station may have written or removed the replica, so that a difference is no damage. */
static bool may_be_stations_doing(Store *store, const CheckBatch *batch, const ReplicaCheck *check)
{
    return station_is_unsettled(store, check->replica.site) ||
           (is_stations(check) && (batch->station_is_behind || !file_of(store, &check->object).nlink));
}

static NextStep judge(Change *change, const CheckBatch *batch, ReplicaCheck *check,
                      const Atlas__Sealed *sealed)
{
    Store *store = change->store;
    const ObjectInfo *object = &check->object;
    ReplicaState state = replica_state(store, id_of(check));
    if (state != REPLICA_STATE_LIVE && state != REPLICA_STATE_DAMAGED)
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
    if (fault && may_be_stations_doing(store, batch, check)) {
        error_set(&check->error, ETXTBSY, "its station has changes that have not arrived");
        return NEXT_NOTHING;
    }
    if (fault && batch->may_recover_size && !is_stations(check) && !object->checksum.len &&
        object->live_count && !check->replica.adopted && restarted_since_written(change, check))
        return NEXT_RECOVER_SIZE;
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
    CheckBatch *batch = context;
    if (batch->reply->n_objects != batch->count)
        return fail(error, EIO, "the site's answer is malformed");
    for (size_t i = 0; i < batch->count; i++) {
        g_clear_error(&batch->checks[i]->error);
        batch->next[i] = judge(change, batch, batch->checks[i], batch->reply->objects[i]);
    }
    return true;
}

static bool add_labels(Catalog *catalog, CheckBatch *batch, GError **error)
{
    Store *store = catalog_begin_read(catalog);
    for (size_t i = 0; i < batch->count; i++)
        if (!batch->checks[i]->replica.adopted)
            batch->request->objects[i]->label = replica_checks_label(
                store, &batch->checks[i]->object, batch->checks[i]->replica.tag, batch->arena);
    return catalog_end_read(catalog, store, error);
}

/* Takes the first checks that have the same mode. */
static void fill_batch(CheckBatch *batch, GQueue *waiting)
{
    g_assert(waiting->length && !batch->count);
    Atlas__SealRequest__Mode mode = batch->request->mode = ((ReplicaCheck *)g_queue_peek_head(waiting))->mode;
    for (uint64_t bytes = 0; waiting->length && ((ReplicaCheck *)g_queue_peek_head(waiting))->mode == mode &&
                             batch->count < MAX_CHECKS_PER_CALL && bytes < MAX_BYTES_PER_CALL;) {
        ReplicaCheck *check = batch->checks[batch->count++] = g_queue_pop_head(waiting);
        Atlas__StoredObject *stored = MESSAGE_NEW(batch->arena, stored_object);
        stored->path = check->replica.path;
        stored->size = check->object.size;
        if (mode == CHECK_VERIFY)
            stored->checksum = check->object.checksum;
        MESSAGE_APPEND(batch->arena, batch->request, objects, stored);
        bytes += mode == CHECK_STAT ? 0 : check->object.stored_bytes;
    }
}

static bool reload(Catalog *catalog, ObjectInfo *object, GError **error)
{
    Store *store = catalog_begin_read(catalog);
    g_autoptr(Arena) arena = arena_new();
    ObjectInfo current;
    if (objects_load(store, object->id, &current, arena)) {
        object->generation = current.generation;
        object->size = current.size;
        object->changed_ns = current.changed_ns;
    }
    return catalog_end_read(catalog, store, error);
}

/* Whatever the station had done when its site answered is in the catalog once it has been flushed. */
static void flush_station(Manager *manager, CheckBatch *batch)
{
    for (size_t i = 0; i < MIN(batch->count, batch->reply->n_objects); i++) {
        const ReplicaCheck *check = batch->checks[i];
        const Atlas__Sealed *sealed = batch->reply->objects[i];
        if (is_stations(check) && find_fault(&check->object, sealed, batch->arena)) {
            batch->station_is_behind = !stations_flush(manager->stations, check->replica.site, FLUSH_DONE);
            return;
        }
    }
}

/* Those that need a second look go in `again`. */
static void run_batch(SiteChecks *site, bool first, GQueue *again)
{
    Manager *manager = site->manager;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    CheckBatch *batch = arena_alloc(arena, sizeof(CheckBatch));
    batch->request = MESSAGE_NEW(arena, seal_request);
    batch->request->rate = site->rate;
    batch->may_recover_size = first;
    batch->arena = arena;
    fill_batch(batch, &site->waiting);
    if (batch->request->mode != CHECK_SEAL || add_labels(manager->catalog, batch, &error))
        batch->reply =
            sites_call(manager->sites, site->site, "Seal", batch->request, RPC_NO_TIMEOUT, arena, &error);
    if (batch->reply)
        flush_station(manager, batch);
    bool recorded = batch->reply && change_perform(manager, record, batch, arena, &error);
    for (size_t i = 0; i < batch->count; i++) {
        ReplicaCheck *check = batch->checks[i];
        if (!recorded) {
            g_clear_error(&check->error);
            check->error = g_error_copy(error);
        } else if (batch->next[i] == NEXT_VERIFY) {
            check->mode = CHECK_VERIFY;
            g_queue_push_tail(again, check);
        } else if (batch->next[i] == NEXT_RECOVER_SIZE &&
                   recover_size(manager, check->object.ino, RECOVER_AFTER_CRASH, &check->error) &&
                   reload(manager->catalog, &check->object, &check->error)) {
            g_queue_push_tail(again, check);
        }
    }
}

static int compare_modes(const void *a, const void *b, void *unused G_GNUC_UNUSED)
{
    return (int)((const ReplicaCheck *)a)->mode - (int)((const ReplicaCheck *)b)->mode;
}

static void check_site(void *item)
{
    SiteChecks *site = item;
    for (bool first = true; site->waiting.length; first = false) {
        GQueue again = G_QUEUE_INIT;
        g_queue_sort(&site->waiting, compare_modes, NULL);
        while (site->waiting.length)
            run_batch(site, first, &again);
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
    parallel_each(check_site, sites->data, sites->len, sizeof(SiteChecks), MAX_SITES_AT_ONCE);
}
