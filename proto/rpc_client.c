/* Each call has a completion queue of its own, so the calling thread drives its own I/O. */
#include "proto/rpc_channel.h"

#include "base/clock.h"
#include "base/error.h"
#include "proto/site.pb-c.h"

#define RECONNECT_POLL_US (100 * MILLISECOND_US)

struct RpcStream {
    RpcChannel *channel;
    Route *route;
    const ProtobufCMethodDescriptor *method;
    grpc_completion_queue *queue;
    grpc_call *call;
    bool headers_sent, answered, heard;
    bool given_up; /* by the channel's RpcPatience */
    grpc_metadata compression;
    grpc_metadata_array headers, trailers;
    grpc_status_code status;
    grpc_slice details;
    grpc_byte_buffer *outgoing, *incoming;
    grpc_op ops[6];
    size_t op_count;
};

bool rpc_unanswered(const GError *error)
{
    return error_is(error, ENOTCONN) || error_is(error, ETIMEDOUT);
}

/* A connection is only made while some thread polls, and a call on a channel that has failed ends at once,
 * without polling. */
static void help_reconnect(RpcStream *stream)
{
    grpc_channel *channel = stream->route->channel;
    if (grpc_channel_check_connectivity_state(channel, true) != GRPC_CHANNEL_TRANSIENT_FAILURE)
        return;
    grpc_channel_watch_connectivity_state(channel, GRPC_CHANNEL_TRANSIENT_FAILURE,
                                          rpc_core_deadline(RECONNECT_POLL_US), stream->queue, stream);
    grpc_completion_queue_pluck(stream->queue, stream, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
}

RpcStream *rpc_stream_open(RpcChannel *channel, const char *method, int64_t timeout_us)
{
    RpcStream *stream = g_new0(RpcStream, 1);
    stream->channel = rpc_channel_ref(channel);
    const ProtobufCServiceDescriptor *service = rpc_channel_service(channel);
    gpr_timespec deadline = rpc_core_deadline(timeout_us);
    stream->given_up = !rpc_channel_is_patient(channel, method, 0);
    stream->route = rpc_channel_route(channel, stream->given_up ? 1 : timeout_us);
    stream->method = protobuf_c_service_descriptor_get_method_by_name(service, method);
    g_assert(stream->method);
    stream->queue = grpc_completion_queue_create_for_pluck(NULL);
    stream->details = grpc_empty_slice();
    if (!stream->given_up)
        help_reconnect(stream);

    g_autofree char *path = g_strconcat("/", service->name, "/", method, NULL);
    grpc_slice slice = grpc_slice_from_copied_string(path);
    stream->call = grpc_channel_create_call(stream->route->channel, NULL, GRPC_PROPAGATE_DEFAULTS,
                                            stream->queue, slice, NULL, deadline, NULL);
    grpc_slice_unref(slice);
    if (stream->given_up)
        grpc_call_cancel(stream->call, NULL);
    return stream;
}

static grpc_op *add_op(RpcStream *stream, grpc_op_type type)
{
    g_assert(stream->op_count < G_N_ELEMENTS(stream->ops));
    grpc_op *op = &stream->ops[stream->op_count++];
    *op = (grpc_op){.op = type};
    return op;
}

/* These name many objects, by paths and labels that differ little. */
static bool is_worth_compressing(const ProtobufCMessageDescriptor *type)
{
    return type == &atlas__seal_request__descriptor || type == &atlas__copy_request__descriptor;
}

static void add_headers(RpcStream *stream)
{
    grpc_op *op = add_op(stream, GRPC_OP_SEND_INITIAL_METADATA);
    if (!is_worth_compressing(stream->method->input))
        return;
    stream->compression.key = grpc_slice_from_static_string(GRPC_COMPRESSION_REQUEST_ALGORITHM_MD_KEY);
    stream->compression.value = grpc_slice_from_static_string("deflate");
    op->data.send_initial_metadata.count = 1;
    op->data.send_initial_metadata.metadata = &stream->compression;
}

static void add_send(RpcStream *stream, const void *message, bool last)
{
    g_assert(!stream->outgoing);
    g_assert(((const ProtobufCMessage *)message)->descriptor == stream->method->input);
    if (!stream->headers_sent)
        add_headers(stream);
    stream->headers_sent = true;
    stream->outgoing = rpc_core_pack(message);
    add_op(stream, GRPC_OP_SEND_MESSAGE)->data.send_message.send_message = stream->outgoing;
    if (last)
        add_op(stream, GRPC_OP_SEND_CLOSE_FROM_CLIENT);
}

static void add_receive(RpcStream *stream)
{
    g_assert(!stream->incoming);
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
    int64_t step_us = rpc_channel_wait_step_us(stream->channel);
    for (int64_t started_us = clock_now_us();
         grpc_completion_queue_pluck(stream->queue, stream, rpc_core_deadline(step_us), NULL).type ==
         GRPC_QUEUE_TIMEOUT;) {
        int64_t waited_us = clock_now_us() - started_us;
        stream->given_up |= !rpc_channel_is_patient(stream->channel, stream->method->name, waited_us);
        if (stream->given_up || !rpc_channel_keep_waiting(stream->channel, stream->route, waited_us))
            grpc_call_cancel_with_status(stream->call, GRPC_STATUS_UNAVAILABLE, "another has taken over",
                                         NULL);
    }
    if (stream->incoming && !stream->heard)
        rpc_channel_note_reply(stream->channel, stream->route, &stream->headers);
    stream->heard |= stream->incoming != NULL;
    stream->op_count = 0;
    g_clear_pointer(&stream->outgoing, grpc_byte_buffer_destroy);
}

static bool check_status(const RpcStream *stream, GError **error)
{
    if (stream->status == GRPC_STATUS_OK)
        return true;
    g_autofree char *details = rpc_core_slice_text(stream->details);
    g_autofree char *code = rpc_core_find(&stream->trailers, RPC_ERRNO_KEY);
    if (code)
        return fail(error, (int)g_ascii_strtoll(code, NULL, 10), "%s", details);
    const char *server = stream->route->server;
    if (stream->given_up)
        return fail(error, EHOSTUNREACH, "this machine is cut off from %s", server);
    rpc_channel_note_reply(stream->channel, stream->route, NULL);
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
    route_unref(stream->route);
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
        error_set(error, EBADMSG, "%s sent no reply to %s", stream->route->server, method);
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
