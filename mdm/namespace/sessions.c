/* A session that falls silent loses, in turn, its leases (mdm/core/leases.h), its locks and its holds. A hold
 * for writing is not simply dropped: the file's object may be longer than the catalog says, and a process
 * may still be writing to it through the kernel. It is abandoned, and goes once the site has said that
 * nobody is writing and what size the object has. */
#include "mdm/namespace/sessions.h"

#include "base/error.h"
#include "base/process.h"
#include "base/revocations.h"
#include "mdm/catalog/schema.h"
#include "mdm/integrity/recover_size.h"
#include "mdm/organize/organizer.h"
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
} Ending;

static bool drop_locks(Store *store, void *context, GError **error)
{
    (void)error;
    const Ending *ending = context;
    store_use_reserve(store);
    if (leases_has_session(ending->manager->leases, ending->session))
        return true;
    bool lost = store_change(store, "DELETE FROM file_lock WHERE session = ?1", INT(ending->session));
    store_run(store, "UPDATE session SET caches = 0, locks_lost = GREATEST(locks_lost, ?2) WHERE id = ?1",
              INT(ending->session), INT(lost));
    return true;
}

static bool drop_holds(Store *store, void *context, GError **error)
{
    const Ending *ending = context;
    if (leases_has_session(ending->manager->leases, ending->session))
        return true;
    store_run(store, ABANDON_HOLDS("session = ?1"), INT(ending->session));
    store_run(store, "DELETE FROM hold WHERE session = ?1", INT(ending->session));
    store_run(store, "DELETE FROM held_replica WHERE session = ?1", INT(ending->session));
    if (ending->forget)
        store_run(store, "DELETE FROM session WHERE id = ?1", INT(ending->session));
    return drop_locks(store, context, error);
}

/* A hold whose site cannot tell is left, to be tried again. */
void sessions_end_abandoned_holds(Manager *manager)
{
    g_autoptr(GArray) inos =
        catalog_collect(manager->catalog, "SELECT ino FROM hold WHERE session = " ABANDONED_SESSION);
    for (unsigned i = 0; i < inos->len; i++)
        recover_size(manager, g_array_index(inos, uint64_t, i), RECOVER_ABANDONED, NULL);
}

static bool detach(Store *store, void *context, GError **error)
{
    store_use_reserve(store);
    store_run(store, "DELETE FROM reservation WHERE session = ?1", INT(((const Ending *)context)->session));
    return drop_holds(store, context, error);
}

bool handle_detach(RpcCall *call, GError **error)
{
    const Atlas__DetachRequest *request = call->request;
    Ending ending = {.manager = call->context, .session = request->session, .forget = request->forget};
    if (!ending.session)
        return fail(error, EINVAL, "no session is named");
    leases_end_session(ending.manager->leases, ending.session);
    if (!catalog_write(ending.manager->catalog, detach, &ending, LAZILY, error))
        return false;
    sessions_end_abandoned_holds(ending.manager);
    organizer_notice_change(ending.manager->organizer);
    return true;
}

static bool enrol(Store *store, void *context, GError **error)
{
    (void)error;
    Ending *session = context;
    store_use_reserve(store);
    session->locks_lost =
        store_number(store, "SELECT locks_lost FROM session WHERE id = ?1", INT(session->session));
    store_run(store, "INSERT INTO session(id, caches) VALUES(?1, 1) ON CONFLICT(id) DO UPDATE SET caches = 1",
              INT(session->session));
    return true;
}

static bool forget_lost_locks(Store *store, void *context, GError **error)
{
    (void)error;
    store_use_reserve(store);
    store_run(store, "UPDATE session SET locks_lost = 0 WHERE id = ?1",
              INT(((const Ending *)context)->session));
    return true;
}

static bool answer_renewal(RpcCall *call, const Atlas__Renewal *renewal, bool first, Ending *session,
                           Arena *arena, GError **error)
{
    Manager *manager = call->context;
    if (!renewal->session || renewal->session > INT64_MAX)
        return fail(error, EINVAL, "a session is a positive 63-bit number");
    if (!revocations_admit(&call->peer, error))
        return false;
    session->session = renewal->session;
    bool current = leases_renew(manager->leases, renewal);
    /* That a session caches must be on disk before it does, for a restarted manager to wait for it. */
    if (!current && renewal->caches && !catalog_write(manager->catalog, enrol, session, DURABLY, error))
        return false;
    /* A mark that stayed would have the client give up sound locks after the next restart. */
    if (current && session->locks_lost)
        session->locks_lost = !catalog_write(manager->catalog, forget_lost_locks, session, DURABLY, NULL);
    Atlas__Notice *notice = MESSAGE_NEW(arena, notice);
    leases_notice(manager->leases, renewal->session, current && !first, notice, arena);
    leadership_check();
    notice->locks_lost = session->locks_lost;
    notice->sites = sites_list(manager->sites, &notice->n_sites, arena);
    return revocations_admit(&call->peer, error) && rpc_send(call, notice, error);
}

bool handle_attend(RpcCall *call, GError **error)
{
    Ending session = {0};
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

/* `silent` maps a session to its seconds of silence. Returns the same a second later. */
static GHashTable *age_sessions(Manager *manager, GHashTable *silent)
{
    GHashTable *still = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_autoptr(GArray) sessions = catalog_collect(
        manager->catalog, "SELECT id FROM session WHERE caches <> 0 UNION SELECT session FROM hold"
                          " WHERE session <> " ABANDONED_SESSION " UNION SELECT session FROM file_lock");
    for (unsigned i = 0; i < sessions->len; i++) {
        Ending ending = {.manager = manager, .session = g_array_index(sessions, uint64_t, i)};
        if (leases_has_session(manager->leases, ending.session))
            continue;
        unsigned seconds = GPOINTER_TO_UINT(silent ? g_hash_table_lookup(silent, &ending.session) : NULL) + 1;
        g_hash_table_insert(still, g_memdup2(&ending.session, sizeof(uint64_t)), GUINT_TO_POINTER(seconds));
        if (seconds >= LOCK_GRACE_SECONDS)
            catalog_write(manager->catalog, seconds >= HOLD_GRACE_SECONDS ? drop_holds : drop_locks, &ending,
                          LAZILY, NULL);
    }
    return still;
}

static void *run_clearing(void *context)
{
    Manager *manager = context;
    for (GHashTable *silent = NULL;; g_usleep(SECOND_US)) {
        g_autoptr(GHashTable) before = silent;
        /* What a client does under an exclusive lease cannot be refused, and would use up the reserve. */
        if (catalog_space(manager->catalog).full)
            leases_recall_exclusive(manager->leases);
        silent = age_sessions(manager, before);
        sessions_end_abandoned_holds(manager);
    }
    return NULL;
}

/* Apart from the clearing, which may wait for a site or for the very lease that is to expire. */
static void *run_expiry(void *context)
{
    for (Manager *manager = context;; g_usleep(TICK_US)) {
        leases_expire(manager->leases);
        sites_watch(manager->sites);
    }
    return NULL;
}

static bool restore(Store *store, void *context, GError **error)
{
    (void)error;
    Manager *manager = context;
    g_autoptr(Rows) rows = store_select(store, "SELECT id FROM session WHERE caches <> 0");
    while (rows_next(rows))
        leases_restore_session(manager->leases, rows_u64(rows, 0), manager->shared ? TERM_US : 0);
    return true;
}

bool sessions_start(Manager *manager, GError **error)
{
    if (!catalog_read(manager->catalog, restore, manager, error))
        return false;
    process_start_thread("expiry", run_expiry, manager);
    process_start_thread("clearing", run_clearing, manager);
    return true;
}
