#include "mdm/store/leadership.h"

#include "base/error.h"
#include "base/process.h"

#include <inttypes.h>
#include <stdlib.h>

/* Advisory locks are "ATLS" and a number. */
#define LOCK_CLASS "1096043603"
#define LEADER_LOCK LOCK_CLASS ", 1"
#define SESSIONS_KEY "2"
#define SESSIONS_LOCK LOCK_CLASS ", " SESSIONS_KEY
#define STANDBYS_LOCK LOCK_CLASS ", 3"

#define PING_US (500 * MILLISECOND_US)
#define CERTAIN_US (TERM_US - 250 * MILLISECOND_US)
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
    PgConnection *connection;
    GError *failure;
    bool enrolled;
    uint64_t epoch;     /* 0 until it is taken */
    int64_t certain_us; /* atomic: until when, or 0 */
    char *addresses;
} Leadership;

/* A move of the catalog has two. */
static Leadership tenures[2];
static Candidacy candidate;

void leadership_stand(const Candidacy *candidacy)
{
    candidate = *candidacy;
}

static void give_up(const GError *cause)
{
    if (candidate.give_up)
        candidate.give_up(cause);
    process_die(EXIT_FAILURE, "%s", cause->message);
}

void leadership_check(void)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tenures); i++) {
        int64_t certain_us = __atomic_load_n(&tenures[i].certain_us, __ATOMIC_RELAXED);
        if (certain_us && clock_boot_us() > certain_us)
            give_up(g_error_new(ATLAS_ERROR, ETIMEDOUT,
                                "catalog: nothing was heard from PostgreSQL for %d seconds",
                                (int)(TERM_US / SECOND_US)));
    }
}

static Leadership *find(const char *location)
{
    for (size_t i = 0; i < G_N_ELEMENTS(tenures); i++)
        if (g_strcmp0(tenures[i].location, location) == 0)
            return &tenures[i];
    return NULL;
}

static bool ping(Leadership *leadership)
{
    int64_t sent_us = clock_boot_us();
    pg_send(leadership->connection, ADDRESSES, STORE_VALUES(), RUN_PLAINLY);
    g_autoptr(PGresult) result = pg_await(leadership->connection);
    if (!result)
        return false;
    __atomic_store_n(&leadership->certain_us, sent_us + CERTAIN_US, __ATOMIC_RELAXED);
    const char *addresses = PQgetvalue(result, 0, 0);
    if (candidate.announce && g_strcmp0(addresses, leadership->addresses) != 0) {
        g_free(leadership->addresses);
        leadership->addresses = g_strdup(addresses);
        candidate.announce(leadership->epoch, addresses);
    }
    return true;
}

static void *run_pings(void *context)
{
    Leadership *leadership = context;
    do
        g_usleep(PING_US);
    while (ping(leadership));
    give_up(leadership->failure);
    return NULL;
}

/* A ping that gets no answer never returns. */
static void *run_checks(void *unused)
{
    for (;; g_usleep(PING_US))
        leadership_check();
    return unused;
}

/* The tables are missing until a first manager has made them. */
static void enrol(Leadership *leadership)
{
    if (!candidate.address || leadership->enrolled)
        return;
    pg_send_script(leadership->connection, "SELECT to_regclass('atlasfs_managers.manager') IS NOT NULL");
    leadership->enrolled = pg_await_number(leadership->connection);
    if (leadership->enrolled)
        pg_send(leadership->connection,
                "INSERT INTO atlasfs_managers.manager VALUES(?1, now()) ON CONFLICT(address) DO UPDATE SET "
                "joined = now()",
                STORE_VALUES(TEXT(candidate.address)), RUN_PLAINLY);
    pg_await_number(leadership->connection);
}

static void shut_out_others(Leadership *leadership)
{
    PgConnection *connection = leadership->connection;
    pg_send_script(connection,
                   TABLES "; UPDATE atlasfs_managers.epoch SET number = number + 1 RETURNING number");
    leadership->epoch = (uint64_t)pg_await_number(connection);
    for (bool left = true; left && !leadership->failure; g_usleep(ENDING_POLL_US)) {
        pg_send_script(connection,
                       "SELECT COUNT(pg_terminate_backend(pid)) FROM pg_locks WHERE locktype = 'advisory'"
                       " AND classid = " LOCK_CLASS " AND objid = " SESSIONS_KEY " AND objsubid = 2"
                       " AND database = (SELECT oid FROM pg_database WHERE datname = current_database())");
        left = pg_await_number(connection);
    }
}

static bool try_lock(Leadership *leadership)
{
    enrol(leadership);
    pg_send_script(leadership->connection,
                   "SELECT CASE WHEN %s THEN pg_try_advisory_lock(" LEADER_LOCK ") ELSE false END",
                   candidate.stands_by ? "true" : "pg_try_advisory_xact_lock(" STANDBYS_LOCK ")");
    if (!pg_await_number(leadership->connection))
        return false;
    shut_out_others(leadership);
    enrol(leadership);
    return ping(leadership);
}

bool leadership_take(const char *location, GError **error)
{
    Leadership *leadership = find(location);
    if (!leadership) {
        leadership = find(NULL);
        leadership->location = g_strdup(location);
    }
    if (leadership->epoch)
        return true;
    if (!leadership->connection) {
        leadership->connection = pg_open(location, &leadership->failure, NULL, error);
        if (!leadership->connection)
            return false;
        pg_send_script(leadership->connection, "SET idle_session_timeout = %" PRId64 ";%s",
                       TERM_US / MILLISECOND_US,
                       candidate.stands_by ? "SELECT 1 FROM pg_advisory_lock_shared(" STANDBYS_LOCK ")" : "");
        pg_await_number(leadership->connection);
    }
    if (try_lock(leadership)) {
        process_start_thread("leadership", run_pings, leadership);
        process_start_thread("leader check", run_checks, NULL);
        return true;
    }
    g_autofree char *name = pg_name(location);
    if (!leadership->failure)
        return fail(error, EBUSY, "another manager is running on the catalog %s", name);
    g_clear_pointer(&leadership->connection, pg_close);
    leadership->epoch = 0;
    error_move(error, &leadership->failure);
    return fail_prefix(error, "%s", name);
}

PgConnection *leadership_connect(const char *location, GError **failure, GError **error)
{
    const Leadership *leadership = find(location);
    uint64_t epoch = leadership ? leadership->epoch : 0;
    PgConnection *connection = pg_open(location, failure, epoch ? give_up : NULL, error);
    if (!connection || !epoch)
        return connection;
    pg_send_script(connection, "SELECT pg_advisory_lock_shared(" SESSIONS_LOCK ");"
                               "SELECT number FROM atlasfs_managers.epoch");
    if ((uint64_t)pg_await_number(connection) != epoch && !*failure)
        give_up(g_error_new(ATLAS_ERROR, ESTALE, "catalog: another manager has taken over"));
    return connection;
}
