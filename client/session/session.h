/* A client's session with the manager, and the calls that are made in it. Thread-safe.
 *
 * The manager knows a client by its session. Leases, holds on open files and locks belong to the session, and
 * operations are numbered within it. A client with a cache directory records the session's number there, so
 * that after a crash it can replay its journal in the same session. A session lasts as long as its process.
 */
#pragma once

#include "base/clock.h"
#include "client/objects/site_table.h"
#include "client/session/uplink.h"

typedef struct Batcher Batcher;
typedef struct Cache Cache;
typedef struct StationCalls StationCalls;

typedef struct Session {
    const Credentials *credentials;
    ClientOptions options;
    uint64_t id;
    bool caches; /* it takes leases, and has a journal */
    RpcChannel *manager;
    SiteTable *site_table;
    Cache *cache;
    Batcher *batcher;
    struct Failures *failures;
    struct LeaseStream *lease_stream;
    Uplink *uplink;              /* these two are NULL unless it serves a station */
    const StationCalls *station; /* set before the client is used */
    int stopping;                /* atomic */
    int64_t heard_us;            /* atomic: the last notice from the manager */
    int cut_off;                 /* atomic: a call has gone unanswered since then, and that was long ago */

    GMutex id_lock;
    uint64_t next_id, ids_left;
    int has_reserved; /* atomic */
} Session;

#define SESSION_CONNECT_TIMEOUT_US (6 * SECOND_US)

RpcChannel *session_channel(const Credentials *credentials);

Session *session_new(const Credentials *credentials, const ClientOptions *options);

/* Learns of the sites, and replays what a crash left in the journal. Call before lease_stream_start(). */
bool session_start(Session *session, GError **error);

/* As client_stop(). */
bool session_stop(Session *session, GError **error);

bool session_refresh_sites(Session *session, int64_t timeout_us, GError **error);

/* Says whether to make a call to the manager again, having paused, and if not moves `*cause` to `*error`. */
bool session_should_retry(Session *session, int64_t started_us, GError **cause, GError **error);

/* Calls the manager, riding out a restart. */
void *session_call(Session *session, const char *method, const void *request, Arena *arena, GError **error);

/* The same for a read, which must see this client's own changes: they are sent first. */
void *session_read(Session *session, const char *method, const void *request, Arena *arena, GError **error);

/* The same, but it fails with ENOTCONN after a few seconds of silence from the manager, and then at once
 * until that has been heard again. At a station, every call fails sooner still, with EHOSTUNREACH. */
void *session_read_briefly(Session *session, const char *method, const void *request, Arena *arena,
                           GError **error);

/* Whether a call that failed with `*cause` is worth making again, because that was ENOSPC and a site turns
 * out to have room once removed files are gone. If so, clears it. */
bool session_reclaim(Session *session, bool at_home, GError **cause);

/* A number for a new inode or object, or 0. */
uint64_t session_new_id(Session *session, GError **error);
