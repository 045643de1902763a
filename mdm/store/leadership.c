#include "mdm/store/leadership.h"

#include "base/error.h"
#include "base/process.h"

#include <inttypes.h>
#include <stdlib.h>

/* Advisory locks are "ATLS" and a number. */
#define LOCK_CLASS "1096043603"
#define OFFICE_LOCK LOCK_CLASS ", 1"
#define SESSIONS_KEY "2"
#define SESSIONS_LOCK LOCK_CLASS ", " SESSIONS_KEY
#define STANDBYS_LOCK LOCK_CLASS ", 3"

#define PING_US (500 * MILLISECOND_US)
#define CERTAIN_US (TENURE_US - 250 * MILLISECOND_US)
#define ENDING_POLL_US (5 * MILLISECOND_US)

/* Apart from the catalog's schema, which a restore replaces. */
#define TABLES                                                                                               \
    "CREATE SCHEMA IF NOT EXISTS atlasfs_managers;"                                                          \
    "CREATE TABLE IF NOT EXISTS atlasfs_managers.epoch AS SELECT 0::bigint AS number;"                       \
    "CREATE TABLE IF NOT EXISTS atlasfs_managers.manager(address bytea PRIMARY KEY, joined timestamptz NOT " \
    "NULL)"
#define ADDRESSES                                                                 \
    "SELECT string_agg(address, ',' ORDER BY address) FROM (SELECT address FROM " \
    "atlasfs_managers.manager ORDER BY joined DESC LIMIT 8) latest"

typedef struct {
    char *location;
    Session *session;
    GError *failure;
    bool enrolled;
    uint64_t epoch;     /* 0 until it is taken */
    int64_t certain_us; /* atomic: until when, or 0 */
    char *addresses;
} Tenure;

/* A move of the catalog has two. */
static Tenure tenures[2];
static Candidacy candidate;

void tenure_stand(const Candidacy *candidacy)
{
    candidate = *candidacy;
}

static void give_up(const GError *cause)
{
    if (candidate.give_up)
        candidate.give_up(cause);
    process_die(EXIT_FAILURE, "%s", cause->message);
}

void tenure_check(void)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tenures); i++) {
        int64_t certain_us = __atomic_load_n(&tenures[i].certain_us, __ATOMIC_RELAXED);
        if (certain_us && clock_boot_us() > certain_us)
            give_up(g_error_new(ATLAS_ERROR, ETIMEDOUT,
                                "catalog: nothing was heard from PostgreSQL for %d seconds",
                                (int)(TENURE_US / SECOND_US)));
    }
}

static Tenure *find(const char *location)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tenures); i++)
        if (g_strcmp0(tenures[i].location, location) == 0)
            return &tenures[i];
    return NULL;
}

static bool ping(Tenure *tenure)
{
    int64_t sent_us = clock_boot_us();
    session_send(tenure->session, ADDRESSES, STORE_VALUES(), RUN_PLAINLY);
    g_autoptr(PGresult) result = session_await(tenure->session);
    if (!result)
        return false;
    __atomic_store_n(&tenure->certain_us, sent_us + CERTAIN_US, __ATOMIC_RELAXED);
    const char *addresses = PQgetvalue(result, 0, 0);
    if (candidate.announce && g_strcmp0(addresses, tenure->addresses) != 0) {
        g_free(tenure->addresses);
        tenure->addresses = g_strdup(addresses);
        candidate.announce(tenure->epoch, addresses);
    }
    return true;
}

static void *run_pings(void *context)
{
    Tenure *tenure = context;
    do
        g_usleep(PING_US);
    while (ping(tenure));
    give_up(tenure->failure);
    return NULL;
}

/* A ping that gets no answer never returns. */
static void *run_checks(void *unused)
{
    for (;; g_usleep(PING_US))
        tenure_check();
    return unused;
}

/* The tables are missing until a first manager has made them. */
static void enrol(Tenure *tenure)
{
    if (!candidate.address || tenure->enrolled)
        return;
    session_send_script(tenure->session, "SELECT to_regclass('atlasfs_managers.manager') IS NOT NULL");
    tenure->enrolled = session_await_number(tenure->session);
    if (tenure->enrolled)
        session_send(
            tenure->session,
            "INSERT INTO atlasfs_managers.manager VALUES(?1, now()) ON CONFLICT(address) DO UPDATE SET "
            "joined = now()",
            STORE_VALUES(TEXT(candidate.address)), RUN_PLAINLY);
    session_await_number(tenure->session);
}

static void shut_out_others(Tenure *tenure)
{
    Session *session = tenure->session;
    session_send_script(session,
                        TABLES "; UPDATE atlasfs_managers.epoch SET number = number + 1 RETURNING number");
    tenure->epoch = (uint64_t)session_await_number(session);
    for (bool left = true; left && !tenure->failure; g_usleep(ENDING_POLL_US)) {
        session_send_script(
            session, "SELECT COUNT(pg_terminate_backend(pid)) FROM pg_locks WHERE locktype = 'advisory'"
                     " AND classid = " LOCK_CLASS " AND objid = " SESSIONS_KEY " AND objsubid = 2"
                     " AND database = (SELECT oid FROM pg_database WHERE datname = current_database())");
        left = session_await_number(session);
    }
}

static bool try_lock(Tenure *tenure)
{
    enrol(tenure);
    session_send_script(tenure->session,
                        "SELECT CASE WHEN %s THEN pg_try_advisory_lock(" OFFICE_LOCK ") ELSE false END",
                        candidate.stands_by ? "true" : "pg_try_advisory_xact_lock(" STANDBYS_LOCK ")");
    if (!session_await_number(tenure->session))
        return false;
    shut_out_others(tenure);
    enrol(tenure);
    return ping(tenure);
}

bool tenure_take(const char *location, GError **error)
{
    Tenure *tenure = find(location);
    if (!tenure) {
        tenure = find(NULL);
        tenure->location = g_strdup(location);
    }
    if (tenure->epoch)
        return true;
    if (!tenure->session) {
        tenure->session = session_open(location, &tenure->failure, NULL, error);
        if (!tenure->session)
            return false;
        session_send_script(
            tenure->session, "SET idle_session_timeout = %" PRId64 ";%s", TENURE_US / MILLISECOND_US,
            candidate.stands_by ? "SELECT 1 FROM pg_advisory_lock_shared(" STANDBYS_LOCK ")" : "");
        session_await_number(tenure->session);
    }
    if (try_lock(tenure)) {
        process_start_thread("tenure", run_pings, tenure);
        process_start_thread("tenure check", run_checks, NULL);
        return true;
    }
    g_autofree char *name = session_name(location);
    if (!tenure->failure)
        return fail(error, EBUSY, "another manager is running on the catalog %s", name);
    g_clear_pointer(&tenure->session, session_close);
    tenure->epoch = 0;
    error_move(error, &tenure->failure);
    return fail_prefix(error, "%s", name);
}

Session *tenure_open_session(const char *location, GError **failure, GError **error)
{
    const Tenure *tenure = find(location);
    uint64_t epoch = tenure ? tenure->epoch : 0;
    Session *session = session_open(location, failure, epoch ? give_up : NULL, error);
    if (!session || !epoch)
        return session;
    session_send_script(session, "SELECT pg_advisory_lock_shared(" SESSIONS_LOCK ");"
                                 "SELECT number FROM atlasfs_managers.epoch");
    if ((uint64_t)session_await_number(session) != epoch && !*failure)
        give_up(g_error_new(ATLAS_ERROR, ESTALE, "catalog: another manager has taken over"));
    return session;
}
