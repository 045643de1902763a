/* The gRPC server. All of its threads poll one completion queue. The thread that receives a request runs
 * the handler, after making sure that another thread is left polling.
 *
 * An exchange is one call. It is in one of these steps:
 *
 *   AWAITING    gRPC has been asked for the next call.
 *   READING     The call has arrived, and its first request is being read.
 *   HANDLING    Its handler is running.
 *   FINISHING   The reply and the status are being sent. Afterwards the exchange is freed.
 *
 * An exchange has at most one batch of gRPC operations outstanding, and is itself the tag of that batch.
 * While HANDLING, the batch is a streamed message: another thread takes its completion from the queue and
 * wakes the handler. */
#include "proto/rpc_core.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/metrics.h"
#include "base/process.h"

#include <grpc/support/alloc.h>
#include <grpc/support/time.h>
#include <string.h>

enum {
    MAX_IDLE_THREADS = 8,
    MAX_THREADS = 4096,
    AWAITED_CALLS = 8,
    MAX_DETAILS_BYTES = 8192
};

typedef struct {
    grpc_server *server;
    grpc_completion_queue *queue;
    const ProtobufCServiceDescriptor *service;
    const RpcMethod *methods;
    PeerGuard guard;
    void *context;
    int threads, idle; /* atomic */
} Server;

typedef enum {
    AWAITING,
    READING,
    HANDLING,
    FINISHING
} Step;

struct RpcExchange {
    Server *server;
    Step step;
    grpc_call *call;
    grpc_call_details details;
    grpc_metadata_array headers;
    grpc_byte_buffer *incoming, *outgoing;
    const ProtobufCMethodDescriptor *types;
    Arena *arena;
    grpc_metadata header, trailer;
    bool headers_sent, compress;
    int cancelled;
    GMutex lock;
    GCond completed;
    bool done, succeeded;
};

static const char *announcement; /* atomic */

static void *poll_queue(void *context);

void rpc_announce(uint64_t epoch, const char *addresses)
{
    g_autofree char *text = g_strdup_printf("%" G_GUINT64_FORMAT " %s", epoch, addresses);
    __atomic_store_n(&announcement, g_intern_string(text), __ATOMIC_RELEASE);
}

static void await_call(Server *server)
{
    RpcExchange *exchange = g_new0(RpcExchange, 1);
    exchange->server = server;
    grpc_call_details_init(&exchange->details);
    g_mutex_init(&exchange->lock);
    g_cond_init(&exchange->completed);
    grpc_call_error status =
        grpc_server_request_call(server->server, &exchange->call, &exchange->details, &exchange->headers,
                                 server->queue, server->queue, exchange);
    g_assert(status == GRPC_CALL_OK);
}

static void free_exchange(RpcExchange *exchange)
{
    g_clear_pointer(&exchange->incoming, grpc_byte_buffer_destroy);
    g_clear_pointer(&exchange->outgoing, grpc_byte_buffer_destroy);
    grpc_call_details_destroy(&exchange->details);
    grpc_metadata_array_destroy(&exchange->headers);
    g_clear_pointer(&exchange->call, grpc_call_unref);
    g_clear_pointer(&exchange->arena, arena_free);
    g_mutex_clear(&exchange->lock);
    g_cond_clear(&exchange->completed);
    g_free(exchange);
}

static void start_ops(RpcExchange *exchange, const grpc_op *ops, size_t count)
{
    grpc_call_error status = grpc_call_start_batch(exchange->call, ops, count, exchange, NULL);
    g_assert(status == GRPC_CALL_OK);
}

static void start_receive(RpcExchange *exchange)
{
    start_ops(exchange,
              &(grpc_op){.op = GRPC_OP_RECV_MESSAGE, .data.recv_message.recv_message = &exchange->incoming},
              1);
}

/* Fills in the operations that send `message`, if any, and returns their number. */
static size_t prepare_send(RpcExchange *exchange, const void *message, grpc_op *ops)
{
    size_t count = 0;
    if (!exchange->headers_sent) {
        const char *managers = __atomic_load_n(&announcement, __ATOMIC_ACQUIRE);
        exchange->header.key = grpc_slice_from_static_string(RPC_MANAGERS_KEY);
        exchange->header.value = grpc_slice_from_static_string(managers ? managers : "");
        ops[count++] = (grpc_op){
            .op = GRPC_OP_SEND_INITIAL_METADATA,
            .data.send_initial_metadata = {
                managers != NULL, &exchange->header, {exchange->compress, GRPC_COMPRESS_LEVEL_LOW}}};
    }
    exchange->headers_sent = true;
    if (message) {
        g_assert(((const ProtobufCMessage *)message)->descriptor == exchange->types->output);
        exchange->outgoing = rpc_core_pack(message);
        ops[count++] =
            (grpc_op){.op = GRPC_OP_SEND_MESSAGE, .data.send_message.send_message = exchange->outgoing};
    }
    return count;
}

static bool wait_for_ops(RpcExchange *exchange)
{
    LOCK(exchange);
    while (!exchange->done)
        g_cond_wait(&exchange->completed, &exchange->lock);
    exchange->done = false;
    return exchange->succeeded;
}

bool rpc_send(RpcCall *call, const void *message, GError **error)
{
    g_assert(call->exchange->step == HANDLING);
    grpc_op ops[2];
    start_ops(call->exchange, ops, prepare_send(call->exchange, message, ops));
    bool sent = wait_for_ops(call->exchange);
    g_clear_pointer(&call->exchange->outgoing, grpc_byte_buffer_destroy);
    return sent || fail(error, ECANCELED, "the caller has gone");
}

void *rpc_receive(RpcCall *call, Arena *arena)
{
    g_assert(call->exchange->step == HANDLING);
    RpcExchange *exchange = call->exchange;
    start_receive(exchange);
    if (!wait_for_ops(exchange) || !exchange->incoming)
        return NULL;
    return rpc_core_unpack(g_steal_pointer(&exchange->incoming), exchange->types->input, arena, NULL);
}

const char *rpc_peer_host(RpcCall *call)
{
    char *uri = grpc_call_get_peer(call->exchange->call);
    g_autofree char *address = g_uri_unescape_string(strchr(uri, ':') ? strchr(uri, ':') + 1 : "", NULL);
    gpr_free(uri);
    char *host = NULL;
    uint16_t port = 0;
    return address && address_split(address, &host, &port, NULL) ? arena_take(call->arena, host) : "";
}

static grpc_status_code status_for(int code)
{
    switch (code) {
    case ENOENT:
        return GRPC_STATUS_NOT_FOUND;
    case EEXIST:
        return GRPC_STATUS_ALREADY_EXISTS;
    case EACCES:
    case EPERM:
    case EKEYREVOKED:
        return GRPC_STATUS_PERMISSION_DENIED;
    case EINVAL:
    case EBADMSG:
    case ENAMETOOLONG:
        return GRPC_STATUS_INVALID_ARGUMENT;
    case ENOSPC:
        return GRPC_STATUS_RESOURCE_EXHAUSTED;
    case ENOSYS:
        return GRPC_STATUS_UNIMPLEMENTED;
    case EIO:
        return GRPC_STATUS_INTERNAL;
    default:
        return GRPC_STATUS_FAILED_PRECONDITION;
    }
}

static void finish(RpcExchange *exchange, const void *reply, const GError *error)
{
    g_assert(exchange->step == HANDLING && !exchange->outgoing);
    grpc_op ops[4];
    size_t count = prepare_send(exchange, error ? NULL : reply, ops);
    grpc_op *status = &ops[count++];
    *status = (grpc_op){.op = GRPC_OP_SEND_STATUS_FROM_SERVER};
    grpc_slice details = grpc_empty_slice();
    if (error) {
        /* An error of ours that quotes an unanswered call must not pass for this call going unanswered. */
        int code = rpc_unanswered(error) ? EIO : error_code(error);
        const char *text = message_error_text(exchange->arena, error);
        details = grpc_slice_from_copied_buffer(text, MIN(strlen(text), MAX_DETAILS_BYTES));
        exchange->trailer.key = grpc_slice_from_static_string(RPC_ERRNO_KEY);
        exchange->trailer.value =
            grpc_slice_from_static_string(arena_take(exchange->arena, g_strdup_printf("%d", code)));
        status->data.send_status_from_server.status = status_for(code);
        status->data.send_status_from_server.status_details = &details;
        status->data.send_status_from_server.trailing_metadata = &exchange->trailer;
        status->data.send_status_from_server.trailing_metadata_count = 1;
    }
    ops[count++] = (grpc_op){.op = GRPC_OP_RECV_CLOSE_ON_SERVER,
                             .data.recv_close_on_server.cancelled = &exchange->cancelled};
    exchange->step = FINISHING;
    start_ops(exchange, ops, count);
    grpc_slice_unref(details);
}

static Peer identify(grpc_call *call)
{
    grpc_auth_context *context = grpc_call_auth_context(call);
    grpc_auth_property_iterator names =
        grpc_auth_context_find_properties_by_name(context, GRPC_X509_CN_PROPERTY_NAME);
    const grpc_auth_property *name = grpc_auth_property_iterator_next(&names);
    Peer peer = peer_parse(name ? name->value : "");
    grpc_auth_context_release(context);
    return peer;
}

static const RpcMethod *find_method(const Server *server, const char *path)
{
    size_t length = strlen(server->service->name);
    if (path[0] != '/' || strncmp(path + 1, server->service->name, length) != 0 || path[length + 1] != '/')
        return NULL;
    for (const RpcMethod *method = server->methods; method->name; method++)
        if (g_str_equal(path + length + 2, method->name))
            return method;
    return NULL;
}

static bool dispatch(RpcExchange *exchange, RpcCall *call, GError **error)
{
    const Server *server = exchange->server;
    g_autofree char *path = rpc_core_slice_text(exchange->details.method);
    const RpcMethod *method = find_method(server, path);
    if (!method)
        return fail(error, ENOSYS, "%s is unknown to atlasfs " ATLAS_VERSION, path);
    if (!peer_check(&call->peer, method->roles, method->name, error) ||
        (server->guard && !server->guard(server->context, &call->peer, method->name, error)))
        return false;
    if (!exchange->incoming)
        return fail(error, EINVAL, "%s needs a request", method->name);
    exchange->types = protobuf_c_service_descriptor_get_method_by_name(server->service, method->name);
    call->request =
        rpc_core_unpack(g_steal_pointer(&exchange->incoming), exchange->types->input, call->arena, error);
    if (!method->streams)
        call->reply = message_new(call->arena, exchange->types->output);
    int64_t started_us = clock_now_us();
    bool handled = call->request && method->handle(call, error);
    metrics_count_call(method->name, !handled, clock_now_us() - started_us);
    return handled;
}

static bool add_thread(Server *server)
{
    if (g_atomic_int_get(&server->threads) >= MAX_THREADS)
        return false;
    g_atomic_int_inc(&server->threads);
    g_atomic_int_inc(&server->idle);
    process_start_thread("rpc", poll_queue, server);
    return true;
}

static void handle(RpcExchange *exchange)
{
    Server *server = exchange->server;
    exchange->step = HANDLING;
    exchange->arena = arena_new();
    RpcCall call = {.context = server->context,
                    .peer = identify(exchange->call),
                    .arena = exchange->arena,
                    .exchange = exchange};
    g_autoptr(GError) error = NULL;
    if (g_atomic_int_dec_and_test(&server->idle) && !add_thread(server))
        error_set(&error, EBUSY, "more than %d calls are under way", MAX_THREADS);
    else
        dispatch(exchange, &call, &error);
    exchange->compress = call.compress && !address_is_loopback(rpc_peer_host(&call));
    finish(exchange, call.reply, error);
    g_atomic_int_inc(&server->idle);
}

static void advance(RpcExchange *exchange, bool succeeded)
{
    switch (exchange->step) {
    case AWAITING:
        await_call(exchange->server);
        if (!succeeded) {
            free_exchange(exchange);
            break;
        }
        exchange->step = READING;
        start_receive(exchange);
        break;
    case READING:
        handle(exchange);
        break;
    case HANDLING:
        g_mutex_lock(&exchange->lock);
        exchange->done = true;
        exchange->succeeded = succeeded;
        g_cond_signal(&exchange->completed);
        g_mutex_unlock(&exchange->lock);
        break;
    case FINISHING:
        free_exchange(exchange);
        break;
    }
}

static bool retire_if_spare(Server *server)
{
    int idle = g_atomic_int_get(&server->idle);
    if (idle <= MAX_IDLE_THREADS || !g_atomic_int_compare_and_exchange(&server->idle, idle, idle - 1))
        return false;
    g_atomic_int_add(&server->threads, -1);
    return true;
}

static void *poll_queue(void *context)
{
    Server *server = context;
    do {
        grpc_event event =
            grpc_completion_queue_next(server->queue, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
        if (event.type == GRPC_OP_COMPLETE)
            advance(event.tag, event.success);
    } while (!retire_if_spare(server));
    return NULL;
}

/* gRPC does not say why it cannot listen, so the same address is tried by hand. */
static bool fail_listening(const char *address, GError **error)
{
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (!address_split(address, &host, &port, error))
        return false;
    g_auto(Fd) fd = address_listen(host, &port, error);
    return fd >= 0 && fail(error, EINVAL, "cannot serve %s with these credentials", address);
}

bool rpc_serve(const Credentials *credentials, const char *address, const ProtobufCServiceDescriptor *service,
               const RpcMethod *methods, PeerGuard guard, void *context, GError **error)
{
    for (const RpcMethod *method = methods; method->name; method++)
        g_assert(protobuf_c_service_descriptor_get_method_by_name(service, method->name));
    rpc_core_start();
    /* The manager's callers may be on metered links, and it has leases to tell it who has gone. */
    g_autoptr(GArray) args = rpc_core_options(credentials->role == ROLE_MANAGER);
    grpc_server *listener = grpc_server_create(&(grpc_channel_args){args->len, (grpc_arg *)args->data}, NULL);
    grpc_ssl_pem_key_cert_pair pair = {credentials->key_pem, credentials->certificate_pem};
    grpc_server_credentials *tls = grpc_ssl_server_credentials_create_ex(
        credentials->authority_pem, &pair, 1, GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY,
        NULL);
    int port = grpc_server_add_http2_port(listener, address, tls);
    grpc_server_credentials_release(tls);
    if (!port) {
        grpc_server_destroy(listener);
        return fail_listening(address, error);
    }
    Server *server = g_new(Server, 1);
    *server = (Server){.server = listener,
                       .queue = grpc_completion_queue_create_for_next(NULL),
                       .service = service,
                       .methods = methods,
                       .guard = guard,
                       .context = context};
    grpc_server_register_completion_queue(listener, server->queue, NULL);
    grpc_server_start(listener);
    for (int i = 0; i < AWAITED_CALLS; i++)
        await_call(server);
    return add_thread(server);
}
