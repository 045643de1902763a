#include "dcm/routes.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"

#include <fcntl.h>

bool route_object(const Root *root, WriteSessions *sessions, HttpExchange *exchange, GError **error)
{
    const Atlas__ObjectCall *call = exchange->request;
    Atlas__ObjectState *state = MESSAGE_NEW(exchange->arena, object_state);
    exchange->message = state;
    if (call->session ? !write_sessions_apply(sessions, exchange, state, error)
                      : !object_serve(root, call, state, error))
        return false;
    if (call->action == ATLAS__OBJECT_CALL__ACTION__PREPARE && call->start_session)
        state->session = write_sessions_start(sessions, bytes_text(call->path));
    if (call->action == ATLAS__OBJECT_CALL__ACTION__DISCARD)
        write_sessions_release(sessions, bytes_text(call->path));
    return true;
}

static bool check_reply_size(uint64_t size, GError **error)
{
    return size <= ROUTE_MAX_REPLY_BYTES ||
           fail(error, EMSGSIZE, "one request may read at most %d bytes", ROUTE_MAX_REPLY_BYTES);
}

bool route_read(const Root *root, WriteSessions *sessions, HttpExchange *exchange, GError **error)
{
    const Atlas__ObjectCall *call = exchange->request;
    g_auto(Fd) fd = check_reply_size(call->length, error) && write_sessions_check(sessions, call, error)
                        ? root_open(root, bytes_text(call->path), O_RDONLY, error)
                        : -1;
    if (fd < 0)
        return false;
    g_autofree char *data = g_malloc(call->length + 1);
    ssize_t size = io_read_at(fd, data, call->length, call->offset, error);
    if (size < 0)
        return fail_prefix(error, "%s", bytes_text(call->path));
    exchange->bytes = g_bytes_new_take(g_steal_pointer(&data), (size_t)size);
    return true;
}

static bool store_parcel(const Root *root, const Atlas__Parcel *parcel, GError **error)
{
    int fd = root_open(root, bytes_text(parcel->path), O_WRONLY | O_CREAT, error);
    if (fd < 0)
        return false;
    bool written =
        fault_pass("store.write", error) && io_write_at(fd, parcel->data.data, parcel->data.len, 0, error);
    /* NFS reports a failed write only here. */
    if (close(fd) != 0 && written)
        written = fail_errno(error, "write");
    return written || fail_prefix(error, "%s", bytes_text(parcel->path));
}

bool route_store(const Root *root, HttpExchange *exchange, GError **error)
{
    const Atlas__Bundle *bundle = exchange->request;
    exchange->message = MESSAGE_NEW(exchange->arena, empty);
    for (size_t i = 0; i < bundle->n_parcels; i++)
        if (!path_is_reserved(bytes_text(bundle->parcels[i]->path)))
            return fail(error, EPERM, "'%s' is not the path of a new object",
                        bytes_text(bundle->parcels[i]->path));
    for (size_t i = 0; i < bundle->n_parcels; i++) {
        if (store_parcel(root, bundle->parcels[i], error))
            continue;
        /* The client will send the whole bundle elsewhere. */
        for (size_t stored = 0; stored <= i; stored++)
            root_remove(root, bytes_text(bundle->parcels[stored]->path), NULL);
        return false;
    }
    return true;
}

bool route_fetch(const Root *root, HttpExchange *exchange, GError **error)
{
    const Atlas__Bundle *wanted = exchange->request;
    Atlas__Bundle *reply = MESSAGE_NEW(exchange->arena, bundle);
    exchange->message = reply;
    uint64_t total = 0;
    for (size_t i = 0; i < wanted->n_parcels; i++) {
        uint64_t size = wanted->parcels[i]->size;
        total += size;
        if (!check_reply_size(size, error) || !check_reply_size(total, error))
            return false;
        Atlas__Parcel *parcel = MESSAGE_NEW(exchange->arena, parcel);
        MESSAGE_APPEND(exchange->arena, reply, parcels, parcel);
        uint8_t *data = arena_alloc(exchange->arena, size + 1);
        g_auto(Fd) fd = root_open(root, bytes_text(wanted->parcels[i]->path), O_RDONLY, NULL);
        parcel->found = fd >= 0 && io_read_at(fd, data, size + 1, 0, NULL) == (ssize_t)size;
        if (parcel->found)
            parcel->data = (ProtobufCBinaryData){size, data};
    }
    return true;
}
