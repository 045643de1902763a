/* What an agent keeps for each client that writes to an object through it. Thread-safe.
 *
 * A session lives in the agent's memory alone, so a client that finds its session unknown learns that the
 * agent, and perhaps its machine, has restarted. Within a session:
 *
 * - Writes are carried out in the order of their numbers, however they arrive, and none is after one that
 *   failed. A growing object is therefore always a correct prefix of what was written.
 * - A write that arrives twice is carried out once.
 * - The object is kept open from a write until the next sync. The kernel then reports a failure of the disk
 * to this session, whoever else has seen it, and cannot forget it. Every later sync in the session fails. */
#pragma once

#include "dcm/http.h"
#include "dcm/object.h"

/* The most writes that a client may have sent in a session and not had answered. */
#define SESSION_WINDOW 8

typedef struct WriteSessions WriteSessions;

WriteSessions *write_sessions_new(const Root *root);

/* Returns the id of a new session on the object at `path`. */
uint64_t write_sessions_start(WriteSessions *sessions, const char *path);

/* Fails with EREMCHG if the call names a session that is not known. */
bool write_sessions_check(WriteSessions *sessions, const Atlas__ObjectCall *call, GError **error);

/* Carries out the exchange's call in the session that it names, or fails as above. */
bool write_sessions_apply(WriteSessions *sessions, const HttpExchange *exchange, Atlas__ObjectState *state,
                          GError **error);

/* Closes an object that has been removed, so that its space comes free. */
void write_sessions_release(WriteSessions *sessions, const char *path);
