/* A recall asks the client to give up a lease. The client honours it once three things are true: the cache
 * has stopped using the lease, the promises made to the kernel have run out, and every operation that was
 * queued by then is committed. That may take longer than a lease lasts. So the thread goes on renewing
 * meanwhile, and the manager repeats the recall until it is honoured.
 *
 * A new epoch means that the manager has forgotten this session's leases, for example because it has
 * restarted. The client treats that as a recall of everything, and takes the holds on its open files
 * again. */
#include "client/session/lease_stream.h"

#include "base/error.h"
#include "base/locks.h"
#include "base/process.h"
#include "client/objects/site_table.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"

#define START_TIMEOUT_US (10 * SECOND_US)
#define COMMIT_WAIT_US (500 * MILLISECOND_US)
#define RECONNECT_US (100 * MILLISECOND_US)
#define REFUSED_RECONNECT_US (5 * SECOND_US)
#define AWAKE_US (10 * SECOND_US)
#define WAKING_POLL_US (5 * MILLISECOND_US)

/* Recalls up to `serial` can be honoured once operations up to `seq` are committed. */
typedef struct {
    uint64_t serial, seq;
} PendingRecalls;

typedef struct LeaseStream {
    Session *session;
    OpenFileHooks hooks;
    uint64_t epoch;     /* the one that has been taken in full */
    uint64_t new_epoch; /* the latest one seen */
    uint64_t new_epoch_seq;
    uint64_t seen_serial, honoured_serial;
    GArray *pending;
    int64_t links_told_us; /* on this stream */

    GMutex lock; /* for the rest */
    GCond woken;
    int64_t needed_us; /* when a station last needed the stream, or 0 while that sleeps */
} LeaseStream;

static void sleep_until(int64_t boot_us)
{
    int64_t left_us = boot_us - clock_boot_us();
    if (left_us > 0)
        g_usleep((gulong)left_us);
}

static void accept_epoch(LeaseStream *leases, const Atlas__Notice *notice)
{
    Session *session = leases->session;
    if (notice->epoch != leases->new_epoch) {
        sleep_until(cache_recall(session->cache, session->batcher, NULL));
        leases->hooks.reclaim(leases->hooks.context, notice->locks_lost);
        leases->new_epoch = notice->epoch;
        leases->new_epoch_seq = batcher_last_seq(session->batcher);
        leases->seen_serial = leases->honoured_serial = 0;
        g_array_set_size(leases->pending, 0);
    }
    if (batcher_await(session->batcher, leases->new_epoch_seq, COMMIT_WAIT_US))
        leases->epoch = notice->epoch;
}

static void honour_recalls(LeaseStream *leases, const Atlas__Notice *notice, Atlas__Renewal *renewal,
                           Arena *arena)
{
    Session *session = leases->session;
    PendingRecalls recalls = {0};
    int64_t promised_until_us = 0;
    for (size_t i = 0; i < notice->n_recalls; i++) {
        if (notice->recalls[i]->serial <= leases->seen_serial)
            continue;
        if (!notice->recalls[i]->dir)
            leases->hooks.await_closes(leases->hooks.context);
        int64_t until_us = cache_recall(session->cache, session->batcher, notice->recalls[i]);
        promised_until_us = MAX(promised_until_us, until_us);
        recalls.serial = MAX(recalls.serial, notice->recalls[i]->serial);
    }
    if (recalls.serial) {
        recalls.seq = batcher_last_seq(session->batcher);
        leases->seen_serial = recalls.serial;
        g_array_append_val(leases->pending, recalls);
        batcher_await(session->batcher, recalls.seq, 0);
        sleep_until(promised_until_us);
    }
    for (int64_t wait_us = COMMIT_WAIT_US; leases->pending->len; wait_us = 0) {
        PendingRecalls oldest = g_array_index(leases->pending, PendingRecalls, 0);
        if (!batcher_await(session->batcher, oldest.seq, wait_us))
            break;
        leases->honoured_serial = oldest.serial;
        g_array_remove_index(leases->pending, 0);
    }
    for (size_t i = 0; i < notice->n_recalls; i++)
        if (notice->recalls[i]->serial <= leases->honoured_serial)
            MESSAGE_APPEND(arena, renewal, honoured, notice->recalls[i]);
}

static Atlas__Renewal *new_renewal(const LeaseStream *leases, Arena *arena)
{
    Atlas__Renewal *renewal = MESSAGE_NEW(arena, renewal);
    renewal->session = leases->session->id;
    renewal->caches = leases->session->caches;
    renewal->epoch = leases->epoch;
    return renewal;
}

/* Sends `*renewal`, which is in `*arena`, acts on the notice, and replaces both for the next exchange. */
static bool exchange(LeaseStream *leases, RpcStream *stream, Atlas__Renewal **renewal, Arena **arena,
                     GError **error)
{
    Session *session = leases->session;
    int64_t sent_us = clock_boot_us();
    site_table_fill_renewal(session->site_table, &leases->links_told_us, *renewal, *arena);
    rpc_stream_send(stream, *renewal, false);
    arena_free(*arena);
    *arena = arena_new();
    *renewal = new_renewal(leases, *arena);
    const Atlas__Notice *notice = rpc_stream_receive(stream, *arena, error);
    if (!notice)
        return false;
    __atomic_store_n(&session->heard_us, clock_now_us(), __ATOMIC_RELAXED);
    g_atomic_int_set(&session->cut_off, false);
    site_table_take_notice(session->site_table, notice);
    if (!notice->epoch || g_atomic_int_get(&session->stopping))
        return true;
    if (notice->epoch != leases->epoch) {
        accept_epoch(leases, notice);
        (*renewal)->epoch = leases->epoch;
    }
    if (notice->epoch == leases->epoch) {
        cache_extend(session->cache, sent_us + notice->lease_ms * MILLISECOND_US);
        honour_recalls(leases, notice, *renewal, *arena);
        cache_yield_if_idle(session->cache, session->batcher);
    }
    return true;
}

/* Returns whether a station's stream has just been put to sleep. */
static bool fall_asleep(LeaseStream *leases)
{
    Session *session = leases->session;
    if (!session->uplink || leases->hooks.any_held(leases->hooks.context))
        return false;
    LOCK(leases);
    if (clock_now_us() - leases->needed_us < AWAKE_US)
        return false;
    leases->needed_us = 0;
    cache_extend(session->cache, 0);
    return true;
}

static void await_need(LeaseStream *leases)
{
    LOCK(leases);
    while (leases->session->uplink && !leases->needed_us)
        g_cond_wait(&leases->woken, &leases->lock);
}

/* Runs one stream until it breaks, falls asleep or, with `until_confirmed`, until the manager has seen the
 * epoch taken. */
static bool run_stream(LeaseStream *leases, bool until_confirmed, GError **error)
{
    Session *session = leases->session;
    g_autoptr(RpcStream) stream =
        rpc_stream_open(session->manager, "Attend", until_confirmed ? START_TIMEOUT_US : RPC_NO_TIMEOUT);
    g_autoptr(Arena) arena = arena_new();
    Atlas__Renewal *renewal = new_renewal(leases, arena);
    leases->links_told_us = 0;
    /* A station says where it is in its own calls. */
    if (session->caches && session->options.mount_point) {
        renewal->host = (char *)g_get_host_name();
        renewal->mount_point = bytes_of(session->options.mount_point);
    }
    while (!g_atomic_int_get(&session->stopping) && !fall_asleep(leases)) {
        bool confirms = renewal->epoch != 0;
        g_autoptr(GError) cause = NULL;
        if (!exchange(leases, stream, &renewal, &arena, &cause))
            return cause ? error_move(error, &cause) : fail(error, ENOTCONN, "the manager ended the session");
        if (until_confirmed && confirms)
            break;
    }
    return true;
}

static void *run(void *context)
{
    LeaseStream *leases = context;
    for (g_autofree char *last = NULL;;) {
        g_autoptr(GError) error = NULL;
        await_need(leases);
        if (run_stream(leases, false, &error)) {
            /* A stopping process ends soon, and until then this thread keeps its state reachable. */
            if (g_atomic_int_get(&leases->session->stopping))
                g_usleep(REFUSED_RECONNECT_US);
            continue;
        }
        if (leases->session->uplink && (rpc_unanswered(error) || error_is(error, EHOSTUNREACH))) {
            uplink_recover(leases->session->uplink);
            g_usleep(RECONNECT_US);
            continue;
        }
        if (g_strcmp0(last, error->message) != 0)
            g_warning("%s", error->message);
        g_free(last);
        last = g_strdup(error->message);
        g_usleep(rpc_unanswered(error) ? RECONNECT_US : REFUSED_RECONNECT_US);
    }
    return NULL;
}

bool lease_stream_start(Session *session, OpenFileHooks hooks, GError **error)
{
    LeaseStream *leases = g_new(LeaseStream, 1);
    *leases = (LeaseStream){session, hooks, .pending = g_array_new(FALSE, FALSE, sizeof(PendingRecalls))};
    session->lease_stream = leases;
    if (!session->uplink && !run_stream(leases, true, error))
        return false;
    process_start_thread("lease stream", run, leases);
    return true;
}

static void note_need(LeaseStream *leases)
{
    LOCK(leases);
    leases->needed_us = clock_now_us();
    g_cond_signal(&leases->woken);
}

bool lease_stream_wake(Session *session, GError **error)
{
    for (int64_t started_us = clock_now_us(); session->uplink; g_usleep(WAKING_POLL_US)) {
        int64_t waited_us = clock_now_us() - started_us;
        note_need(session->lease_stream);
        if (cache_lease_runs(session->cache))
            break;
        if (!uplink_is_patient(session->uplink, waited_us))
            return fail(error, EHOSTUNREACH, "this machine is cut off from the manager");
        if (waited_us > session->options.manager_timeout_us)
            return fail(error, ETIMEDOUT, "the manager has not taken this client's session in time");
    }
    return true;
}
