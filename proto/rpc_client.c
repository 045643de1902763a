/* Each call has a completion queue of its own, so the calling thread drives its own I/O. */
#include "proto/rpc_core.h"

#include "base/error.h"

#include <grpc/grpc_security.h>
#include <grpc/support/time.h>
#include <string.h>

#define RECONNECT_POLL_MS 100

struct RpcChannel {
    grpc_channel *channel;
    const ProtobufCServiceDescriptor *service;
    char *server; /* for messages */
};

struct RpcStream {
    RpcChannel *channel;
    const ProtobufCMethodDescriptor *method;
    grpc_completion_queue *queue;
    grpc_call *call;
    bool greeted, answered;
    grpc_metadata_array headers, trailers;
    grpc_status_code status;
    grpc_slice details;
    grpc_byte_buffer *outgoing, *incoming;
    grpc_op ops[6];
    size_t op_count;
};

RpcChannel *rpc_channel_new(const Credentials *credentials, const ProtobufCServiceDescriptor *service,
                            Role server, const char *name, const char *address)
{
    rpc_core_start();
    g_autofree char *server_name = credentials_server_name(server, name);
    const grpc_channel_args *common = rpc_core_options();
    g_autofree grpc_arg *args = g_new0(grpc_arg, common->num_args + 1);
    memcpy(args + 1, common->args, common->num_args * sizeof(*args));
    args[0] = (grpc_arg){.type = GRPC_ARG_STRING,
                         .key = (char *)GRPC_SSL_TARGET_NAME_OVERRIDE_ARG,
                         .value.string = server_name};

    grpc_ssl_pem_key_cert_pair pair = {credentials->key_pem, credentials->certificate_pem};
    grpc_channel_credentials *tls =
        grpc_ssl_credentials_create(credentials->authority_pem, &pair, NULL, NULL);
    g_autofree char *target = g_strconcat("dns:///", address, NULL);
    RpcChannel *channel = g_atomic_rc_box_new0(RpcChannel);
    channel->channel = grpc_channel_create(target, tls, &(grpc_channel_args){common->num_args + 1, args});
    channel->service = service;
    channel->server = server == ROLE_MANAGER ? g_strdup_printf("the manager at %s", address)
                                             : g_strdup_printf("site %s at %s", name, address);
    grpc_channel_credentials_release(tls);
    return channel;
}

RpcChannel *rpc_channel_ref(RpcChannel *channel)
{
    return g_atomic_rc_box_acquire(channel);
}

static void clear_channel(void *data)
{
    RpcChannel *channel = data;
    grpc_channel_destroy(channel->channel);
    g_free(channel->server);
}

void rpc_channel_unref(RpcChannel *channel)
{
    g_atomic_rc_box_release_full(channel, clear_channel);
}

bool rpc_unanswered(const GError *error)
{
    return error_is(error, ENOTCONN) || error_is(error, ETIMEDOUT);
}

/* A connection is only made while some thread polls, and a call on a channel that has failed ends at once,
 * without polling. */
static void help_reconnect(RpcStream *stream)
{
    grpc_channel *channel = stream->channel->channel;
    if (grpc_channel_check_connectivity_state(channel, true) != GRPC_CHANNEL_TRANSIENT_FAILURE)
        return;
    gpr_timespec deadline =
        gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), gpr_time_from_millis(RECONNECT_POLL_MS, GPR_TIMESPAN));
    grpc_channel_watch_connectivity_state(channel, GRPC_CHANNEL_TRANSIENT_FAILURE, deadline, stream->queue,
                                          stream);
    grpc_completion_queue_pluck(stream->queue, stream, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
}

RpcStream *rpc_stream_open(RpcChannel *channel, const char *method, int64_t timeout_us)
{
    RpcStream *stream = g_new0(RpcStream, 1);
    stream->channel = rpc_channel_ref(channel);
    stream->method = protobuf_c_service_descriptor_get_method_by_name(channel->service, method);
    g_assert(stream->method);
    stream->queue = grpc_completion_queue_create_for_pluck(NULL);
    stream->details = grpc_empty_slice();
    help_reconnect(stream);

    gpr_timespec deadline = gpr_inf_future(GPR_CLOCK_MONOTONIC);
    if (timeout_us != RPC_NO_TIMEOUT)
        deadline = gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), gpr_time_from_micros(timeout_us, GPR_TIMESPAN));
    g_autofree char *path = g_strconcat("/", channel->service->name, "/", method, NULL);
    grpc_slice slice = grpc_slice_from_copied_string(path);
    stream->call = grpc_channel_create_call(channel->channel, NULL, GRPC_PROPAGATE_DEFAULTS, stream->queue,
                                            slice, NULL, deadline, NULL);
    grpc_slice_unref(slice);
    return stream;
}

static grpc_op *add_op(RpcStream *stream, grpc_op_type type)
{
    grpc_op *op = &stream->ops[stream->op_count++];
    *op = (grpc_op){.op = type};
    return op;
}

static void add_send(RpcStream *stream, const void *message, bool last)
{
    g_assert(((const ProtobufCMessage *)message)->descriptor == stream->method->input);
    if (!stream->greeted)
        add_op(stream, GRPC_OP_SEND_INITIAL_METADATA);
    stream->greeted = true;
    stream->outgoing = rpc_core_pack(message);
    add_op(stream, GRPC_OP_SEND_MESSAGE)->data.send_message.send_message = stream->outgoing;
    if (last)
        add_op(stream, GRPC_OP_SEND_CLOSE_FROM_CLIENT);
}

static void add_receive(RpcStream *stream)
{
    if (!stream->answered)
        add_op(stream, GRPC_OP_RECV_INITIAL_METADATA)->data.recv_initial_metadata.recv_initial_metadata =
            &stream->headers;
    stream->answered = true;
    add_op(stream, GRPC_OP_RECV_MESSAGE)->data.recv_message.recv_message = &stream->incoming;
}

static void add_status(RpcStream *stream)
{
    grpc_op *op = add_op(stream, GRPC_OP_RECV_STATUS_ON_CLIENT);
    op->data.recv_status_on_client.trailing_metadata = &stream->trailers;
    op->data.recv_status_on_client.status = &stream->status;
    op->data.recv_status_on_client.status_details = &stream->details;
}

static void run_ops(RpcStream *stream)
{
    grpc_call_error started =
        grpc_call_start_batch(stream->call, stream->ops, stream->op_count, stream, NULL);
    g_assert(started == GRPC_CALL_OK);
    grpc_completion_queue_pluck(stream->queue, stream, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
    stream->op_count = 0;
    g_clear_pointer(&stream->outgoing, grpc_byte_buffer_destroy);
}

static bool check_status(const RpcStream *stream, GError **error)
{
    if (stream->status == GRPC_STATUS_OK)
        return true;
    g_autofree char *details = rpc_core_slice_text(stream->details);
    for (size_t i = 0; i < stream->trailers.count; i++) {
        if (grpc_slice_str_cmp(stream->trailers.metadata[i].key, RPC_ERRNO_KEY) == 0) {
            g_autofree char *code = rpc_core_slice_text(stream->trailers.metadata[i].value);
            return fail(error, (int)g_ascii_strtoll(code, NULL, 10), "%s", details);
        }
    }
    const char *server = stream->channel->server;
    if (stream->status == GRPC_STATUS_DEADLINE_EXCEEDED)
        return fail(error, ETIMEDOUT, "%s did not answer in time", server);
    if (stream->status == GRPC_STATUS_RESOURCE_EXHAUSTED)
        return fail(error, EMSGSIZE, "%s: %s", server, details);
    /* The cause comes last: "failed to connect to all addresses; last error: UNKNOWN: ipv4:...: CAUSE". */
    const char *cause = g_strrstr(details, ": ");
    return fail(error, ENOTCONN, "cannot reach %s: %s", server, cause && cause[2] ? cause + 2 : details);
}

void rpc_stream_send(RpcStream *stream, const void *message, bool last)
{
    add_send(stream, message, last);
    run_ops(stream);
}

void *rpc_stream_receive(RpcStream *stream, Arena *arena, GError **error)
{
    add_receive(stream);
    run_ops(stream);
    if (stream->incoming)
        return rpc_core_unpack(g_steal_pointer(&stream->incoming), stream->method->output, arena, error);
    add_status(stream);
    run_ops(stream);
    check_status(stream, error);
    return NULL;
}

void rpc_stream_free(RpcStream *stream)
{
    g_clear_pointer(&stream->incoming, grpc_byte_buffer_destroy);
    grpc_metadata_array_destroy(&stream->headers);
    grpc_metadata_array_destroy(&stream->trailers);
    grpc_slice_unref(stream->details);
    grpc_call_unref(stream->call);
    grpc_completion_queue_shutdown(stream->queue);
    grpc_completion_queue_destroy(stream->queue);
    rpc_channel_unref(stream->channel);
    g_free(stream);
}

void *rpc_call(RpcChannel *channel, const char *method, const void *request, int64_t timeout_us, Arena *arena,
               GError **error)
{
    g_autoptr(RpcStream) stream = rpc_stream_open(channel, method, timeout_us);
    add_send(stream, request, true);
    add_receive(stream);
    add_status(stream);
    run_ops(stream);
    if (!check_status(stream, error))
        return NULL;
    if (!stream->incoming) {
        error_set(error, EBADMSG, "%s sent no reply to %s", channel->server, method);
        return NULL;
    }
    return rpc_core_unpack(g_steal_pointer(&stream->incoming), stream->method->output, arena, error);
}

bool rpc_call_streaming(RpcChannel *channel, const char *method, const void *request, MessageSink take,
                        void *context, GError **error)
{
    g_autoptr(RpcStream) stream = rpc_stream_open(channel, method, RPC_NO_TIMEOUT);
    rpc_stream_send(stream, request, true);
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        const void *reply = rpc_stream_receive(stream, arena, &cause);
        if (!reply)
            return !cause || error_move(error, &cause);
        if (!take(reply, context, error))
            return false;
    }
}
