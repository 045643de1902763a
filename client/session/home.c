#include "client/session/home.h"

#include "base/error.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/lease_stream.h"

static bool takes_hold(const Atlas__Op *op)
{
    return op->kind_case == ATLAS__OP__KIND_OPEN ||
           (op->kind_case == ATLAS__OP__KIND_MAKE && op->make->handle);
}

const Atlas__Result *home_or_call(Session *session, Atlas__Op *op, bool *at_home, Arena *arena,
                                  GError **error)
{
    const StationCalls *calls = session->station;
    const Atlas__Result *result = NULL;
    *at_home = calls && calls->carry_out(calls->station, op, *at_home, &result, arena, error);
    if (*at_home) {
        /* The cache keeps none of it, but tells whoever is reading the same inode to read again. */
        if (result)
            cache_apply(session->cache, session->batcher, op, result);
        return result;
    }
    if (takes_hold(op) && !lease_stream_wake(session, error))
        return NULL;
    result = batcher_call(session->batcher, op, false, arena, error);
    for (size_t i = 0; result && i < result->n_attrs; i++)
        home_observe(session, result->attrs[i]);
    return result;
}

uint64_t home_or_post(Session *session, Atlas__Op *op, bool at_home)
{
    const StationCalls *calls = session->station;
    g_autoptr(Arena) arena = calls ? arena_new() : NULL;
    g_autoptr(GError) error = NULL;
    const Atlas__Result *result = NULL;
    /* A lock lies wherever its file does. */
    if ((!at_home && op->kind_case != ATLAS__OP__KIND_LOCK) || !calls ||
        !calls->carry_out(calls->station, op, at_home, &result, arena, &error))
        return batcher_post(session->batcher, op);
    if (error && !error_is(error, ENOENT))
        g_warning("%s", error->message);
    return 0;
}

bool home_read(Session *session, const char *method, const void *request, void **reply, Arena *arena,
               GError **error)
{
    const StationCalls *calls = session->station;
    return calls && calls->read(calls->station, method, request, reply, arena, error);
}

void *home_or_read(Session *session, const char *method, const void *request, Arena *arena, GError **error)
{
    void *reply = NULL;
    return home_read(session, method, request, &reply, arena, error)
               ? reply
               : session_read(session, method, request, arena, error);
}

uint64_t home_or_new_id(Session *session, uint64_t dir, GError **error)
{
    const StationCalls *calls = session->station;
    uint64_t id = 0;
    return calls && calls->new_id(calls->station, dir, &id, error) ? id : session_new_id(session, error);
}

/* Outside its homes, such a client has waited for each change, and the manager syncs before it answers. */
bool home_or_sync(Session *session, GError **error)
{
    const StationCalls *calls = session->station;
    return calls ? calls->sync(calls->station, error) : batcher_sync(session->batcher, error);
}

void home_observe(Session *session, const Atlas__Attr *attr)
{
    if (session->station && attr && S_ISDIR(attr->mode))
        session->station->observe(session->station->station, attr);
}
