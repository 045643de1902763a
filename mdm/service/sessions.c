/* A session is one client's connection to the manager, which the client keeps alive by renewing it on a
 * stream.
 *
 * A session that falls silent loses first its leases (mdm/core/leases.h), then its file locks, and last its
 * holds. A hold for writing is not simply dropped: the file's object may be longer than the catalog says, and
 * a process may still be writing to it through the kernel. The hold is abandoned instead, and goes once the
 * site has said that nobody is writing and what size the object has. */
#include "mdm/service/sessions.h"

#include "base/error.h"
#include "base/process.h"
#include "base/revocations.h"
#include "mdm/catalog/holds.h"
#include "mdm/catalog/session_rows.h"
#include "mdm/core/mounts.h"
#include "mdm/core/workers.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/sites/sites.h"
#include "mdm/store/leadership.h"

#define TICK_US (250 * MILLISECOND_US)

/* Counted in seconds that the manager has run since the lease lapsed, so that its own pauses cost nothing. */
enum {
    LOCK_GRACE_SECONDS = 5,
    HOLD_GRACE_SECONDS = 50
};

typedef struct {
    Manager *manager;
    uint64_t session;
    bool forget;
    bool locks_lost;
    uint64_t sites_told; /* on its stream */
} SessionChange;

static bool drop_locks(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    const SessionChange *change = context;
    store_use_reserve(store);
    if (!leases_has_session(change->manager->leases, change->session))
        session_lapse(store, change->session);
    return true;
}

static bool drop_holds(Store *store, void *context, GError **error)
{
    const SessionChange *change = context;
    if (leases_has_session(change->manager->leases, change->session))
        return true;
    holds_release_session(store, change->session);
    if (change->forget)
        session_delete(store, change->session);
    return drop_locks(store, context, error);
}

static bool detach(Store *store, void *context, GError **error)
{
    store_use_reserve(store);
    session_drop_reservations(store, ((const SessionChange *)context)->session);
    return drop_holds(store, context, error);
}

bool handle_detach(RpcCall *call, GError **error)
{
    const Atlas__DetachRequest *request = call->request;
    SessionChange change = {.manager = call->context, .session = request->session, .forget = request->forget};
    if (!change.session)
        return fail(error, EINVAL, "no session is named");
    mounts_forget(change.session);
    leases_end_session(change.manager->leases, change.session);
    if (!catalog_write(change.manager->catalog, detach, &change, LAZILY, error))
        return false;
    recover_abandoned_sizes(change.manager);
    return true;
}

static bool start_caching(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    SessionChange *session = context;
    store_use_reserve(store);
    session->locks_lost = session_start_caching(store, session->session);
    return true;
}

static bool forget_lost_locks(Store *store, void *context, GError **error G_GNUC_UNUSED)
{
    store_use_reserve(store);
    session_clear_lost_locks(store, ((const SessionChange *)context)->session);
    return true;
}

static bool answer_renewal(RpcCall *call, const Atlas__Renewal *renewal, bool first, SessionChange *session,
                           Arena *arena, GError **error)
{
    Manager *manager = call->context;
    if (!renewal->session || renewal->session > INT64_MAX)
        return fail(error, EINVAL, "a session is a positive 63-bit number");
    if (!revocations_admit(&call->peer, error))
        return false;
    session->session = renewal->session;
    mounts_hear(call->peer.name, renewal);
    link_table_hear_client(call, renewal->links, renewal->n_links);
    bool current = leases_renew(manager->leases, renewal);
    /* That a session caches must be on disk before it does, for a restarted manager to wait for it. */
    if (!current && renewal->caches &&
        !catalog_write(manager->catalog, start_caching, session, DURABLY, error))
        return false;
    /* A mark that stayed would have the client give up sound locks after the next restart. */
    if (current && session->locks_lost)
        session->locks_lost = !catalog_write(manager->catalog, forget_lost_locks, session, DURABLY, NULL);
    Atlas__Notice *notice = MESSAGE_NEW(arena, notice);
    leases_notice(manager->leases, renewal->session, current && !first, notice, arena);
    leadership_check();
    notice->locks_lost = session->locks_lost;
    sites_fill_notice(manager->sites, renewal->knows_sites && !first, &session->sites_told, notice, arena);
    return revocations_admit(&call->peer, error) && rpc_send(call, notice, error);
}

bool handle_attend(RpcCall *call, GError **error)
{
    SessionChange session = {0};
    if (!answer_renewal(call, call->request, true, &session, call->arena, error))
        return false;
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        const Atlas__Renewal *renewal = rpc_receive(call, arena);
        if (!renewal)
            return true;
        if (!answer_renewal(call, renewal, false, &session, arena, error))
            return false;
    }
}

typedef struct {
    Manager *manager;
    GHashTable *silent; /* maps a session to its seconds of silence */
} Cleanup;

static void age_sessions(Cleanup *cleanup)
{
    Manager *manager = cleanup->manager;
    g_autoptr(GHashTable) silent = cleanup->silent;
    GHashTable *still = cleanup->silent = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autoptr(GArray) sessions = sessions_list_active(manager->catalog);
    for (unsigned i = 0; i < sessions->len; i++) {
        SessionChange change = {.manager = manager, .session = g_array_index(sessions, uint64_t, i)};
        if (leases_has_session(manager->leases, change.session))
            continue;
        unsigned seconds = GPOINTER_TO_UINT(silent ? g_hash_table_lookup(silent, &change.session) : NULL) + 1;
        g_hash_table_insert(still, g_memdup2(&change.session, sizeof(uint64_t)), GUINT_TO_POINTER(seconds));
        if (seconds >= LOCK_GRACE_SECONDS)
            catalog_write(manager->catalog, seconds >= HOLD_GRACE_SECONDS ? drop_holds : drop_locks, &change,
                          LAZILY, NULL);
    }
}

static int64_t clean_up(void *context)
{
    Cleanup *cleanup = context;
    Manager *manager = cleanup->manager;
    /* What a client does under an exclusive lease cannot be refused, and would use up the reserve. */
    if (catalog_space(manager->catalog).full)
        leases_recall_exclusive(manager->leases);
    age_sessions(cleanup);
    recover_abandoned_sizes(manager);
    return SECOND_US;
}

/* This has a thread of its own, because the cleanup may wait for a site or for the very lease that is to
 * expire. */
static void *run_expiry(void *context)
{
    for (Manager *manager = context;; g_usleep(TICK_US)) {
        leases_expire(manager->leases);
        sites_watch(manager->sites);
    }
    return NULL;
}

bool sessions_start(Manager *manager, GError **error)
{
    g_autoptr(GArray) caching = sessions_list_caching(manager->catalog, error);
    if (!caching)
        return false;
    for (unsigned i = 0; i < caching->len; i++)
        leases_restore_session(manager->leases, g_array_index(caching, uint64_t, i),
                               manager->shared ? TERM_US : 0);
    process_start_thread("expiry", run_expiry, manager);
    Cleanup *cleanup = g_new0(Cleanup, 1);
    cleanup->manager = manager;
    worker_start(worker_new(manager->workers, "sessions", (Pacing){0}, clean_up, cleanup), 0);
    return true;
}
