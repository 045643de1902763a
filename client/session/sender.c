/* The sender is the two threads that empty the batcher's queue. One uploads the bytes of small files to
 * their sites, and the other commits operations to the manager.
 *
 * An operation is never committed before the upload of its bytes has ended. A batch is therefore the head
 * of the queue, up to the first operation that still awaits its upload. Several uploads run at once and do
 * not wait for commits, which keeps the connections to the sites busy. */
#include "client/session/batcher_queue.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/parallel.h"
#include "base/process.h"
#include "client/session/cache.h"
#include "client/session/failures.h"
#include "client/session/small_file_upload.h"

#define RESEND_US (50 * MILLISECOND_US)
#define REFUSED_RESEND_US SECOND_US
#define GATHERING_US (20 * MILLISECOND_US)
#define UPLOAD_BYTES MIB

enum {
    MAX_BATCH_OPS = 32768,
    MAX_UPLOADS = 12,
    MAX_UNSYNCED_CLOSES = 16384
};

/* What the manager has answered, by which it notices that its catalog has lost something. */
typedef struct {
    uint64_t answered_seq, changed_seq;
    GArray *closed; /* handles that have been given up since the manager last synced for this session */
} Acknowledged;

typedef struct {
    Batcher *batcher;
    GPtrArray *queued;
} Upload;

/* Whether `first` is waited for, or has reached `age_us`. If not, sets `*due_us` to when it will. */
static bool is_due(const Batcher *batcher, const Queued *first, int64_t age_us, int64_t *due_us)
{
    assert_locked(&batcher->lock);
    *due_us = first ? first->queued_us + age_us : INT64_MAX;
    return first && (first->record.seq <= batcher->urgent_seq || clock_now_us() >= *due_us);
}

static bool is_upload_due(Batcher *batcher, int64_t *due_us)
{
    /* A full queue stays full until it is answered, and must not send each new file by itself meanwhile. */
    int64_t age_us = batcher->session->options.batch_us;
    return is_due(batcher, batcher->uploads < MAX_UPLOADS ? g_queue_peek_head(&batcher->small_files) : NULL,
                  batcher_is_full(batcher) ? MIN(age_us, GATHERING_US) : age_us, due_us);
}

static void upload_files(void *item)
{
    g_autofree Upload *upload = item;
    g_autoptr(GPtrArray) taken = upload->queued;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(SmallFile));
    Batcher *batcher = upload->batcher;
    for (unsigned i = 0; i < taken->len; i++) {
        const Record *record = &((Queued *)taken->pdata[i])->record;
        g_array_append_vals(files, &(SmallFile){record, record_unpack(record, arena, NULL)->update}, 1);
    }
    small_file_upload_send(batcher->session, files);
    LOCK(batcher);
    for (unsigned i = 0; i < taken->len; i++) {
        Queued *queued = taken->pdata[i];
        const Atlas__Placed *placed = g_array_index(files, SmallFile, i).update->placed;
        queued->site = placed->site;
        queued->tag = placed->tag;
        queued->awaits_upload = false;
    }
    batcher->uploads--;
    g_cond_signal(&batcher->to_upload);
    g_cond_signal(&batcher->to_commit);
}

static void *run_uploads(void *context)
{
    for (Batcher *batcher = context;;) {
        LOCK(batcher);
        for (int64_t due_us = 0; !is_upload_due(batcher, &due_us);)
            g_cond_wait_until(&batcher->to_upload, &batcher->lock, due_us);
        GPtrArray *taken = g_ptr_array_new();
        for (uint64_t bytes = 0; batcher->small_files.length && bytes < UPLOAD_BYTES;) {
            Queued *queued = g_queue_pop_head(&batcher->small_files);
            bytes += queued_size(queued);
            g_ptr_array_add(taken, queued);
        }
        batcher->uploads++;
        parallel_start(upload_files, g_memdup2(&(Upload){batcher, taken}, sizeof(Upload)));
    }
    return NULL;
}

/* Puts the next batch in `batch`. Returns false if it is cut short by a file that has not arrived. */
static bool gather(const Batcher *batcher, GPtrArray *batch)
{
    assert_locked(&batcher->lock);
    unsigned count = 0;
    uint64_t bytes = 0;
    g_ptr_array_set_size(batch, 0);
    for (GList *item = batcher->queue.head; item && batch->len < MAX_BATCH_OPS && bytes < MAX_BATCH_BYTES;
         item = item->next) {
        Queued *queued = item->data;
        count += queued->counts;
        if (count > batcher->session->options.batch_size)
            break;
        if (queued->awaits_upload)
            return false;
        bytes += queued_size(queued);
        g_ptr_array_add(batch, queued);
    }
    return true;
}

/* Waits for a batch to be due, and marks its operations as sent, so that they stay as they are. */
static GPtrArray *take_batch(Batcher *batcher)
{
    LOCK(batcher);
    GPtrArray *batch = g_ptr_array_new();
    for (int64_t due_us = 0;; g_cond_wait_until(&batcher->to_commit, &batcher->lock, due_us)) {
        bool whole = gather(batcher, batch);
        if (is_due(batcher, batch->len ? batch->pdata[0] : NULL, batcher->session->options.batch_us,
                   &due_us) ||
            (whole && batcher_is_full(batcher)))
            break;
    }
    for (unsigned i = 0; i < batch->len; i++)
        ((Queued *)batch->pdata[i])->sent = true;
    return batch;
}

static void set_send_error(Batcher *batcher, const GError *error)
{
    LOCK(batcher);
    if (error && !batcher->send_error && !error_is(error, EHOSTUNREACH))
        g_warning("%s; changes are kept and sent again, and 'atlasctl doctor' looks for the cause",
                  error->message);
    g_clear_error(&batcher->send_error);
    batcher->send_error = error ? g_error_copy(error) : NULL;
}

/* Fails only if the manager refuses the batch as a whole. */
static const Atlas__BatchReply *commit(Batcher *batcher, const Atlas__Batch *batch, Arena *arena,
                                       GError **error)
{
    for (;; g_usleep(RESEND_US)) {
        g_autoptr(GError) cause = NULL;
        const Atlas__BatchReply *reply =
            rpc_call(batcher->session->manager, "Commit", batch, RPC_NO_TIMEOUT, arena, &cause);
        set_send_error(batcher, cause);
        if (reply || (!rpc_unanswered(cause) && !error_move(error, &cause)))
            return reply;
    }
}

/* Gives the cache each result, in order, and returns them beside their operations. */
static const Atlas__Result **apply_results(Batcher *batcher, const Atlas__Batch *batch,
                                           const Atlas__BatchReply *reply, Arena *arena)
{
    const Atlas__Result **results =
        (const Atlas__Result **)arena_alloc(arena, batch->n_ops * sizeof(Atlas__Result *));
    for (size_t i = 0, next = 0; reply && i < batch->n_ops && next < reply->n_results; i++) {
        const Atlas__Op *op = batch->ops[i];
        if (reply->results[next]->seq != op->seq)
            continue;
        results[i] = reply->results[next++];
        if (!op->delegated) {
            cache_apply(batcher->session->cache, batcher, op, results[i]);
        } else if (op->kind_case != ATLAS__OP__KIND_OPEN) {
            failures_note_op(batcher->session->failures, op);
            cache_forget(batcher->session->cache);
        }
    }
    return results;
}

static void finish_batch(Batcher *batcher, GPtrArray *batch, const Atlas__Result **results,
                         const GError *refusal)
{
    LOCK(batcher);
    for (unsigned i = 0; i < batch->len; i++) {
        Queued *queued = batch->pdata[i];
        Waiter *waiter = queued->waiter;
        if (waiter) {
            waiter->done = true;
            if (results[i])
                waiter->result = message_pack(results[i]);
            else
                waiter->error = refusal ? g_error_copy(refusal)
                                        : g_error_new(ATLAS_ERROR, EIO, "the manager sent no result");
        }
        /* What has been acknowledged is never given up. */
        if (!refusal || queued->awaited)
            batcher_dequeue(batcher, queued);
    }
    if (batcher->journal)
        journal_trim(batcher->journal, batcher_first_seq(batcher));
    batcher->progress_us = clock_now_us();
    g_cond_broadcast(&batcher->progress);
}

static void note_reply(Batcher *batcher, Acknowledged *acked, const Atlas__Batch *batch,
                       const Atlas__BatchReply *reply)
{
    if (reply->lost_changes) {
        g_warning("the manager's catalog lacks changes that it had acknowledged: see 'atlasctl status'");
        failures_note(batcher->session->failures, 0, EIO);
        cache_forget(batcher->session->cache);
    }
    for (unsigned i = 0; reply->lost_holds && i < acked->closed->len; i++) {
        Atlas__Close close = MESSAGE(close, .handle = g_array_index(acked->closed, uint64_t, i));
        batcher_post(batcher, &OP(CLOSE, close, &close));
    }
    bool synced = reply->changed || batch->durable;
    if (synced || reply->lost_holds)
        g_array_set_size(acked->closed, 0);
    for (size_t i = 0; !synced && i < batch->n_ops; i++)
        if (batch->ops[i]->kind_case == ATLAS__OP__KIND_CLOSE)
            g_array_append_val(acked->closed, batch->ops[i]->close->handle);
    acked->answered_seq = reply->committed_seq;
    if (reply->changed)
        acked->changed_seq = reply->committed_seq;
}

static bool send_batch(Batcher *batcher, Acknowledged *acked, GPtrArray *taken)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Batch *batch = MESSAGE_NEW(arena, batch);
    batch->session = batcher->session->id;
    batch->no_wait = true;
    batch->links = site_table_links(batcher->session->site_table, &batch->n_links, arena);
    batch->answered_seq = acked->answered_seq;
    batch->changed_seq = acked->changed_seq;
    batch->durable = acked->closed->len >= MAX_UNSYNCED_CLOSES;
    for (unsigned i = 0; i < taken->len; i++) {
        const Queued *queued = taken->pdata[i];
        Atlas__Op *op = record_unpack(&queued->record, arena, NULL);
        MESSAGE_APPEND(arena, batch, ops, op);
        batch->durable |= queued->durable;
        if (queued->record.body) {
            op->update->placed->site = queued->site;
            op->update->placed->tag = queued->tag;
        }
    }
    g_autoptr(GError) refusal = NULL;
    const Atlas__BatchReply *reply =
        fault_pass("batch.sending", &refusal) ? commit(batcher, batch, arena, &refusal) : NULL;
    if (reply)
        note_reply(batcher, acked, batch, reply);
    if (reply && !fault_pass("batch.answered", &refusal))
        reply = NULL;
    if (refusal)
        cache_forget(batcher->session->cache);
    finish_batch(batcher, taken, apply_results(batcher, batch, reply, arena), refusal);
    return reply;
}

static void *run_commits(void *context)
{
    Uplink *uplink = ((Batcher *)context)->session->uplink;
    for (Acknowledged acked = {.closed = g_array_new(FALSE, FALSE, sizeof(uint64_t))};;) {
        g_autoptr(GPtrArray) batch = take_batch(context);
        if (!send_batch(context, &acked, batch))
            g_usleep(uplink && uplink_is_cut_off(uplink) ? RESEND_US : REFUSED_RESEND_US);
    }
    return NULL;
}

void sender_start(Batcher *batcher)
{
    process_start_thread("uploader", run_uploads, batcher);
    process_start_thread("committer", run_commits, batcher);
}
