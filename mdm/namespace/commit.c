/* A client forgets an operation once it is answered, so a batch that changes anything is on the disk before
 * its reply is sent. Holds for reading are the exception, since opening and closing a file must not wait for
 * a disk: a client takes its holds again after a restart, and is told if it has to give some up again. */
#include "mdm/namespace/commit.h"

#include "base/error.h"
#include "base/fault.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/policies.h"
#include "mdm/catalog/schema.h"
#include "mdm/catalog/session_rows.h"
#include "mdm/namespace/bulk_create.h"
#include "mdm/namespace/lost_found.h"
#include "mdm/namespace/ops.h"
#include "mdm/namespace/quotas.h"

#include <inttypes.h>

enum {
    MAX_BATCH_OPS = 65536,
    MAX_RESERVATION = 1 << 20
};

typedef struct {
    Change change;
    const Atlas__Batch *batch;
    Atlas__BatchReply *reply;
    bool changed; /* more than holds for reading */
} Commit;

/* Whether an operation may do more than a restart of the manager can undo without harm. */
static bool may_change(const Change *change, const Atlas__Op *op)
{
    switch (op->kind_case) {
    case ATLAS__OP__KIND_OPEN:
        return op->open->write;
    case ATLAS__OP__KIND_CLOSE:
        return op->close->handle &&
               hold_written_file(change->store, (HoldId){change->claim.session, op->close->handle});
    case ATLAS__OP__KIND_LOCK:
        return !op->lock->test;
    case ATLAS__OP__KIND_YIELD:
        return false;
    default:
        return true;
    }
}

/* One that the client has carried out never is, and neither is what lets a file that is open be finished. */
bool commit_needs_room(const Atlas__Op *op)
{
    switch (op->delegated ? ATLAS__OP__KIND__NOT_SET : op->kind_case) {
    case ATLAS__OP__KIND_MAKE:
    case ATLAS__OP__KIND_LINK:
    case ATLAS__OP__KIND_RENAME:
    case ATLAS__OP__KIND_SET_ATTR:
    case ATLAS__OP__KIND_SET_XATTRS:
    case ATLAS__OP__KIND_ADD_PACK:
        return true;
    case ATLAS__OP__KIND_OPEN:
        return op->open->write && !op->open->held;
    default:
        return false;
    }
}

bool commit_apply(Change *change, const Atlas__Op *op, GError **error)
{
    switch (op->kind_case) {
    case ATLAS__OP__KIND_MAKE:
        return op_make(change, op->make, error);
    case ATLAS__OP__KIND_LINK:
        return op_link(change, op->link, error);
    case ATLAS__OP__KIND_UNLINK:
        return op_unlink(change, op->unlink, error);
    case ATLAS__OP__KIND_RENAME:
        return op_rename(change, op->rename, error);
    case ATLAS__OP__KIND_SET_ATTR:
        return op_set_attr(change, op->set_attr, error);
    case ATLAS__OP__KIND_SET_XATTRS:
        return op_set_xattrs(change, op->set_xattrs, error);
    case ATLAS__OP__KIND_OPEN:
        return op_open(change, op->open, error);
    case ATLAS__OP__KIND_UPDATE:
        return op_update(change, op->update, error);
    case ATLAS__OP__KIND_CLOSE:
        return op_close(change, op->close, error);
    case ATLAS__OP__KIND_LOCK:
        return op_lock(change, op->lock, error);
    case ATLAS__OP__KIND_SUPPLY:
        return op_supply(change, op->supply, error);
    case ATLAS__OP__KIND_SPLIT:
        return op_split(change, op->split, error);
    case ATLAS__OP__KIND_GROW:
        return op_grow(change, op->grow, error);
    case ATLAS__OP__KIND_ADD_PACK:
        return op_add_pack(change, op->add_pack, error);
    case ATLAS__OP__KIND_YIELD:
        leases_yield(change->manager->leases, change->claim.session);
        return true;
    case ATLAS__OP__KIND_REPORT:
        lost_found_report(change, "%s", op->report->text);
        return true;
    default:
        return fail(error, ENOSYS, "the operation is unknown to atlasfs " ATLAS_VERSION);
    }
}

/* Nobody is waiting to hear that a delegated operation failed, so the admin is told. */
static void report_dropped(Change *change, const Atlas__Op *op, const GError *error)
{
    const char *what = "a change to";
    uint64_t ino = 0;
    const char *name = NULL;
    switch (op->kind_case) {
    case ATLAS__OP__KIND_OPEN:
        return;
    case ATLAS__OP__KIND_UNLINK:
        what = "the removal of";
        ino = op->unlink->dir;
        name = bytes_text(op->unlink->name);
        break;
    case ATLAS__OP__KIND_RENAME:
        what = "the renaming of";
        ino = op->rename->dir;
        name = bytes_text(op->rename->name);
        break;
    case ATLAS__OP__KIND_SET_ATTR:
        ino = op->set_attr->ino;
        break;
    default:
        ino = change->result->ino;
        break;
    }
    g_autofree char *path = inode_path(change->store, ino);
    g_autofree char *full = g_build_filename(path, name, NULL);
    lost_found_report(change, "%s %s came too late and was dropped: %s", what, full, error->message);
}

static void grant_offers(Change *change)
{
    for (unsigned i = 0; i < change->offers->len; i++) {
        uint64_t dir = g_array_index(change->offers, uint64_t, i);
        bool delegated = change->claim.delegated;
        if ((!delegated && (store_is_full(change->store) || quotas_cover(change, dir))) ||
            !leases_grant_exclusive(change->manager->leases, change->claim.session, dir, delegated) ||
            delegated)
            continue;
        Atlas__ExclusiveLease *lease = MESSAGE_NEW(change->arena, exclusive_lease);
        Policy policy = policies_load(change->store, dir, change->arena);
        lease->dir = dir;
        lease->sites = policies_sites(change->store, &policy, &lease->n_sites, change->arena);
        MESSAGE_APPEND(change->arena, change->result, leases, lease);
    }
}

/* Fails only if the whole batch has to wait. With a `creation`, its rows have been written. */
static bool run_op(Commit *commit, Store *store, const Atlas__Op *op, const Creation *creation,
                   GError **error)
{
    Change *change = &commit->change;
    g_autoptr(GError) failure = NULL;
    change_start(change, store, op->time_ns, op->delegated);
    bool changes = commit->changed || may_change(change, op);
    bool marked = !op->delegated && !creation;
    if (marked)
        store_mark(store);
    if (creation)
        bulk_create_announce(change, creation);
    /* What has been written or acknowledged is never refused. */
    bool done_already = op->delegated || op->kind_case == ATLAS__OP__KIND_UPDATE;
    bool succeeded =
        creation || ((!store_is_full(store) || !commit_needs_room(op) || catalog_fail_full(&failure)) &&
                     commit_apply(change, op, &failure) && (done_already || quotas_check(change, &failure)));
    if (!change_claim(change, succeeded)) {
        g_clear_error(&failure);
        succeeded = fail(&failure, EINPROGRESS, "another client's lease is being recalled");
    }
    if (marked)
        store_unmark(store, succeeded);
    if (error_is(failure, EINPROGRESS) && (op->delegated || !commit->batch->no_wait))
        return error_move(error, &failure);

    Atlas__Result *result = change->result;
    if (succeeded) {
        result->yield = change->claim.moves_placement;
        if (!result->yield)
            grant_offers(change);
    } else {
        if (op->delegated)
            report_dropped(change, op, failure);
        uint64_t ino = result->ino;
        atlas__result__init(result);
        result->ino = ino;
        result->code = error_code(failure);
        result->message = message_error_text(change->arena, failure);
    }
    commit->changed |= changes && (op->delegated || !result->code);
    result->seq = op->seq;
    if (!op->delegated || result->code)
        MESSAGE_APPEND(change->arena, commit->reply, results, result);
    return true;
}

/* Returns the highest sequence number committed. If the batch ends there, it is one whose reply was lost,
 * and the stored reply is given again. */
static uint64_t load_session(Commit *commit, Store *store)
{
    const Atlas__Batch *batch = commit->batch;
    uint64_t last = batch->n_ops ? batch->ops[batch->n_ops - 1]->seq : 0;
    ProtobufCBinaryData saved = {0};
    uint64_t committed = session_load_batch(store, batch->session, last, &saved, commit->change.arena);
    if (committed && committed == last) {
        const Atlas__BatchReply *reply = message_unpack(commit->change.arena, &atlas__batch_reply__descriptor,
                                                        saved.data, saved.len, NULL);
        if (reply)
            *commit->reply = *reply;
    }
    return committed;
}

/* Sequence numbers have gaps of their own, so only the client knows which ones were answered. */
static void check_session(Commit *commit, Store *store, uint64_t committed)
{
    const Atlas__Batch *batch = commit->batch;
    commit->reply->lost_holds = committed < batch->answered_seq;
    if (committed >= batch->changed_seq || store_failed(store))
        return;
    lost_found_report(
        &commit->change,
        "the catalog lacks changes that this client had been told were made, as after a restore "
        "(its operations %" PRIu64 " to %" PRIu64 "): check what it changed last, and /lost+found",
        committed + 1, batch->changed_seq);
    commit->changed = true;
    commit->reply->lost_changes = true;
}

static bool run_batch(Store *store, void *context, GError **error)
{
    Commit *commit = context;
    const Atlas__Batch *batch = commit->batch;
    atlas__batch_reply__init(commit->reply);
    uint64_t before = batch->session ? load_session(commit, store) : 0;
    uint64_t committed = before;
    commit->change.store = store;
    commit->changed = false;
    store_use_reserve(store);
    for (size_t first = 0; first < batch->n_ops;) {
        BulkCreate run = store_is_full(store) ? (BulkCreate){1, NULL}
                                              : bulk_create_write(&commit->change, batch, first, committed);
        for (size_t i = 0; i < run.count; i++) {
            const Atlas__Op *op = batch->ops[first + i];
            bool done = (op->seq && op->seq <= committed) || (run.bulk && !run.bulk[i]);
            if (!done && !run_op(commit, store, op, run.bulk ? run.bulk[i] : NULL, error))
                return false;
            committed = MAX(committed, op->seq);
        }
        first += run.count;
    }
    commit->reply->committed_seq = committed;
    if (batch->session && committed > before)
        check_session(commit, store, before);
    /* The reply also answers for what an earlier call committed, which may still be waiting for its sync. */
    bool repeats = before && (!batch->n_ops || batch->ops[0]->seq <= before);
    if (!fault_omits("commit.sync")) {
        commit->reply->changed |= commit->changed;
        commit->change.durable |= commit->changed || repeats;
    }
    if (batch->session && committed > before)
        session_save_batch(store, batch->session, committed,
                           message_bytes(commit->change.arena, commit->reply));
    return committed == before || fault_pass("commit.applied", error);
}

bool handle_commit(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Commit commit = {.batch = call->request, .reply = call->reply};
    if (commit.batch->n_ops > MAX_BATCH_OPS)
        return fail(error, EINVAL, "a batch may hold at most %d operations", MAX_BATCH_OPS);
    change_init(&commit.change, manager, commit.batch->session, call->peer.name, call->arena);
    commit.change.position = link_table_hear_client(call, commit.batch->links, commit.batch->n_links);
    commit.change.durable = commit.batch->durable;
    bool ok = change_run(&commit.change, run_batch, &commit, error);
    change_clear(&commit.change);
    return ok && (!commit.batch->n_ops || fault_pass("commit.done", error));
}

static bool reserve(Store *store, void *context, GError **error)
{
    const RpcCall *call = context;
    Atlas__Reservation *reservation = call->reply;
    uint64_t session = ((const Atlas__ReserveRequest *)call->request)->session;
    store_use_reserve(store);
    reservation->first = schema_take_ids(store, reservation->count);
    if (session)
        session_add_reservation(store, session, reservation->first, reservation->count);
    return reservation->first + reservation->count <= FIRST_STATION_ID ||
           fail(error, ENOSPC, "all %" PRIu64 " inode and object numbers have been used", FIRST_STATION_ID);
}

bool handle_reserve(RpcCall *call, GError **error)
{
    Manager *manager = call->context;
    Atlas__Reservation *reservation = call->reply;
    reservation->count = ((const Atlas__ReserveRequest *)call->request)->count;
    if (!reservation->count || reservation->count > MAX_RESERVATION)
        return fail(error, EINVAL, "reserve from 1 to %d numbers at a time", MAX_RESERVATION);
    return catalog_write(manager->catalog, reserve, call, DURABLY, error);
}
