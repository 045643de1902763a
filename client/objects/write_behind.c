#include "client/objects/write_queue.h"

#include "base/budget.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "client/objects/site_table.h"
#include "dcm/routes.h"

/* A sync starts in the background at a quarter of either limit, or at this age. Writers wait at the limit. */
#define MAX_UNSYNCED_BYTES (64 * MIB)
#define MAX_UNSYNCED_BLOCKS 2048
#define SYNC_AFTER_US (5 * SECOND_US)
/* For all files together. Past it, each file has one write under way, and syncs before it takes another. */
#define MAX_KEPT_BYTES (256 * MIB)

/* A write this far past the object's end is waited for, so that its own caller hears if the site's filesystem
 * allows no such size. */
#define FAR_BYTES GIB

enum {
    MAX_RESTARTS = 8
};

static Account kept = {MAX_KEPT_BYTES, .unsent = true};

static void reserve(Block *block, size_t capacity)
{
    budget_release(&kept, block->capacity);
    budget_charge(&kept, capacity);
    block->call.data.data = g_realloc(block->call.data.data, capacity);
    block->capacity = capacity;
}

static void free_block(void *data)
{
    Block *block = data;
    reserve(block, 0);
    g_clear_error(&block->error);
    g_free(block);
}

static void forget_synced(WriteBehind *writer, uint64_t last_number)
{
    for (Block *block = NULL;
         (block = g_queue_peek_head(&writer->unsynced)) && block->number <= last_number;) {
        writer->unsynced_bytes -= block->call.data.len;
        free_block(g_queue_pop_head(&writer->unsynced));
    }
}

WriteBehind *write_behind_new(SiteTable *site_table, uint32_t site, const char *path)
{
    WriteBehind *writer = g_atomic_rc_box_new(WriteBehind);
    *writer = (WriteBehind){.site_table = site_table, .site = site, .path = g_strdup(path)};
    return writer;
}

static void clear_writer(void *data)
{
    WriteBehind *writer = data;
    forget_synced(writer, UINT64_MAX);
    g_queue_clear_full(&writer->sending, free_block);
    g_clear_pointer(&writer->gathering, free_block);
    g_clear_error(&writer->lost);
    g_free(writer->path);
}

/* Call with the lock, which this releases. */
static void unlock_and_unref(WriteBehind *writer)
{
    assert_locked(&writer->lock);
    g_cond_broadcast(&writer->changed);
    g_mutex_unlock(&writer->lock);
    g_atomic_rc_box_release_full(writer, clear_writer);
}

void write_behind_close(WriteBehind *writer)
{
    g_mutex_lock(&writer->lock);
    writer->closed = true;
    g_cond_signal(&writer->sync_wanted);
    unlock_and_unref(writer);
}

static bool syncs(const Atlas__ObjectCall *call)
{
    return call->action == ATLAS__OBJECT_CALL__ACTION__SYNC ||
           call->action == ATLAS__OBJECT_CALL__ACTION__TRUNCATE ||
           call->action == ATLAS__OBJECT_CALL__ACTION__ALLOCATE;
}

static bool post(WriteBehind *writer, HttpCall http, Atlas__ObjectCall call, Atlas__ObjectState *state,
                 GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    call.path = bytes_of(writer->path);
    http.route = ROUTE_OBJECT;
    http.request = &call;
    const Atlas__ObjectState *reply = site_table_post_message(
        writer->site_table, writer->site, http, syncs(&call), &atlas__object_state__descriptor, arena, error);
    if (reply)
        *state = *reply;
    return reply;
}

bool agent_call(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    return post(writer, (HttpCall){0}, call, state, error);
}

typedef struct {
    uint8_t *data;
    size_t size, capacity;
} Buffer;

static bool fill(const void *data, size_t size, void *context, GError **error)
{
    Buffer *buffer = context;
    if (size > buffer->capacity - buffer->size)
        return fail(error, EIO, "the site sent more than was asked for");
    memcpy(buffer->data + buffer->size, data, size);
    buffer->size += size;
    return true;
}

ssize_t agent_read(WriteBehind *writer, uint64_t session, void *buffer, size_t size, uint64_t offset,
                   GError **error)
{
    Buffer filled = {.data = buffer, .capacity = size};
    Atlas__ObjectCall call = OBJECT_CALL(STAT, .path = bytes_of(writer->path), .session = session,
                                         .offset = offset, .length = size);
    HttpCall http = {.route = ROUTE_READ, .request = &call, .receive = fill, .context = &filled};
    return site_table_post(writer->site_table, writer->site, http, false, error) ? (ssize_t)filled.size : -1;
}

/* From here on, call each static function with the lock, unless it runs on a thread of its own. */

static void lose(WriteBehind *writer, const GError *cause)
{
    assert_locked(&writer->lock);
    if (!writer->lost)
        writer->lost = g_error_copy(cause);
    if (write_is_refused(writer->lost))
        writer->lost->code = EIO;
    g_cond_signal(&writer->sync_wanted);
}

bool write_is_refused(const GError *error)
{
    return error_is(error, ENOSPC) || error_is(error, ERANGE);
}

static const GError *refusal_of(WriteBehind *writer)
{
    const Block *first = writer->resending ? NULL : g_queue_peek_head(&writer->sending);
    return first && !writer->writes_under_way && write_is_refused(first->error) ? first->error : NULL;
}

static bool check_lost(const WriteBehind *writer, GError **error)
{
    return !writer->lost || fail(error, error_code(writer->lost), "%s", writer->lost->message);
}

static bool check_writes(WriteBehind *writer, GError **error)
{
    const GError *refusal = refusal_of(writer);
    return check_lost(writer, error) && (!refusal || fail(error, refusal->code, "%s", refusal->message));
}

static bool is_sync_due(const WriteBehind *writer)
{
    return writer->unsynced_bytes >= MAX_UNSYNCED_BYTES / 4 ||
           writer->unsynced.length >= MAX_UNSYNCED_BLOCKS / 4;
}

static void run_syncer(void *item);

/* Moves on the blocks that the site has stored, and acts on the first that it has not. */
static void retire_blocks(WriteBehind *writer)
{
    assert_locked(&writer->lock);
    Block *block = NULL;
    for (; (block = g_queue_peek_head(&writer->sending)) && block->answered && !block->error;
         writer->retired++) {
        writer->shared |= block_appends(block) && block->state.offset != writer->state.size;
        writer->state = block->state;
        writer->state_is_old = true;
        writer->restarts = 0;
        block->number = ++writer->stored;
        writer->unsynced_bytes += block->call.data.len;
        g_queue_push_tail_link(&writer->unsynced, g_queue_pop_head_link(&writer->sending));
    }
    if (block && error_is(block->error, EREMCHG))
        writer->expired = true;
    else if (block && block->error && !write_is_refused(block->error))
        lose(writer, block->error);
    if (!writer->has_syncer && (writer->unsynced.length || writer->expired)) {
        writer->has_syncer = true;
        parallel_start(run_syncer, g_atomic_rc_box_acquire(writer));
    } else if (writer->expired || is_sync_due(writer)) {
        g_cond_signal(&writer->sync_wanted);
    }
}

/* The agent holds a block back until the one before it has come, which on a slow link may take long. */
static bool awaits_its_turn(void *context, int64_t stalled_us G_GNUC_UNUSED)
{
    const Block *block = context;
    WriteBehind *writer = block->writer;
    LOCK(writer);
    const Block *first = g_queue_peek_head(&writer->sending);
    return !writer->lost &&
           ((first != block && !first->answered) ||
            clock_now_us() < writer->answered_us + site_table_timeout_us(writer->site_table));
}

static void send_block(void *item)
{
    Block *block = item;
    WriteBehind *writer = block->writer;
    HttpAttempts attempts = {0};
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    GError *error = NULL;
    post(writer, (HttpCall){.keep_waiting = awaits_its_turn, .waiting_context = block, .attempts = &attempts},
         block->call, &state, &error);
    g_mutex_lock(&writer->lock);
    block->answered = true;
    block->error = error;
    block->state = state;
    block->in_doubt = error && attempts.sent > attempts.answered;
    writer->answered_us = attempts.answered ? clock_now_us() : writer->answered_us;
    g_assert(writer->writes_under_way > 0);
    writer->writes_under_way--;
    retire_blocks(writer);
    unlock_and_unref(writer);
}

static void start_sending(WriteBehind *writer, Block *block, bool first)
{
    assert_locked(&writer->lock);
    g_assert(writer->writes_under_way < SESSION_WINDOW);
    block->answered = block->in_doubt = false;
    g_clear_error(&block->error);
    block->call.session = writer->session;
    block->call.after = first ? 0 : writer->last_sequence;
    block->call.sequence = ++writer->last_sequence;
    writer->writes_under_way++;
    g_atomic_rc_box_acquire(writer);
    parallel_start(send_block, block);
}

static void renew_session(WriteBehind *writer)
{
    assert_locked(&writer->lock);
    g_autoptr(GError) cause = NULL;
    uint64_t session = 0;
    writer->resending = true;
    g_mutex_unlock(&writer->lock);
    bool renewed = resend_missing(writer, &session, &cause);
    g_mutex_lock(&writer->lock);
    writer->resending = false;
    g_cond_broadcast(&writer->changed);
    if (++writer->restarts > MAX_RESTARTS && !cause)
        error_set(&cause, EIO, "the agent of site %s keeps restarting",
                  site_table_name(writer->site_table, writer->site));
    if (cause && (!error_is(cause, EREMCHG) || writer->restarts > MAX_RESTARTS))
        lose(writer, cause);
    if (!renewed || writer->lost)
        return;
    writer->session = session;
    writer->stored++;
    retire_blocks(writer);
    writer->expired = false;
    for (GList *item = refusal_of(writer) ? NULL : writer->sending.head; item; item = item->next)
        start_sending(writer, item->data, !item->prev);
}

/* Waits for something to change, or renews the session if that is what everybody is waiting for. */
static void await_change(WriteBehind *writer)
{
    assert_locked(&writer->lock);
    if (writer->expired && !writer->lost && !writer->resending && !writer->writes_under_way &&
        !writer->calls_under_way)
        renew_session(writer);
    else
        g_cond_wait(&writer->changed, &writer->lock);
}

/* Returns the session to make a call in, which end_call() must follow. */
static bool begin_call(WriteBehind *writer, uint64_t *session, GError **error)
{
    assert_locked(&writer->lock);
    while (writer->expired && !writer->lost)
        await_change(writer);
    if (!check_lost(writer, error))
        return false;
    *session = writer->session;
    writer->calls_under_way++;
    g_mutex_unlock(&writer->lock);
    return true;
}

/* Takes the lock again, and says whether to repeat the call. */
static bool end_call(WriteBehind *writer, const GError *cause)
{
    g_mutex_lock(&writer->lock);
    g_assert(writer->calls_under_way > 0);
    writer->calls_under_way--;
    g_cond_broadcast(&writer->changed);
    writer->restarts = cause ? writer->restarts : 0;
    bool again = error_is(cause, EREMCHG) && writer->session;
    writer->expired |= again;
    return again;
}

static bool call_in_session(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state,
                            GError **error)
{
    while (begin_call(writer, &call.session, error)) {
        g_autoptr(GError) cause = NULL;
        HttpAttempts attempts = {0};
        post(writer, (HttpCall){.attempts = &attempts}, call, state, &cause);
        if (end_call(writer, cause))
            continue;
        /* A sync that did not reach the site has lost nothing, since the blocks are still here. */
        if (cause && attempts.answered && !rpc_unanswered(cause) &&
            call.action == ATLAS__OBJECT_CALL__ACTION__SYNC)
            lose(writer, cause);
        return !cause || error_move(error, &cause);
    }
    return false;
}

static bool call_and_sync(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state,
                          GError **error)
{
    assert_locked(&writer->lock);
    uint64_t stored = writer->stored;
    if (!call_in_session(writer, call, state, error))
        return false;
    g_assert(!writer->resending);
    forget_synced(writer, stored);
    writer->ever_synced = true;
    writer->inherited_bytes = 0;
    return true;
}

static bool sync_stored(WriteBehind *writer, GError **error)
{
    writer->syncing = true;
    bool synced = call_and_sync(writer, OBJECT_CALL(SYNC), &(Atlas__ObjectState){0}, error);
    writer->syncing = false;
    g_cond_broadcast(&writer->changed);
    return synced;
}

/* A sync that fails here has either lost the writes, which the next call reports, or is tried again. */
static void run_syncer(void *item)
{
    WriteBehind *writer = item;
    g_mutex_lock(&writer->lock);
    int64_t due_us = clock_now_us() + SYNC_AFTER_US;
    for (bool failed = false;
         !writer->closed && !writer->lost && (writer->expired || writer->unsynced.length);) {
        if (writer->expired || writer->syncing) {
            await_change(writer);
        } else if (clock_now_us() < due_us && (failed || !is_sync_due(writer))) {
            g_cond_wait_until(&writer->sync_wanted, &writer->lock, due_us);
        } else {
            failed = fault_omits("writer.idle_sync") || !sync_stored(writer, NULL);
            due_us = clock_now_us() + SYNC_AFTER_US;
        }
    }
    writer->has_syncer = false;
    unlock_and_unref(writer);
}

static bool may_send(WriteBehind *writer)
{
    if (writer->expired)
        return false;
    for (const GList *item = writer->sending.head; item; item = item->next)
        if (((const Block *)item->data)->error)
            return false;
    /* What a full site refuses has crossed the link in vain. */
    bool cramped =
        site_table_free_bytes(writer->site_table, writer->site) < SESSION_WINDOW * TRANSFER_BLOCK_BYTES;
    return writer->sending.length < (cramped || !budget_has_room(&kept, 0) ? 1 : SESSION_WINDOW);
}

/* Sends the gathered block, or waits a while for its turn. Either way the lock may have been released. */
static void push_gathered(WriteBehind *writer)
{
    assert_locked(&writer->lock);
    if (!may_send(writer)) {
        await_change(writer);
        return;
    }
    g_assert(writer->gathering);
    Block *block = g_steal_pointer(&writer->gathering);
    g_queue_push_tail(&writer->sending, block);
    start_sending(writer, block, writer->sending.length == 1);
}

static bool await_stored(WriteBehind *writer, GError **error)
{
    assert_locked(&writer->lock);
    for (uint64_t wanted = writer->queued; writer->retired < wanted && check_writes(writer, NULL);)
        if (writer->gathering && writer->queued == wanted)
            push_gathered(writer);
        else
            await_change(writer);
    return check_writes(writer, error);
}

static bool continues(const Block *block, const Atlas__ObjectCall *call)
{
    const Atlas__ObjectCall *own = &block->call;
    return own->action == call->action && own->data.len + call->data.len <= TRANSFER_BLOCK_BYTES &&
           (block_appends(block) ? own->length == call->length : own->offset + own->data.len == call->offset);
}

static bool keeps_too_much(const WriteBehind *writer)
{
    return writer->unsynced_bytes >=
               (budget_has_room(&kept, 0) ? MAX_UNSYNCED_BYTES : TRANSFER_BLOCK_BYTES) ||
           writer->unsynced.length >= MAX_UNSYNCED_BLOCKS;
}

bool write_behind_write(WriteBehind *writer, const Atlas__ObjectCall *call, GError **error)
{
    g_assert(call->action == ATLAS__OBJECT_CALL__ACTION__WRITE ||
             call->action == ATLAS__OBJECT_CALL__ACTION__APPEND);
    LOCK(writer);
    for (;;) {
        if (!check_writes(writer, error))
            return false;
        if (writer->gathering && !continues(writer->gathering, call))
            push_gathered(writer);
        else if (writer->syncing && keeps_too_much(writer))
            await_change(writer);
        else if (!keeps_too_much(writer))
            break;
        else if (!sync_stored(writer, error))
            return false;
    }
    if (!writer->gathering) {
        writer->gathering = g_new(Block, 1);
        *writer->gathering = (Block){.writer = writer, .call = *call};
        writer->gathering->call.data = (ProtobufCBinaryData){0};
        reserve(writer->gathering, call->data.len);
        writer->queued++;
    }
    Block *block = writer->gathering;
    ProtobufCBinaryData *data = &block->call.data;
    if (data->len + call->data.len > block->capacity)
        reserve(block, MIN(TRANSFER_BLOCK_BYTES, 2 * (data->len + call->data.len)));
    memcpy(data->data + data->len, call->data.data, call->data.len);
    data->len += call->data.len;
    if ((data->len >= TRANSFER_BLOCK_BYTES || !budget_has_room(&kept, 0)) && may_send(writer))
        push_gathered(writer);
    bool far =
        call->action == ATLAS__OBJECT_CALL__ACTION__WRITE && call->offset > writer->state.size + FAR_BYTES;
    /* A refusal is left for the next call, as it is for any other write. */
    return !far || await_stored(writer, NULL) || check_lost(writer, error);
}

bool write_behind_start(WriteBehind *writer, bool create, GError **error)
{
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    if (!agent_call(writer, OBJECT_CALL(PREPARE, .create = create, .start_session = true), &state, error))
        return false;
    if (!state.session)
        return fail(error, EIO, "the agent of site %s is older than this program: upgrade the daemons first",
                    site_table_name(writer->site_table, writer->site));
    LOCK(writer);
    if (!writer->session) {
        writer->session = state.session;
        writer->state = state;
        writer->inherited_bytes = state.size;
    }
    return true;
}

bool write_behind_wait(WriteBehind *writer, uint64_t *stored, GError **error)
{
    LOCK(writer);
    bool done = await_stored(writer, error);
    *stored = writer->stored;
    return done;
}

bool write_behind_flush(WriteBehind *writer, Atlas__ObjectState *state, GError **error)
{
    LOCK(writer);
    /* Since the last answer, another client may have cut the object short, or the site may have restarted. */
    bool asks = writer->state_is_old && writer->retired == writer->queued;
    if (!await_stored(writer, error) || (asks && !call_in_session(writer, OBJECT_CALL(STAT), state, error)))
        return false;
    if (!asks && writer->stored)
        *state = writer->state;
    while (writer->resending)
        await_change(writer);
    for (GList *item = writer->unsynced.tail; item && !((Block *)item->data)->published; item = item->prev)
        ((Block *)item->data)->published = true;
    return check_lost(writer, error);
}

bool write_behind_call(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    g_autoptr(GError) cause = NULL;
    LOCK(writer);
    if (!await_stored(writer, &cause)) {
        if (!writer->lost || (call.action != ATLAS__OBJECT_CALL__ACTION__STAT &&
                              call.action != ATLAS__OBJECT_CALL__ACTION__DISCARD))
            return error_move(error, &cause);
        g_clear_pointer(&locker, g_mutex_locker_free);
        return agent_call(writer, call, state, error);
    }
    if (!syncs(&call))
        return call_in_session(writer, call, state, error);
    bool done = call_and_sync(writer, call, state, error);
    if (call.action != ATLAS__OBJECT_CALL__ACTION__SYNC) {
        /* Even one that failed may have changed the object. */
        writer->stored++;
        writer->state = done ? *state : writer->state;
        writer->state_is_old = !done;
    }
    return done;
}

ssize_t write_behind_read(WriteBehind *writer, void *buffer, size_t size, uint64_t offset, GError **error)
{
    LOCK(writer);
    for (uint64_t session = 0; begin_call(writer, &session, error);) {
        g_autoptr(GError) cause = NULL;
        ssize_t count = agent_read(writer, session, buffer, size, offset, &cause);
        if (!end_call(writer, cause))
            return !cause || error_move(error, &cause) ? count : -1;
    }
    return -1;
}

bool write_behind_has_lost(WriteBehind *writer)
{
    LOCK(writer);
    return writer->lost;
}

void refused_free(Refused *refused)
{
    g_free(refused->data);
    g_free(refused);
}

void write_behind_take_refused(WriteBehind *writer, GQueue *refused)
{
    LOCK(writer);
    if (await_stored(writer, NULL) || writer->lost)
        return;
    if (writer->gathering)
        g_queue_push_tail(&writer->sending, g_steal_pointer(&writer->gathering));
    for (Block *block = NULL; (block = g_queue_pop_head(&writer->sending)); free_block(block)) {
        ProtobufCBinaryData data = block->call.data;
        Refused write = {block->call.offset, block_appends(block), data.len, g_memdup2(data.data, data.len)};
        g_queue_push_tail(refused, g_memdup2(&write, sizeof(write)));
    }
    writer->retired = writer->queued;
    /* The site may have taken a part of the first. */
    writer->stored++;
    writer->state_is_old = true;
    g_cond_broadcast(&writer->changed);
}
