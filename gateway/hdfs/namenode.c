/* Hadoop's RPC, with simple authentication. The threads of a Java process share one connection, so its calls
 * run side by side and are answered in any order. */
#include "gateway/hdfs/hdfs.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/metrics.h"
#include "base/parallel.h"
#include "gateway/hdfs/calls.h"
#include "gateway/refusals.h"

#define CLIENT_PROTOCOL "org.apache.hadoop.hdfs.protocol.ClientProtocol"

enum {
    RPC_VERSION = 9,
    /* The magic, the version, a class of service and the kind of authentication. */
    PREAMBLE_BYTES = 7,
    MAX_CALLS_AT_ONCE = 32,
    DETAIL_APPLICATION = 1,
    DETAIL_NO_SUCH_METHOD = 2,
    DETAIL_FATAL = 10
};

typedef struct {
    const Gateway *gateway;
    int socket;
    User user;
    bool introduced;
    Endpoint self;
    GMutex sending;
    GMutex lock;
    GCond finished;
    unsigned running;
} Conversation;

typedef struct {
    Conversation *conversation;
    Arena *arena; /* which holds this too */
    CallFrame frame;
} Pending;

static void send_reply(Conversation *conversation, const Hadoop__CallHeader *call, const void *reply,
                       const GError *error, bool fatal)
{
    g_autoptr(Arena) arena = arena_new();
    Hadoop__ReplyHeader header = HADOOP__REPLY_HEADER__INIT;
    header.call_id = call ? (uint32_t)call->call_id : UINT32_MAX;
    header.version = RPC_VERSION;
    header.client_id = call ? call->client_id : bytes_of("");
    header.retry_count = call ? call->retry_count : -1;
    if (error) {
        header.outcome = fatal ? HADOOP__REPLY_HEADER__OUTCOME__FATAL : HADOOP__REPLY_HEADER__OUTCOME__ERROR;
        header.exception =
            (char *)(fatal ? "org.apache.hadoop.ipc.RpcServerException" : refusal_of(error)->exception);
        header.problem = message_error_text(arena, error);
        header.has_detail = true;
        header.detail = fatal                     ? DETAIL_FATAL
                        : error_is(error, ENOSYS) ? DETAIL_NO_SUCH_METHOD
                                                  : DETAIL_APPLICATION;
    }
    g_autoptr(GByteArray) bytes = g_byte_array_set_size(g_byte_array_new(), sizeof(uint32_t));
    wire_append(bytes, &header);
    if (!error)
        wire_append(bytes, reply);
    wire_put_number(bytes->data, sizeof(uint32_t), bytes->len - sizeof(uint32_t));
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&conversation->sending);
    /* After half a reply, nothing else can be understood. */
    if (!io_write(conversation->socket, bytes->data, bytes->len, NULL))
        shutdown(conversation->socket, SHUT_RDWR);
}

static const CallKind *kind_of(const Hadoop__Method *method, GError **error)
{
    static const CallKind *const tables[] = {reading_calls, writing_calls};
    for (size_t i = 0; g_str_equal(method->protocol, CLIENT_PROTOCOL) && i < G_N_ELEMENTS(tables); i++)
        for (const CallKind *kind = tables[i]; kind->name; kind++)
            if (g_str_equal(kind->name, method->name))
                return kind;
    error_set(error, ENOSYS, "atlas-gateway has no call %.100s in %.100s", method->name, method->protocol);
    return NULL;
}

/* Every `bytes` field of a request is a path or a name. */
static bool check_paths(const ProtobufCMessage *request, GError **error)
{
    for (unsigned i = 0; i < request->descriptor->n_fields; i++) {
        const ProtobufCFieldDescriptor *field = &request->descriptor->fields[i];
        if (field->type == PROTOBUF_C_TYPE_BYTES &&
            !bytes_are_text(G_STRUCT_MEMBER(ProtobufCBinaryData, request, field->offset)))
            return fail(error, EINVAL, "a path may have no NUL byte");
    }
    return true;
}

static const void *carry_out(const Pending *pending, GError **error)
{
    const Conversation *conversation = pending->conversation;
    const Gateway *gateway = conversation->gateway;
    Visitor visitor = {gateway->client, &conversation->user, gateway->writable};
    Call call = {gateway, &visitor, &conversation->self, .arena = pending->arena};
    const CallKind *kind = kind_of(pending->frame.method, error);
    ProtobufCBinaryData packed = pending->frame.request;
    call.request =
        kind ? message_unpack(call.arena, kind->request_type, packed.data, packed.len, error) : NULL;
    return call.request && check_paths(call.request, error) ? kind->answer(&call, error) : NULL;
}

static void run_call(void *item)
{
    Pending *pending = item;
    Conversation *conversation = pending->conversation;
    g_autoptr(GError) error = NULL;
    int64_t started_us = clock_now_us();
    const void *reply = carry_out(pending, &error);
    metrics_count_call("hdfs", error, clock_now_us() - started_us);
    if (error && (error_is(error, ENOSYS) || refusal_of(error)->status >= 500))
        g_warning("hdfs: %.100s: %s", pending->frame.method->name, error->message);
    send_reply(conversation, pending->frame.header, reply, error, false);
    arena_free(pending->arena);
    LOCK(conversation);
    conversation->running--;
    g_cond_signal(&conversation->finished);
}

/* Waits until no more than `most` calls are running, and then counts `more`. */
static void await_calls(Conversation *conversation, unsigned most, unsigned more)
{
    LOCK(conversation);
    while (conversation->running > most)
        g_cond_wait(&conversation->finished, &conversation->lock);
    conversation->running += more;
}

static bool take_frame(Conversation *conversation, Wire *wire, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Pending *pending = arena_alloc(arena, sizeof(Pending));
    const CallFrame *frame = &pending->frame;
    if (!frame_read_call(wire, &pending->frame, arena, error))
        return false;
    if (frame->header->call_id == CALL_PING)
        return true;
    if (frame->introduction && !conversation->introduced) {
        const Hadoop__Introduction__Users *users = frame->introduction->users;
        conversation->user = user_believe(users ? users->effective : "", &conversation->gateway->guest);
        return conversation->introduced = true;
    }
    if (!frame->method || !conversation->introduced)
        return fail(error, EBADMSG, "a connection needs one introduction, and then calls");
    await_calls(conversation, MAX_CALLS_AT_ONCE - 1, 1);
    pending->conversation = conversation;
    pending->arena = g_steal_pointer(&arena);
    parallel_start(run_call, pending);
    return true;
}

static bool read_preamble(Wire *wire, GError **error)
{
    const uint8_t *bytes = wire_take(wire, PREAMBLE_BYTES, error);
    if (!bytes)
        return false;
    if (memcmp(bytes, NAMENODE_MAGIC, strlen(NAMENODE_MAGIC)) != 0 ||
        bytes[strlen(NAMENODE_MAGIC)] != RPC_VERSION)
        return fail(error, EBADMSG, "this is not version %d of Hadoop's RPC", RPC_VERSION);
    return !bytes[PREAMBLE_BYTES - 1] ||
           fail(error, EBADMSG, "atlas-gateway has no SASL: set hadoop.security.authentication=simple");
}

bool namenode_converse(const Gateway *gateway, Wire *wire, GError **error)
{
    Conversation conversation = {gateway, wire->socket, .self = endpoint_near(wire->socket)};
    g_autoptr(GError) cause = NULL;
    for (bool going = read_preamble(wire, &cause); going;)
        going = take_frame(&conversation, wire, &cause);
    await_calls(&conversation, 0, 0);
    if (error_is(cause, EBADMSG) || error_is(cause, EMSGSIZE))
        send_reply(&conversation, NULL, NULL, cause, true);
    g_mutex_clear(&conversation.sending);
    g_mutex_clear(&conversation.lock);
    g_cond_clear(&conversation.finished);
    return error_move(error, &cause);
}
