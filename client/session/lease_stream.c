/* A recall is honoured when the cache has stopped using the lease, the kernel's promises have run out, and
 * everything queued by then is committed. That may take longer than a lease, so the thread goes on renewing
 * meanwhile, and the manager repeats the recall until it is honoured. A new epoch is taken in the same way,
 * as a recall of everything. */
#include "client/session/lease_stream.h"

#include "base/error.h"
#include "base/process.h"
#include "client/objects/site_table.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"

#define START_TIMEOUT_US (10 * SECOND_US)
#define COMMIT_WAIT_US (500 * MILLISECOND_US)
#define RECONNECT_US (100 * MILLISECOND_US)
#define REFUSED_RECONNECT_US (5 * SECOND_US)

/* Recalls up to `serial` can be honoured once operations up to `seq` are committed. */
typedef struct {
    uint64_t serial, seq;
} Debt;

typedef struct {
    Session *session;
    OpenFileHooks hooks;
    uint64_t epoch;     /* the one that has been taken in full */
    uint64_t new_epoch; /* the latest one seen */
    uint64_t new_epoch_seq;
    uint64_t seen_serial, paid_serial;
    GArray *debts;
} Attendant;

static void sleep_until(int64_t boot_us)
{
    int64_t left_us = boot_us - clock_boot_us();
    if (left_us > 0)
        g_usleep((gulong)left_us);
}

static void take_epoch(Attendant *attendant, const Atlas__Notice *notice)
{
    Session *session = attendant->session;
    if (notice->epoch != attendant->new_epoch) {
        sleep_until(cache_recall(session->cache, session->batcher, NULL));
        attendant->hooks.reclaim(attendant->hooks.context, notice->locks_lost);
        attendant->new_epoch = notice->epoch;
        attendant->new_epoch_seq = batcher_last_seq(session->batcher);
        attendant->seen_serial = attendant->paid_serial = 0;
        g_array_set_size(attendant->debts, 0);
    }
    if (batcher_await(session->batcher, attendant->new_epoch_seq, COMMIT_WAIT_US))
        attendant->epoch = notice->epoch;
}

static void take_recalls(Attendant *attendant, const Atlas__Notice *notice, Atlas__Renewal *renewal,
                         Arena *arena)
{
    Session *session = attendant->session;
    Debt debt = {0};
    int64_t promised_until_us = 0;
    for (size_t i = 0; i < notice->n_recalls; i++) {
        if (notice->recalls[i]->serial <= attendant->seen_serial)
            continue;
        if (!notice->recalls[i]->dir)
            attendant->hooks.await_closes(attendant->hooks.context);
        int64_t until_us = cache_recall(session->cache, session->batcher, notice->recalls[i]);
        promised_until_us = MAX(promised_until_us, until_us);
        debt.serial = MAX(debt.serial, notice->recalls[i]->serial);
    }
    if (debt.serial) {
        debt.seq = batcher_last_seq(session->batcher);
        attendant->seen_serial = debt.serial;
        g_array_append_val(attendant->debts, debt);
        batcher_await(session->batcher, debt.seq, 0);
        sleep_until(promised_until_us);
    }
    for (int64_t wait_us = COMMIT_WAIT_US; attendant->debts->len; wait_us = 0) {
        Debt oldest = g_array_index(attendant->debts, Debt, 0);
        if (!batcher_await(session->batcher, oldest.seq, wait_us))
            break;
        attendant->paid_serial = oldest.serial;
        g_array_remove_index(attendant->debts, 0);
    }
    for (size_t i = 0; i < notice->n_recalls; i++)
        if (notice->recalls[i]->serial <= attendant->paid_serial)
            MESSAGE_APPEND(arena, renewal, honoured, notice->recalls[i]);
}

static Atlas__Renewal *new_renewal(const Attendant *attendant, Arena *arena)
{
    Atlas__Renewal *renewal = MESSAGE_NEW(arena, renewal);
    renewal->session = attendant->session->id;
    renewal->caches = attendant->session->options.cache_directory != NULL;
    renewal->epoch = attendant->epoch;
    return renewal;
}

/* Sends `*renewal`, which is in `*arena`, acts on the notice, and replaces both for the next exchange. */
static bool exchange(Attendant *attendant, RpcStream *stream, Atlas__Renewal **renewal, Arena **arena,
                     GError **error)
{
    Session *session = attendant->session;
    int64_t sent_us = clock_boot_us();
    rpc_stream_send(stream, *renewal, false);
    arena_free(*arena);
    *arena = arena_new();
    *renewal = new_renewal(attendant, *arena);
    const Atlas__Notice *notice = rpc_stream_receive(stream, *arena, error);
    if (!notice)
        return false;
    __atomic_store_n(&session->heard_us, clock_now_us(), __ATOMIC_RELAXED);
    g_atomic_int_set(&session->cut_off, false);
    site_table_update(session->site_table, notice->sites, notice->n_sites);
    if (!notice->epoch || g_atomic_int_get(&session->stopping))
        return true;
    if (notice->epoch != attendant->epoch) {
        take_epoch(attendant, notice);
        (*renewal)->epoch = attendant->epoch;
    }
    if (notice->epoch == attendant->epoch) {
        cache_extend(session->cache, sent_us + notice->lease_ms * MILLISECOND_US);
        take_recalls(attendant, notice, *renewal, *arena);
        cache_yield_if_idle(session->cache, session->batcher);
    }
    return true;
}

/* Runs one stream until it breaks or, with `until_confirmed`, until the manager has seen the epoch taken. */
static bool attend(Attendant *attendant, bool until_confirmed, GError **error)
{
    Session *session = attendant->session;
    g_autoptr(RpcStream) stream =
        rpc_stream_open(session->manager, "Attend", until_confirmed ? START_TIMEOUT_US : RPC_NO_TIMEOUT);
    g_autoptr(Arena) arena = arena_new();
    Atlas__Renewal *renewal = new_renewal(attendant, arena);
    while (!g_atomic_int_get(&session->stopping)) {
        bool confirms = renewal->epoch != 0;
        g_autoptr(GError) cause = NULL;
        if (!exchange(attendant, stream, &renewal, &arena, &cause))
            return cause ? error_move(error, &cause) : fail(error, ENOTCONN, "the manager ended the session");
        if (until_confirmed && confirms)
            break;
    }
    return true;
}

static void *run(void *context)
{
    for (g_autofree char *last = NULL;;) {
        g_autoptr(GError) error = NULL;
        /* A stopping process ends soon, and until then this thread keeps its state reachable. */
        while (attend(context, false, &error))
            g_usleep(REFUSED_RECONNECT_US);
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
    Attendant *attendant = g_new(Attendant, 1);
    *attendant = (Attendant){session, hooks, .debts = g_array_new(FALSE, FALSE, sizeof(Debt))};
    if (!attend(attendant, true, error))
        return false;
    process_start_thread("attend", run, attendant);
    return true;
}
