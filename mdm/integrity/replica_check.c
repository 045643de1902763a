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
    MAX_EXAMS_PER_CALL = 1024,
    MAX_SITES_AT_ONCE = 16
};

typedef enum {
    NEXT_NOTHING,
    NEXT_VERIFY, /* something has touched it */
    NEXT_SETTLE  /* a crash may have cut it short */
} Next;

/* One call to a site. */
typedef struct {
    Exam *exams[MAX_EXAMS_PER_CALL];
    Next next[MAX_EXAMS_PER_CALL];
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
    GQueue waiting; /* of Exam */
} SiteExams;

static void clear_exam(void *exam)
{
    g_clear_error(&((Exam *)exam)->error);
}

GArray *exams_new(void)
{
    GArray *exams = g_array_new(FALSE, FALSE, sizeof(Exam));
    g_array_set_clear_func(exams, clear_exam);
    return exams;
}

void exams_add(GArray *exams, const ObjectInfo *object, const ReplicaInfo *replica,
               Atlas__SealRequest__Mode mode)
{
    g_array_append_vals(exams,
                        &(Exam){*object, *replica,
                                mode == EXAM_VERIFY && !object->checksum.len ? EXAM_SEAL : mode, NULL, false},
                        1);
}

void exams_add_all(GArray *exams, const ObjectInfo *object, Atlas__SealRequest__Mode mode)
{
    for (size_t i = 0; i < object->live_count; i++)
        exams_add(exams, object, &object->live[i], mode);
    for (size_t i = 0; i < object->damaged_count; i++)
        exams_add(exams, object, &object->damaged[i], mode);
}

Atlas__Label *exams_label(Store *store, const ObjectInfo *object, uint32_t tag, Arena *arena)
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
#define THIS_REPLICA_VALUES(exam) INT((exam)->object.id), INT((exam)->replica.tag)

static bool is_live(Store *store, const Exam *exam)
{
    return store_number(store, "SELECT state = " REPLICA_LIVE " FROM replica" THIS_REPLICA,
                        THIS_REPLICA_VALUES(exam));
}

static bool has_other_live(Store *store, const Exam *exam)
{
    return store_number(store,
                        "SELECT 1 FROM replica WHERE object = ?1 AND tag <> ?2 AND state = " REPLICA_LIVE,
                        THIS_REPLICA_VALUES(exam));
}

/* A failing disk may lose its own record of that, so the catalog has one too: the replica is damaged and is
 * of no generation. For an object that has a checksum, the checksum decides. */
static bool has_lost_writes(Store *store, const Exam *exam, const Atlas__Sealed *sealed)
{
    return !exam->object.checksum.len &&
           (sealed->lost_writes || store_number(store,
                                                "SELECT state = " REPLICA_DAMAGED
                                                " AND generation IS NULL FROM replica" THIS_REPLICA,
                                                THIS_REPLICA_VALUES(exam)));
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

static const char *site_name(Change *change, const Exam *exam)
{
    return sites_get(change->manager->sites, exam->replica.site, change->arena)->name;
}

static void report(Change *change, const Exam *exam)
{
    g_autofree char *path = inode_path(change->store, exam->object.ino);
    rescue_report(change, "%s: %s", path, exam->error->message);
    g_array_append_vals(change->touched, &exam->object.ino, 1);
    if (!exam->object.chunk)
        change_touch_file(change, exam->object.ino);
}

static void record_fault(Change *change, Exam *exam, const Atlas__Sealed *sealed, const char *fault)
{
    Store *store = change->store;
    const char *site = site_name(change, exam);
    const char *path = bytes_text(exam->replica.path);
    if (exam->replica.adopted && !sealed->unreadable &&
        (sealed->code || sealed->size != exam->object.size || sealed->mtime_ns != exam->replica.mtime_ns)) {
        error_set(&exam->error, ESTALE,
                  "the adopted file %s on site %s has been %s from outside: run 'atlasctl adopt' again", path,
                  site, sealed->code ? "removed" : "changed");
        if (has_other_live(store, exam) &&
            store_change(store, "UPDATE replica SET state = " REPLICA_RETIRED ", borrowed = 1" THIS_REPLICA,
                         THIS_REPLICA_VALUES(exam)))
            report(change, exam);
        return;
    }
    error_set(&exam->error, EBADMSG, "%s on site %s %s", path, site, fault);
    /* The rest of a last copy with a bad sector is better than nothing. */
    bool last = !has_other_live(store, exam);
    if (sealed->unreadable && last && !exam->object.chunk)
        return;
    bool newly = store_change(store,
                              "UPDATE replica SET state = " REPLICA_DAMAGED ", generation = ?3" THIS_REPLICA
                              " AND state = " REPLICA_LIVE,
                              THIS_REPLICA_VALUES(exam), INT(exam->object.generation));
    /* It is read again only once it has another time, or its turn comes round. */
    if (newly || sealed->checksum.len)
        store_run(
            store, "UPDATE replica SET mtime = ?3, verified = ?4" THIS_REPLICA, THIS_REPLICA_VALUES(exam),
            INT(sealed->checksum.len || sealed->unreadable ? sealed->mtime_ns : 0), INT(clock_wall_ns()));
    if (newly) {
        report(change, exam);
        packs_stir(store, exam->object.id);
    }
    if (last && exam->object.chunk) {
        objects_drop_derived(store, exam->object.ino);
        organizer_notice_change(change->manager->organizer);
    }
}

static void record_loss(Change *change, Exam *exam)
{
    Store *store = change->store;
    exam->lost_writes = true;
    error_set(&exam->error, EBADMSG, "%s on site %s has lost writes: the disk failed to store them",
              bytes_text(exam->replica.path), site_name(change, exam));
    bool newly = store_change(store,
                              "UPDATE replica SET state = " REPLICA_DAMAGED ", generation = ?3" THIS_REPLICA
                              " AND state = " REPLICA_LIVE,
                              THIS_REPLICA_VALUES(exam), INT(exam->object.generation));
    /* Another exam may have sealed it meanwhile. */
    if (store_change(store,
                     "UPDATE replica SET generation = NULL" THIS_REPLICA " AND generation IS NOT NULL"
                     " AND EXISTS(SELECT 1 FROM object WHERE id = ?1 AND checksum IS NULL)",
                     THIS_REPLICA_VALUES(exam)))
        change->durable = true;
    if (newly)
        report(change, exam);
}

/* The commit of a write can reach the manager after the crash that lost its bytes. The file's ctime, which is
 * the client's, is then the earlier of the two times. */
static bool restarted_since_written(Change *change, const Exam *exam)
{
    int64_t ctime_ns =
        (int64_t)store_number(change->store, "SELECT ctime FROM inode WHERE ino = ?1", INT(exam->object.ino));
    return sites_restarted_since(change->manager->sites, exam->replica.site,
                                 ctime_ns ? MIN(ctime_ns, exam->object.changed_ns) : exam->object.changed_ns);
}

/* A power cut can leave a file that was not synced with its full size, but without some of its data. Space
 * that was allocated and never written looks the same, so this is only reported. */
static void report_new_holes(Change *change, const Exam *exam, const Atlas__Sealed *sealed)
{
    const ObjectInfo *object = &exam->object;
    if (!sealed->has_holes || exam->replica.adopted || !restarted_since_written(change, exam) ||
        !store_number(change->store, "SELECT i.blocks * ?2 >= i.size FROM inode i WHERE ino = ?1",
                      INT(object->ino), INT(BLOCK_BYTES)))
        return;
    g_autofree char *path = inode_path(change->store, object->ino);
    rescue_report(change,
                  "%s may not have been synced before a crash, and is taken as its site has it: with ranges "
                  "that hold no data and read as zeros",
                  path);
}

static void record_health(Change *change, const Exam *exam, const Atlas__Sealed *sealed)
{
    Store *store = change->store;
    const ObjectInfo *object = &exam->object;
    if (!sealed->checksum.len && object->checksum.len)
        return;
    if (store_change(store,
                     "UPDATE replica SET state = " REPLICA_LIVE THIS_REPLICA " AND state = " REPLICA_DAMAGED
                     " AND generation = ?3",
                     THIS_REPLICA_VALUES(exam), INT(object->generation)))
        change_touch_file(change, object->ino);
    if (!sealed->checksum.len)
        return;
    store_run(store, "UPDATE replica SET mtime = ?3, verified = ?4" THIS_REPLICA, THIS_REPLICA_VALUES(exam),
              INT(sealed->mtime_ns), INT(clock_wall_ns()));
    if (store_change(store, "UPDATE object SET checksum = ?2, size = ?3 WHERE id = ?1 AND checksum IS NULL",
                     INT(object->id), BLOB(sealed->checksum), INT(sealed->size)))
        report_new_holes(change, exam, sealed);
    /* It was opened for writing, and has the same bytes as before. */
    if (object->stale_count && !object->checksum.len)
        store_run(store,
                  "UPDATE replica SET state = " REPLICA_LIVE " WHERE object = ?1 AND state = " REPLICA_STALE
                  " AND checksum = ?2"
                  " AND site NOT IN (SELECT site FROM replica WHERE object = ?1 AND state = " REPLICA_LIVE
                  ")",
                  INT(object->id), BLOB(sealed->checksum));
}

static Next judge(Change *change, Exam *exam, const Atlas__Sealed *sealed, bool may_settle)
{
    Store *store = change->store;
    const ObjectInfo *object = &exam->object;
    if (!store_number(store,
                      "SELECT state IN (" REPLICA_LIVE ", " REPLICA_DAMAGED ") FROM replica" THIS_REPLICA,
                      THIS_REPLICA_VALUES(exam)))
        return NEXT_NOTHING;
    if (!objects_unchanged(store, object)) {
        error_set(&exam->error, ETXTBSY, "it is being written");
        return NEXT_NOTHING;
    }
    if (originals_follow(change, object, &exam->replica, sealed)) {
        error_set(&exam->error, ESTALE,
                  "the adopted file %s on site %s has been changed from outside, and is taken as it now is",
                  bytes_text(exam->replica.path), site_name(change, exam));
        return NEXT_NOTHING;
    }
    if (has_lost_writes(store, exam, sealed)) {
        record_loss(change, exam);
        return NEXT_NOTHING;
    }
    if (sealed->lost_writes && exam->mode == EXAM_SEAL)
        return NEXT_VERIFY;
    if (sealed->code && sealed->code != ENOENT && !sealed->unreadable) {
        error_set(&exam->error, sealed->code, "%s", sealed->message);
        return NEXT_NOTHING;
    }
    const char *fault = find_fault(object, sealed, change->arena);
    if (!fault && exam->mode == EXAM_STAT && object->checksum.len &&
        (sealed->mtime_ns != exam->replica.mtime_ns || (sealed->lost_writes && is_live(store, exam))))
        return NEXT_VERIFY;
    if (fault && may_settle && !object->checksum.len && object->live_count && !exam->replica.adopted &&
        restarted_since_written(change, exam))
        return NEXT_SETTLE;
    if (fault)
        record_fault(change, exam, sealed, fault);
    else
        record_health(change, exam, sealed);
    if (!fault && !is_live(store, exam))
        error_set(&exam->error, EBADMSG, "%s on site %s is damaged", bytes_text(exam->replica.path),
                  site_name(change, exam));
    return NEXT_NOTHING;
}

static bool record(Change *change, void *context, GError **error)
{
    Sitting *sitting = context;
    if (sitting->reply->n_objects != sitting->count)
        return fail(error, EIO, "the site's answer is malformed");
    for (size_t i = 0; i < sitting->count; i++) {
        g_clear_error(&sitting->exams[i]->error);
        sitting->next[i] = judge(change, sitting->exams[i], sitting->reply->objects[i], sitting->may_settle);
    }
    return true;
}

static bool add_labels(Store *store, void *context, GError **error)
{
    (void)error;
    Sitting *sitting = context;
    for (size_t i = 0; i < sitting->count; i++)
        if (!sitting->exams[i]->replica.adopted)
            sitting->request->objects[i]->label = exams_label(store, &sitting->exams[i]->object,
                                                              sitting->exams[i]->replica.tag, sitting->arena);
    return true;
}

/* Takes the first exams that are of one kind. */
static void fill(Sitting *sitting, GQueue *waiting)
{
    Atlas__SealRequest__Mode mode = sitting->request->mode = ((Exam *)g_queue_peek_head(waiting))->mode;
    for (uint64_t bytes = 0; waiting->length && ((Exam *)g_queue_peek_head(waiting))->mode == mode &&
                             sitting->count < MAX_EXAMS_PER_CALL && bytes < MAX_BYTES_PER_CALL;) {
        Exam *exam = sitting->exams[sitting->count++] = g_queue_pop_head(waiting);
        Atlas__StoredObject *stored = MESSAGE_NEW(sitting->arena, stored_object);
        stored->path = exam->replica.path;
        stored->size = exam->object.size;
        if (mode == EXAM_VERIFY)
            stored->checksum = exam->object.checksum;
        MESSAGE_APPEND(sitting->arena, sitting->request, objects, stored);
        bytes += mode == EXAM_STAT ? 0 : exam->object.stored_bytes;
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
static void sit(SiteExams *site, bool first, GQueue *again)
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
    if (sitting->request->mode != EXAM_SEAL || catalog_read(manager->catalog, add_labels, sitting, &error))
        sitting->reply =
            sites_call(manager->sites, site->site, "Seal", sitting->request, RPC_NO_TIMEOUT, arena, &error);
    bool recorded = sitting->reply && change_perform(manager, record, sitting, arena, &error);
    for (size_t i = 0; i < sitting->count; i++) {
        Exam *exam = sitting->exams[i];
        if (!recorded) {
            g_clear_error(&exam->error);
            exam->error = g_error_copy(error);
        } else if (sitting->next[i] == NEXT_VERIFY) {
            exam->mode = EXAM_VERIFY;
            g_queue_push_tail(again, exam);
        } else if (sitting->next[i] == NEXT_SETTLE &&
                   settle_file(manager, exam->object.ino, SETTLE_AFTER_CRASH, &exam->error) &&
                   catalog_read(manager->catalog, reload, &exam->object, &exam->error)) {
            g_queue_push_tail(again, exam);
        }
    }
}

static int compare_modes(const void *a, const void *b, void *unused)
{
    (void)unused;
    return (int)((const Exam *)a)->mode - (int)((const Exam *)b)->mode;
}

static void examine_site(void *item)
{
    SiteExams *site = item;
    for (bool first = true; site->waiting.length; first = false) {
        GQueue again = G_QUEUE_INIT;
        g_queue_sort(&site->waiting, compare_modes, NULL);
        while (site->waiting.length)
            sit(site, first, &again);
        site->waiting = again;
    }
}

void exams_run(Manager *manager, GArray *exams, double rate)
{
    g_autoptr(GArray) sites = g_array_new(FALSE, FALSE, sizeof(SiteExams));
    for (unsigned i = 0; i < exams->len; i++) {
        Exam *exam = &g_array_index(exams, Exam, i);
        if (!sites_check_serving(manager->sites, exam->replica.site, &exam->error))
            continue;
        unsigned at = 0;
        while (at < sites->len && g_array_index(sites, SiteExams, at).site != exam->replica.site)
            at++;
        if (at == sites->len)
            g_array_append_vals(sites, &(SiteExams){manager, exam->replica.site, rate, G_QUEUE_INIT}, 1);
        g_queue_push_tail(&g_array_index(sites, SiteExams, at).waiting, exam);
    }
    parallel_each(examine_site, sites->data, sites->len, sizeof(SiteExams), MAX_SITES_AT_ONCE);
}
