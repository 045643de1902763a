#include "proto/rpc_core.h"

#include "base/error.h"

#include <grpc/byte_buffer_reader.h>
#include <grpc/support/time.h>

static const grpc_arg options[] = {
    OPTION(GRPC_ARG_ENABLE_HTTP_PROXY, 0),
    OPTION(GRPC_ARG_ALLOW_REUSEPORT, 0),
    OPTION(GRPC_ARG_ENABLE_RETRIES, 0),
    OPTION(GRPC_ARG_ENABLE_CHANNELZ, 0),
    OPTION(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1),
    OPTION(GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, MESSAGE_MAX_BYTES),
    OPTION(GRPC_ARG_MAX_METADATA_SIZE, 64 * 1024),
    /* A wide-area link is full only with a large window, which gRPC would take seconds to find. */
    OPTION(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, 8 << 20),
    OPTION(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100),
    OPTION(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500),
    /* Despite its name, this is how long one attempt to connect may take. */
    OPTION(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 7000),
    /* This also limits how long sent bytes may go unacknowledged. */
    OPTION(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 15000),
    OPTION(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0),
    OPTION(GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0),
};

/* What gRPC would log, such as a failed handshake, also reaches the caller as an error. Only the environment
 * silences every release of it, and that is safe to change only before there are threads. */
__attribute__((constructor)) static void silence_grpc(void)
{
    g_setenv("GRPC_VERBOSITY", "NONE", FALSE);
}

static void *start(void *unused)
{
    grpc_init();
    return unused;
}

void rpc_core_start(void)
{
    static GOnce once = G_ONCE_INIT;
    g_once(&once, start, NULL);
}

GArray *rpc_core_options(bool rare_pings)
{
    /* Pings end calls with no deadline when the other end is frozen or cut off. */
    const grpc_arg pings = OPTION(GRPC_ARG_KEEPALIVE_TIME_MS, rare_pings ? 120000 : 5000);
    GArray *all = g_array_new(FALSE, FALSE, sizeof(grpc_arg));
    return g_array_append_val(g_array_append_vals(all, options, G_N_ELEMENTS(options)), pings);
}

grpc_byte_buffer *rpc_core_pack(const void *message)
{
    grpc_slice slice = grpc_slice_malloc(protobuf_c_message_get_packed_size(message));
    protobuf_c_message_pack(message, GRPC_SLICE_START_PTR(slice));
    grpc_byte_buffer *buffer = grpc_raw_byte_buffer_create(&slice, 1);
    grpc_slice_unref(slice);
    return buffer;
}

void *rpc_core_unpack(grpc_byte_buffer *buffer, const ProtobufCMessageDescriptor *type, Arena *arena,
                      GError **error)
{
    void *message = NULL;
    grpc_byte_buffer_reader reader;
    if (grpc_byte_buffer_reader_init(&reader, buffer)) {
        grpc_slice slice = grpc_byte_buffer_reader_readall(&reader);
        message = message_unpack(arena, type, GRPC_SLICE_START_PTR(slice), GRPC_SLICE_LENGTH(slice), error);
        grpc_slice_unref(slice);
        grpc_byte_buffer_reader_destroy(&reader);
    } else {
        error_set(error, EBADMSG, "unreadable %s message", type->short_name);
    }
    grpc_byte_buffer_destroy(buffer);
    return message;
}

char *rpc_core_slice_text(grpc_slice slice)
{
    size_t length = GRPC_SLICE_LENGTH(slice);
    return length ? g_strndup((const char *)GRPC_SLICE_START_PTR(slice), length) : g_strdup("");
}

char *rpc_core_find(const grpc_metadata_array *metadata, const char *key)
{
    for (size_t i = 0; i < metadata->count; i++)
        if (grpc_slice_str_cmp(metadata->metadata[i].key, key) == 0)
            return rpc_core_slice_text(metadata->metadata[i].value);
    return NULL;
}

gpr_timespec rpc_core_deadline(int64_t timeout_us)
{
    return timeout_us == RPC_NO_TIMEOUT
               ? gpr_inf_future(GPR_CLOCK_MONOTONIC)
               : gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), gpr_time_from_micros(timeout_us, GPR_TIMESPAN));
}
