#include "mdm/replication/file_split.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "mdm/catalog/policies.h"
#include "mdm/integrity/replica_check.h"
#include "mdm/replication/rewrite.h"
#include "mdm/sites/offers.h"
#include "mdm/sites/site_choice.h"
#include "mdm/sites/sites.h"

enum {
    COPIES_AT_ONCE = 8
};

typedef struct Split Split;

/* One replica of one share. */
typedef struct {
    const Split *split;
    size_t share;
    uint32_t site;
    PendingReplica *replica;
    Atlas__StoredObject *stored;
    Atlas__CopyRequest *request;
    GError *error;
} Piece;

struct Split {
    Rewrite rewrite;
    uint64_t ino;
    uint32_t beta;
    double rate;
    ObjectInfo whole;
    Source source;
    ObjectInfo *shares;
    size_t share_count;
    Piece *pieces;
    size_t piece_count;
};

static bool add_share(Store *store, Split *split, const Atlas__Share *planned, uint64_t start, GError **error)
{
    Arena *arena = split->rewrite.arena;
    ObjectInfo share = split->whole;
    share.start = start;
    share.size = planned->planned_bytes;
    /* Later than the whole, so that a recovery which finds both prefers these. */
    share.changed_ns++;
    uint32_t sites[POLICY_MAX_REPLICAS + 1] = {planned->site};
    for (size_t i = 0; i < MIN(share.live_count, POLICY_MAX_REPLICAS); i++) {
        SiteChoice choice = {.ino = share.ino, .size = share.size, .avoid = sites, .avoid_count = i};
        if (i && !(sites[i] = site_choice_best(split->rewrite.manager, store, &choice, arena, error)))
            return false;
        Piece piece = {.split = split, .share = split->share_count, .site = sites[i]};
        ARENA_APPEND(arena, split->pieces, split->piece_count, piece);
    }
    ARENA_APPEND(arena, split->shares, split->share_count, share);
    return true;
}

static bool plan(Store *store, void *context, GError **error)
{
    Split *split = context;
    Manager *manager = split->rewrite.manager;
    Arena *arena = split->rewrite.arena;
    ObjectInfo *whole = &split->whole;
    Location location = objects_locate(store, split->ino);
    Policy policy = policies_of_file(store, split->ino, arena);
    Atlas__JobSpec spec =
        MESSAGE(job_spec, .app = (char *)"",
                .beta = split->beta ? split->beta : (uint32_t)policy_number(&policy, POLICY_SPREAD));
    if (!objects_load(store, location.object, whole, arena) || location.irregular || whole->pack ||
        whole->home_site || spec.beta < 2 ||
        (split->beta ? whole->size < spec.beta : !policy_splits_file(whole->size, false, spec.beta)))
        return true;
    if (whole->being_written)
        return fail(error, ETXTBSY, "it is open for writing");
    for (size_t i = 0; i < whole->live_count; i++)
        if (!split->source.replica || sites_serves(manager->sites, whole->live[i].site))
            split->source = (Source){.object = whole, .replica = &whole->live[i], .ready = true};
    spec.bytes = whole->size;
    Offers offers = offers_collect_from(
        manager, store, (Demand){policy.values[POLICY_SITES], "", false, true},
        (Position){.site = split->source.replica ? split->source.replica->site : 0}, arena);
    /* Among the backlogs is this file's own. */
    for (size_t i = 0; i < offers.count; i++)
        offers.offers[i].backlog_bytes = 0;
    Atlas__Job *job = MESSAGE_NEW(arena, job);
    if (!objects_check_live(whole, error) || !offers_divide(&offers, &spec, job, arena, error))
        return false;
    for (uint64_t i = 0, start = 0; i < job->n_shares; start += job->shares[i++]->planned_bytes)
        if (job->shares[i]->planned_bytes && !add_share(store, split, job->shares[i], start, error))
            return false;
    split->rewrite.sources = &split->source;
    split->rewrite.source_count = split->share_count > 0;
    return true;
}

static const Atlas__SealReply *seal(const Split *split, uint32_t site, const Atlas__SealRequest *request,
                                    GError **error)
{
    const Atlas__SealReply *reply = sites_call(split->rewrite.manager->sites, site, "Seal", request,
                                               RPC_NO_TIMEOUT, split->rewrite.arena, error);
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
static bool find_checksums(Split *split, GError **error)
{
    Arena *arena = split->rewrite.arena;
    Atlas__SealRequest *request = MESSAGE_NEW(arena, seal_request);
    request->mode = ATLAS__SEAL_REQUEST__MODE__RANGE;
    for (size_t i = 0; i < split->share_count; i++) {
        Atlas__StoredObject *range = MESSAGE_NEW(arena, stored_object);
        range->path = split->source.replica->path;
        range->offset = split->shares[i].start;
        range->size = split->shares[i].size;
        MESSAGE_APPEND(arena, request, objects, range);
    }
    const Atlas__SealReply *reply = seal(split, split->source.replica->site, request, error);
    if (!reply)
        return false;
    for (size_t i = 0; i < split->share_count; i++)
        split->shares[i].checksum = reply->objects[i]->checksum;
    g_autoptr(GArray) checks = replica_checks_new();
    replica_checks_add(checks, &split->whole, split->source.replica, CHECK_VERIFY);
    replica_checks_run(split->rewrite.manager, checks, 0);
    ReplicaCheck *check = (ReplicaCheck *)checks->data;
    return !check->error || error_move(error, &check->error);
}

static void make_request(const Split *split, Piece *piece)
{
    Arena *arena = split->rewrite.arena;
    const ObjectInfo *share = &split->shares[piece->share];
    const Atlas__SiteStatus *from =
        sites_get(split->rewrite.manager->sites, split->source.replica->site, arena);
    Atlas__CopyItem *item = MESSAGE_NEW(arena, copy_item);
    item->from_path = split->source.replica->path;
    item->from_offset = share->start;
    item->from_size = split->whole.size;
    item->checksum = share->checksum;
    item->to = piece->stored = MESSAGE_NEW(arena, stored_object);
    item->to->path = piece->replica->path;
    item->to->size = share->size;
    piece->request = MESSAGE_NEW(arena, copy_request);
    piece->request->from_site = from->name;
    piece->request->from_address = from->report->http_address;
    piece->request->rate = split->rate;
    MESSAGE_APPEND(arena, piece->request, items, item);
}

static bool record_pieces(Split *split, GError **error)
{
    uint64_t first = rewrite_take_ids(&split->rewrite, split->share_count, error);
    PendingReplica *replicas = arena_alloc(split->rewrite.arena, split->piece_count * sizeof(PendingReplica));
    for (size_t i = 0; i < split->piece_count; i++) {
        Piece *piece = &split->pieces[i];
        split->shares[piece->share].id = first + piece->share;
        piece->replica = &replicas[i];
        piece->replica->row =
            (NewReplica){.id = {first + piece->share, replica_new_tag()}, .site = piece->site};
    }
    return first && rewrite_record(&split->rewrite, replicas, split->piece_count, error);
}

static bool take_progress(const void *message, void *context, GError **error)
{
    const Atlas__CopyProgress *progress = message;
    const Atlas__Sealed *outcome = progress->n_outcomes ? progress->outcomes[0] : NULL;
    if (outcome)
        ((Piece *)context)->replica->mtime_ns = outcome->mtime_ns;
    return !outcome || !outcome->code || fail(error, outcome->code, "%s", outcome->message);
}

static void copy_piece(void *item)
{
    Piece *piece = item;
    if (sites_stream(piece->split->rewrite.manager->sites, piece->site, "Copy", piece->request, take_progress,
                     piece, &piece->error) &&
        !piece->replica->mtime_ns)
        error_set(&piece->error, EIO, "the site's answer is malformed");
}

static bool make_labels(Store *store, void *context, GError **error)
{
    const Split *split = context;
    for (const Piece *piece = split->pieces; piece < split->pieces + split->piece_count; piece++)
        piece->stored->label = replica_checks_label(store, &split->shares[piece->share],
                                                    piece->replica->row.id.tag, split->rewrite.arena);
    return objects_unchanged(store, &split->whole) || fail(error, ETXTBSY, "it is being written");
}

/* A recovery puts a labelled share in the whole's place. So none is labelled until all are there and the
 * whole is known to be unchanged. The last comes first, since it gives the file its length. */
static bool label_pieces(Split *split, GError **error)
{
    Manager *manager = split->rewrite.manager;
    leases_flush(manager->leases, false);
    if (!catalog_read(manager->catalog, make_labels, split, error) || !fault_pass("spread.copied", error))
        return false;
    for (size_t i = 0; i < split->piece_count; i++)
        if (split->pieces[i].error)
            return error_move(error, &split->pieces[i].error);
    for (size_t i = split->piece_count; i-- > 0;) {
        Atlas__SealRequest *request = MESSAGE_NEW(split->rewrite.arena, seal_request);
        MESSAGE_APPEND(split->rewrite.arena, request, objects, split->pieces[i].stored);
        if (!seal(split, split->pieces[i].site, request, error))
            return false;
    }
    return true;
}

static bool fill(void *context, GError **error)
{
    Split *split = context;
    if (!find_checksums(split, error) || !record_pieces(split, error))
        return false;
    for (size_t i = 0; i < split->piece_count; i++)
        make_request(split, &split->pieces[i]);
    parallel_each(copy_piece, split->pieces, split->piece_count, sizeof(Piece),
                  split->rate > 0 ? 1 : COPIES_AT_ONCE);
    bool ok = label_pieces(split, error);
    for (size_t i = 0; i < split->piece_count; i++)
        g_clear_error(&split->pieces[i].error);
    return ok;
}

static bool switch_to_shares(Change *change, void *context, size_t index G_GNUC_UNUSED,
                             Attr *file G_GNUC_UNUSED, GError **error)
{
    Split *split = context;
    Store *store = change->store;
    Attr attr = {0};
    if (inode_load(store, split->ino, &attr, NULL) && attr.home)
        return fail(error, EBUSY, "its directory has become a home");
    objects_retire_whole(store, &split->whole, split->shares->id);
    for (const ObjectInfo *share = split->shares; share < split->shares + split->share_count; share++) {
        objects_add_extent(store, share->ino, share->start,
                           &(Location){.object = share->id, .generation = share->generation}, share->size);
        objects_set_sealed(store, share->id, share->checksum, share->changed_ns);
    }
    for (size_t i = 0; i < split->piece_count; i++)
        if (!rewrite_activate(&split->rewrite, store, split->pieces[i].replica, error))
            return false;
    change_touch_file(change, split->ino);
    return true;
}

static const RewriteOps split_ops = {
    .plan = plan,
    .fill = fill,
    .switch_source = switch_to_shares,
    .rule = SOURCE_OBJECT_UNCHANGED,
    .faults = {.recording = "spread.recording", .switching = "spread.switching"},
};

bool file_split_run(Manager *manager, uint64_t ino, uint32_t beta, double rate, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Split split = {
        .rewrite = {manager, arena, &split_ops, .context = &split}, .ino = ino, .beta = beta, .rate = rate};
    claims_take(manager->claims, CLAIM_FILE, &ino, 1);
    bool done = rewrite_run_single(&split.rewrite, error);
    claims_release(manager->claims, CLAIM_FILE, ino);
    return done || fail_prefix(error, "spread it");
}

bool handle_spread(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    const Atlas__SpreadRequest *request = call->request;
    leases_flush(manager->leases, true);
    if (request->beta > MAX_BETA)
        return fail(error, EINVAL, "beta may be at most %d", MAX_BETA);
    Attr file = {0};
    Store *store = catalog_begin_read(manager->catalog);
    bool found = inode_resolve(store, request->path, &file, &(Attr){0}, error);
    return catalog_end_read(manager->catalog, store, error) && found &&
           file_split_run(manager, file.ino, request->beta, 0, error);
}
