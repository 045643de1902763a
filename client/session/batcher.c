#include "client/session/batcher_queue.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/text.h"

/* The queue is in memory, and these bound the journal too. */
#define MAX_QUEUED_BYTES (64 * MIB)
#define QUEUED_OVERHEAD_BYTES 256

/* The last batch of a mount that crashed may still be on its way, with more operations than its journal has.
 * Were their numbers used again, the manager would skip the new ones as committed. */
#define UNJOURNALLED_SEQS ((uint64_t)1 << 24)

#define FIRST_BACKOFF_US MILLISECOND_US
#define LAST_BACKOFF_US (25 * MILLISECOND_US)

enum {
    MAX_CANCEL_DISTANCE = 256
};

uint64_t queued_size(const Queued *queued)
{
    const Record *record = &queued->record;
    return QUEUED_OVERHEAD_BYTES + g_bytes_get_size(record->op) +
           (record->body ? g_bytes_get_size(record->body) : 0);
}

uint64_t batcher_first_seq(Batcher *batcher)
{
    assert_locked(&batcher->lock);
    return batcher->queue.head ? ((Queued *)batcher->queue.head->data)->record.seq : UINT64_MAX;
}

bool batcher_is_full(const Batcher *batcher)
{
    return batcher->count >= batcher->session->options.batch_size ||
           batcher->account.used >= MAX_BATCH_BYTES / 2;
}

static void wake_sender(Batcher *batcher)
{
    g_cond_signal(&batcher->to_commit);
    if (batcher->small_files.length)
        g_cond_signal(&batcher->to_upload);
}

static Queued *enqueue(Batcher *batcher, Record record, bool counts)
{
    assert_locked(&batcher->lock);
    g_assert(!batcher->queue.tail || ((Queued *)batcher->queue.tail->data)->record.seq < record.seq);
    Queued *queued = g_new(Queued, 1);
    *queued = (Queued){.record = record,
                       .link.data = queued,
                       .queued_us = clock_now_us(),
                       .counts = counts,
                       .awaits_upload = record.body};
    bool was_full = batcher_is_full(batcher);
    g_queue_push_tail_link(&batcher->queue, &queued->link);
    if (record.body)
        g_queue_push_tail(&batcher->small_files, queued);
    batcher->count += counts;
    budget_charge(&batcher->account, queued_size(queued));
    if (batcher->queue.length == 1 || (record.body && batcher->small_files.length == 1) ||
        was_full != batcher_is_full(batcher))
        wake_sender(batcher);
    return queued;
}

void batcher_dequeue(Batcher *batcher, Queued *queued)
{
    assert_locked(&batcher->lock);
    g_assert(!queued->awaits_upload);
    g_queue_unlink(&batcher->queue, &queued->link);
    batcher->count -= queued->counts;
    budget_release(&batcher->account, queued_size(queued));
    record_clear(&queued->record);
    g_free(queued);
}

static Record make_record(Batcher *batcher, Atlas__Op *op, bool delegated)
{
    assert_locked(&batcher->lock);
    op->seq = ++batcher->last_seq;
    op->delegated = delegated;
    return (Record){.seq = op->seq, .op = message_pack(op)};
}

static void hurry(Batcher *batcher, uint64_t seq)
{
    assert_locked(&batcher->lock);
    if (seq > batcher->urgent_seq) {
        batcher->urgent_seq = seq;
        wake_sender(batcher);
    }
}

static uint64_t post(Batcher *batcher, Atlas__Op *op)
{
    return enqueue(batcher, make_record(batcher, op, true), false)->record.seq;
}

uint64_t batcher_post(Batcher *batcher, Atlas__Op *op)
{
    LOCK(batcher);
    return post(batcher, op);
}

void batcher_report(Batcher *batcher, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *raw = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *text = text_printable(raw);
    Atlas__Report report = MESSAGE(report, .text = text);
    g_warning("%s", text);
    LOCK(batcher);
    batcher->last_report_seq = post(batcher, &OP(REPORT, report, &report));
    hurry(batcher, batcher->last_report_seq);
}

bool batcher_cancel(Batcher *batcher, uint64_t seq)
{
    LOCK(batcher);
    GList *item = batcher->queue.tail;
    for (int distance = 0; item && distance < MAX_CANCEL_DISTANCE; distance++, item = item->prev) {
        Queued *queued = item->data;
        if (queued->sent || queued->record.seq < seq)
            break;
        if (queued->record.seq == seq) {
            batcher_dequeue(batcher, queued);
            if (batcher->urgent_seq >= seq)
                g_cond_broadcast(&batcher->progress);
            return true;
        }
    }
    return false;
}

uint64_t batcher_delegate(Batcher *batcher, Atlas__Op *op, GBytes *body, GBytes *sites)
{
    LOCK(batcher);
    g_assert(batcher->journal && (!body || op->kind_case == ATLAS__OP__KIND_UPDATE));
    Record record = make_record(batcher, op, true);
    if (body) {
        record.body = g_bytes_ref(body);
        record.sites = g_bytes_ref(sites);
    }
    if (!fault_pass("journal.append", NULL) || !journal_append(batcher->journal, &record, NULL)) {
        journal_trim(batcher->journal, batcher_first_seq(batcher));
        record_clear(&record);
        return 0;
    }
    /* A file's size and times travel with its creation, as one change. */
    enqueue(batcher, record,
            op->kind_case != ATLAS__OP__KIND_UPDATE && op->kind_case != ATLAS__OP__KIND_SET_ATTR);
    return batcher->last_delegated_seq = record.seq;
}

/* Waits for a batch to be answered. Fails if none has been for `patience_us`, or the last was refused. */
static bool await_progress(Batcher *batcher, int64_t since_us, int64_t patience_us, GError **error)
{
    assert_locked(&batcher->lock);
    int64_t deadline_us = MAX(since_us, batcher->progress_us) + patience_us;
    bool refused =
        batcher->send_error && !rpc_unanswered(batcher->send_error) && batcher->progress_us > since_us;
    if (!refused && clock_now_us() < deadline_us) {
        g_cond_wait_until(&batcher->progress, &batcher->lock, deadline_us);
        return true;
    }
    if (batcher->send_error)
        return fail(error, refused ? error_code(batcher->send_error) : ETIMEDOUT, "%s",
                    batcher->send_error->message);
    return fail(error, ETIMEDOUT, "the manager at %s did not answer in time",
                batcher->session->credentials->manager);
}

static bool await_seq(Batcher *batcher, uint64_t seq, int64_t patience_us, GError **error)
{
    if (batcher_first_seq(batcher) > seq)
        return true;
    hurry(batcher, seq);
    for (int64_t since_us = clock_now_us(); batcher_first_seq(batcher) <= seq;)
        if (!await_progress(batcher, since_us, patience_us, error))
            return false;
    return true;
}

bool batcher_throttle(Batcher *batcher)
{
    LOCK(batcher);
    while (!budget_has_room(&batcher->account, 1))
        if (!await_seq(batcher, batcher_first_seq(batcher), batcher->session->options.manager_timeout_us,
                       NULL))
            return false;
    return true;
}

uint64_t batcher_last_seq(Batcher *batcher)
{
    LOCK(batcher);
    return batcher->last_seq;
}

bool batcher_await(Batcher *batcher, uint64_t seq, int64_t timeout_us)
{
    LOCK(batcher);
    hurry(batcher, seq);
    int64_t deadline_us = clock_now_us() + timeout_us;
    for (bool waiting = true; waiting && batcher_first_seq(batcher) <= seq;)
        waiting = g_cond_wait_until(&batcher->progress, &batcher->lock, deadline_us);
    return batcher_first_seq(batcher) > seq;
}

bool batcher_drain(Batcher *batcher, GError **error)
{
    LOCK(batcher);
    return await_seq(batcher, batcher->last_delegated_seq, batcher->session->options.manager_timeout_us,
                     error);
}

bool batcher_finish(Batcher *batcher, int64_t patience_us, GError **error)
{
    LOCK(batcher);
    g_autoptr(GError) cause = NULL;
    while (batcher->queue.length && !cause)
        await_seq(batcher, batcher->last_seq, patience_us, &cause);
    if (batcher_first_seq(batcher) <= MAX(batcher->last_delegated_seq, batcher->last_report_seq))
        return error_move(error, &cause);
    return !batcher->journal || journal_clear(batcher->journal, error);
}

static Atlas__Result *call_once(Batcher *batcher, Atlas__Op *op, bool durable, Arena *arena, GError **error)
{
    if (!uplink_check(batcher->session->uplink, error))
        return NULL;
    LOCK(batcher);
    Waiter waiter = {0};
    Queued *queued = enqueue(batcher, make_record(batcher, op, false), false);
    queued->awaited = true;
    queued->durable = durable;
    queued->waiter = &waiter;
    hurry(batcher, op->seq);
    for (int64_t since_us = clock_now_us(); !waiter.done;) {
        if (await_progress(batcher, since_us, batcher->session->options.manager_timeout_us, error))
            continue;
        queued->waiter = NULL;
        if (!queued->sent)
            batcher_dequeue(batcher, queued);
        return NULL;
    }
    if (waiter.error) {
        error_move(error, &waiter.error);
        return NULL;
    }
    g_autoptr(GBytes) packed = waiter.result;
    return message_unpack(arena, &atlas__result__descriptor, g_bytes_get_data(packed, NULL),
                          g_bytes_get_size(packed), error);
}

Atlas__Result *batcher_call(Batcher *batcher, Atlas__Op *op, bool durable, Arena *arena, GError **error)
{
    /* The manager never makes a batch wait for another client, whose own answer might be waiting for ours. */
    for (int64_t backoff_us = FIRST_BACKOFF_US;; backoff_us = MIN(backoff_us * 2, LAST_BACKOFF_US)) {
        Atlas__Result *result = call_once(batcher, op, durable, arena, error);
        if (!result || !result->code)
            return result;
        if (result->code != EINPROGRESS) {
            error_set(error, result->code, "%s",
                      *result->message ? result->message : g_strerror(result->code));
            return NULL;
        }
        g_usleep((gulong)backoff_us);
    }
}

bool batcher_sync(Batcher *batcher, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__Op nothing = OP(CLOSE, close, MESSAGE_NEW(arena, close));
    return batcher_call(batcher, &nothing, true, arena, error);
}

Batcher *batcher_start(Session *session)
{
    Batcher *batcher = g_new(Batcher, 1);
    *batcher = (Batcher){session, .account = {MAX_QUEUED_BYTES, .unsent = true}};
    sender_start(batcher);
    return batcher;
}

bool batcher_recover(Batcher *batcher, GError **error)
{
    Session *session = batcher->session;
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GArray) records = g_array_new(FALSE, FALSE, sizeof(Record));
    g_array_set_clear_func(records, (GDestroyNotify)record_clear);
    Atlas__Batch empty = MESSAGE(batch, .session = session->id);
    const Atlas__BatchReply *known = session_call(session, "Commit", &empty, arena, error);
    Journal *journal =
        known ? journal_open(session->options.cache_directory, known->committed_seq, records, error) : NULL;
    if (!journal || !fault_pass("replay.read", error))
        return false;
    for (unsigned i = 0; i < records->len; i++)
        if (!record_unpack(&g_array_index(records, Record, i), arena, error))
            return fail_prefix(error, "the journal in %s", session->options.cache_directory);

    LOCK(batcher);
    batcher->journal = journal;
    batcher->last_seq = known->committed_seq;
    for (unsigned i = 0; i < records->len; i++) {
        Record *record = &g_array_index(records, Record, i);
        if (record->seq <= batcher->last_seq)
            continue;
        batcher->last_seq = record->seq;
        enqueue(batcher, *record, false);
        *record = (Record){0};
    }
    if (batcher->queue.length)
        g_message("replaying %u operations from the journal", batcher->queue.length);
    if (!await_seq(batcher, batcher->last_seq, session->options.manager_timeout_us, error) ||
        !fault_pass("replay.sent", error))
        return fail_prefix(error, "replay the journal");
    if (batcher->last_seq)
        batcher->last_seq += UNJOURNALLED_SEQS;
    return journal_clear(journal, error);
}

Unsent batcher_unsent(Batcher *batcher)
{
    LOCK(batcher);
    return (Unsent){batcher->queue.length, batcher->account.used};
}

bool batcher_check(Batcher *batcher, GError **error)
{
    LOCK(batcher);
    return !batcher->send_error ||
           fail(error, error_code(batcher->send_error), "%s", batcher->send_error->message);
}
