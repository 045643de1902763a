#include "mdm/replication/file_split.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/namespace/change.h"
#include "mdm/sites/offers.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    COPIES_AT_ONCE = 8
};

typedef struct Spreading Spreading;

/* One replica of one share. */
typedef struct {
    const Spreading *spreading;
    size_t share;
    uint32_t site, tag;
    Atlas__CopyRequest *request;
    int64_t mtime_ns;
    GError *error;
} Piece;

struct Spreading {
    Manager *manager;
    uint64_t ino;
    uint32_t beta;
    double rate;
    Arena *arena;
    ObjectInfo whole;
    const ReplicaInfo *source;
    ObjectInfo *shares;
    size_t share_count;
    Piece *pieces;
    size_t piece_count;
};

#define FOR_EACH_PIECE(spreading) \
    for (Piece *piece = (spreading)->pieces; piece != (spreading)->pieces + (spreading)->piece_count; piece++)

static bool add_share(Store *store, Spreading *spreading, const Atlas__Share *planned, uint64_t start,
                      GError **error)
{
    ObjectInfo share = spreading->whole;
    share.start = start;
    share.size = planned->planned_bytes;
    /* Later than the whole, so that a recovery which finds both prefers these. */
    share.changed_ns++;
    uint32_t sites[POLICY_MAX_REPLICAS + 1] = {planned->site};
    for (size_t i = 0; i < MIN(share.live_count, POLICY_MAX_REPLICAS); i++) {
        SiteChoice choice = {.ino = share.ino, .size = share.size, .avoid = sites, .avoid_count = i};
        if (i && !(sites[i] = site_choice_best(spreading->manager, store, &choice, spreading->arena, error)))
            return false;
        Piece piece = {.spreading = spreading,
                       .share = spreading->share_count,
                       .site = sites[i],
                       .tag = replica_new_tag()};
        ARENA_APPEND(spreading->arena, spreading->pieces, spreading->piece_count, piece);
    }
    ARENA_APPEND(spreading->arena, spreading->shares, spreading->share_count, share);
    return true;
}

static bool plan(Store *store, void *context, GError **error)
{
    Spreading *spreading = context;
    Arena *arena = spreading->arena;
    ObjectInfo *whole = &spreading->whole;
    Location location = objects_locate(store, spreading->ino);
    Policy policy = policies_of_file(store, spreading->ino, arena);
    Atlas__JobSpec spec = ATLAS__JOB_SPEC__INIT;
    spec.beta = spreading->beta ? spreading->beta : (uint32_t)policy_number(&policy, POLICY_SPREAD);
    if (!objects_load(store, location.object, whole, arena) || location.irregular || whole->pack ||
        spec.beta < 2 ||
        (spreading->beta ? whole->size < spec.beta : !policy_splits_file(whole->size, false, spec.beta)))
        return true;
    if (whole->being_written)
        return fail(error, ETXTBSY, "it is open for writing");
    for (size_t i = 0; i < whole->live_count; i++)
        if (!spreading->source || sites_serves(spreading->manager->sites, whole->live[i].site))
            spreading->source = &whole->live[i];
    spec.bytes = whole->size;
    Offers offers = offers_collect(spreading->manager, store,
                                   (Demand){policy.values[POLICY_SITES], "", false, true}, arena);
    /* Among the backlogs is this file's own. */
    for (size_t i = 0; i < offers.count; i++)
        offers.offers[i].backlog_bytes = 0;
    Atlas__Job *job = MESSAGE_NEW(arena, job);
    if (!objects_check_live(whole, error) || !offers_divide(&offers, &spec, job, arena, error))
        return false;
    for (uint64_t i = 0, start = 0; i < job->n_shares; start += job->shares[i++]->planned_bytes)
        if (job->shares[i]->planned_bytes && !add_share(store, spreading, job->shares[i], start, error))
            return false;
    return true;
}

static const Atlas__SealReply *seal(const Spreading *spreading, uint32_t site,
                                    const Atlas__SealRequest *request, GError **error)
{
    const Atlas__SealReply *reply =
        sites_call(spreading->manager->sites, site, "Seal", request, RPC_NO_TIMEOUT, spreading->arena, error);
    for (size_t i = 0; reply && i < request->n_objects; i++) {
        bool answered = i < reply->n_objects;
        if (answered && !reply->objects[i]->code)
            continue;
        error_set(error, answered ? reply->objects[i]->code : EIO, "%s",
                  answered ? reply->objects[i]->message : "the site's answer is malformed");
        return NULL;
    }
    return reply;
}

/* The whole is verified after its ranges have been read, so that their checksums are those of good bytes. */
static bool find_checksums(Spreading *spreading, GError **error)
{
    Atlas__SealRequest *request = MESSAGE_NEW(spreading->arena, seal_request);
    request->mode = ATLAS__SEAL_REQUEST__MODE__RANGE;
    for (size_t i = 0; i < spreading->share_count; i++) {
        Atlas__StoredObject *range = MESSAGE_NEW(spreading->arena, stored_object);
        range->path = spreading->source->path;
        range->offset = spreading->shares[i].start;
        range->size = spreading->shares[i].size;
        MESSAGE_APPEND(spreading->arena, request, objects, range);
    }
    const Atlas__SealReply *reply = seal(spreading, spreading->source->site, request, error);
    if (!reply)
        return false;
    for (size_t i = 0; i < spreading->share_count; i++)
        spreading->shares[i].checksum = reply->objects[i]->checksum;
    g_autoptr(GArray) checks = replica_checks_new();
    replica_checks_add(checks, &spreading->whole, spreading->source, CHECK_VERIFY);
    replica_checks_run(spreading->manager, checks, 0);
    ReplicaCheck *check = (ReplicaCheck *)checks->data;
    return !check->error || error_move(error, &check->error);
}

static bool record_copying(Store *store, void *context, GError **error)
{
    Spreading *spreading = context;
    Arena *arena = spreading->arena;
    const Atlas__SiteStatus *from = sites_get(spreading->manager->sites, spreading->source->site, arena);
    uint64_t first = schema_take_ids(store, spreading->share_count);
    FOR_EACH_PIECE(spreading)
    {
        ObjectInfo *share = &spreading->shares[piece->share];
        share->id = first + piece->share;
        store_run(store,
                  "INSERT INTO replica(object, tag, site, state) VALUES(?1, ?2, ?3, " REPLICA_COPYING ")",
                  INT(share->id), INT(piece->tag), INT(piece->site));
        Atlas__CopyItem *item = MESSAGE_NEW(arena, copy_item);
        item->from_path = spreading->source->path;
        item->from_offset = share->start;
        item->from_size = spreading->whole.size;
        item->checksum = share->checksum;
        item->to = MESSAGE_NEW(arena, stored_object);
        item->to->path = objects_path(bytes_of(""), share->id, piece->tag, arena);
        item->to->size = share->size;
        piece->request = MESSAGE_NEW(arena, copy_request);
        piece->request->from_site = from->name;
        piece->request->from_address = from->report->http_address;
        piece->request->rate = spreading->rate;
        MESSAGE_APPEND(arena, piece->request, items, item);
    }
    return fault_pass("spread.recording", error);
}

static bool take_progress(const void *message, void *context, GError **error)
{
    const Atlas__CopyProgress *progress = message;
    const Atlas__Sealed *outcome = progress->n_outcomes ? progress->outcomes[0] : NULL;
    if (outcome)
        ((Piece *)context)->mtime_ns = outcome->mtime_ns;
    return !outcome || !outcome->code || fail(error, outcome->code, "%s", outcome->message);
}

static void copy_piece(void *item)
{
    Piece *piece = item;
    if (sites_stream(piece->spreading->manager->sites, piece->site, "Copy", piece->request, take_progress,
                     piece, &piece->error) &&
        !piece->mtime_ns)
        error_set(&piece->error, EIO, "the site's answer is malformed");
}

static bool make_labels(Store *store, void *context, GError **error)
{
    const Spreading *spreading = context;
    FOR_EACH_PIECE(spreading)
    piece->request->items[0]->to->label =
        replica_checks_label(store, &spreading->shares[piece->share], piece->tag, spreading->arena);
    return objects_unchanged(store, &spreading->whole) || fail(error, ETXTBSY, "it is being written");
}

/* A recovery puts a labelled share in the whole's place, so none is labelled until all are there. The last
 * comes first, since it gives the file its length. */
static bool copy_and_label(Spreading *spreading, GError **error)
{
    parallel_each(copy_piece, spreading->pieces, spreading->piece_count, sizeof(Piece),
                  spreading->rate > 0 ? 1 : COPIES_AT_ONCE);
    leases_flush(spreading->manager->leases, false);
    if (!catalog_read(spreading->manager->catalog, make_labels, spreading, error) ||
        !fault_pass("spread.copied", error))
        return false;
    FOR_EACH_PIECE(spreading)
    if (piece->error)
        return error_move(error, &piece->error);
    for (size_t i = spreading->piece_count; i > 0; i--) {
        Atlas__SealRequest *request = MESSAGE_NEW(spreading->arena, seal_request);
        MESSAGE_APPEND(spreading->arena, request, objects, spreading->pieces[i - 1].request->items[0]->to);
        if (!seal(spreading, spreading->pieces[i - 1].site, request, error))
            return false;
    }
    return true;
}

static bool switch_over(Change *change, void *context, GError **error)
{
    const Spreading *spreading = context;
    Store *store = change->store;
    if (!objects_unchanged(store, &spreading->whole))
        return fail(error, ETXTBSY, "it is being written");
    objects_retire_whole(store, &spreading->whole, spreading->shares->id);
    for (const ObjectInfo *share = spreading->shares; share < spreading->shares + spreading->share_count;
         share++) {
        objects_add_extent(store, share->ino, share->start,
                           &(Location){.object = share->id, .generation = share->generation}, share->size);
        store_run(store, "UPDATE object SET checksum = ?2, changed = ?3 WHERE id = ?1", INT(share->id),
                  BLOB(share->checksum), INT(share->changed_ns));
    }
    FOR_EACH_PIECE(spreading)
    if (!store_change(
            store,
            "UPDATE replica SET state = " REPLICA_LIVE
            ", mtime = ?3, verified = ?4 WHERE object = ?1 AND tag = ?2 AND state = " REPLICA_COPYING,
            INT(spreading->shares[piece->share].id), INT(piece->tag), INT(piece->mtime_ns),
            INT(clock_wall_ns())))
        return fail(error, EIO, "a site has been removed");
    change_touch_file(change, spreading->ino);
    change->durable = true;
    return fault_pass("spread.switching", error);
}

static bool spread(Spreading *spreading, GError **error)
{
    Manager *manager = spreading->manager;
    if (!catalog_read(manager->catalog, plan, spreading, error))
        return false;
    if (!spreading->share_count)
        return true;
    if (!find_checksums(spreading, error) ||
        !catalog_write(manager->catalog, record_copying, spreading, DURABLY, error))
        return false;
    bool done = copy_and_label(spreading, error) &&
                change_perform(manager, switch_over, spreading, spreading->arena, error);
    FOR_EACH_PIECE(spreading)
    {
        g_clear_error(&piece->error);
        if (!done)
            catalog_run(manager->catalog, LAZILY, NULL,
                        "UPDATE replica SET state = " REPLICA_RETIRED
                        " WHERE object = ?1 AND state = " REPLICA_COPYING,
                        INT(spreading->shares[piece->share].id));
    }
    return done;
}

bool file_split_run(Manager *manager, uint64_t ino, uint32_t beta, double rate, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    claims_take(manager->claims, CLAIM_FILE, &ino, 1);
    bool done = spread(
        &(Spreading){.manager = manager, .ino = ino, .beta = beta, .rate = rate, .arena = arena}, error);
    claims_release(manager->claims, CLAIM_FILE, ino);
    return done || fail_prefix(error, "spread it");
}

typedef struct {
    ProtobufCBinaryData path;
    Attr attr, dir;
} Target;

static bool find_file(Store *store, void *context, GError **error)
{
    Target *target = context;
    return inode_resolve(store, target->path, &target->attr, &target->dir, error);
}

bool handle_spread(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SpreadRequest *request = call->request;
    Target target = {.path = request->path};
    leases_flush(manager->leases, true);
    return (request->beta <= MAX_BETA || fail(error, EINVAL, "beta may be at most %d", MAX_BETA)) &&
           catalog_read(manager->catalog, find_file, &target, error) &&
           file_split_run(manager, target.attr.ino, request->beta, 0, error);
}
