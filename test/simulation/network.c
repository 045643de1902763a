#include "test/simulation/network.h"

#include "base/error.h"
#include "proto/rpc.h"
#include "test/simulation/run.h"

/* How long a connection may be silent before an end gives it up. */
#define MAX_SILENCE_US (8 * SECOND_US)
/* How often a call that waits asks its channel's patience. */
#define PATIENCE_STEP_US (50 * MILLISECOND_US)

/* The way between a client's machine and the manager. */
typedef struct {
    const char *machine;
    int64_t latency_us;
    int64_t cut_until_us[FROM_MANAGER + 1]; /* by Direction */
} Link;

/* A message, or if `bytes` is NULL the end of a call, with its error. */
typedef struct {
    int64_t arrival_us;
    GBytes *bytes;
    GError *error;
} Packet;

/* One direction of a call. */
typedef struct {
    Direction direction;
    GQueue packets;
    bool blocked;      /* a packet was lost, so no later one arrives */
    int64_t broken_us; /* when the receiver gives up */
} Pipe;

struct RpcChannel {
    const Credentials *credentials;
    const ProtobufCServiceDescriptor *service;
    Link *link;
    bool metered;
    bool *forgotten; /* its present connection is, as by a NAT */
    RpcPatience patience;
    void *patience_context;
};

/* A call, as both ends see it. It lasts as long as the run. */
struct RpcStream {
    unsigned number;
    RpcChannel *channel;
    const ProtobufCMethodDescriptor *method;
    Process *caller, *server;
    bool *forgotten; /* its connection is */
    bool given_up;
    int64_t deadline_us;
    int64_t received_us; /* the last request */
    Pipe requests, replies;
};

static struct {
    Process *process;
    const RpcMethod *methods;
    PeerGuard guard;
    void *context;
} manager;

static GHashTable *links;
static GPtrArray *calls;
static RenewalWatcher watch_renewal;
static double loss_percent;

void network_start(RenewalWatcher watcher)
{
    links = g_hash_table_new(g_str_hash, g_str_equal);
    calls = g_ptr_array_new();
    watch_renewal = watcher;
}

void network_set_loss(double percent)
{
    loss_percent = percent;
}

static Link *link_of(const char *machine)
{
    if (!g_hash_table_contains(links, machine))
        g_hash_table_insert(
            links, (void *)machine,
            g_memdup2(&(Link){machine, choose_us(50, 30 * MILLISECOND_US), {0}}, sizeof(Link)));
    return g_hash_table_lookup(links, machine);
}

void network_partition(const char *machine, unsigned directions, int64_t until_us)
{
    Link *link = link_of(machine);
    for (Direction direction = TO_MANAGER; direction <= FROM_MANAGER; direction++)
        if (directions & direction)
            link->cut_until_us[direction] = MAX(link->cut_until_us[direction], until_us);
}

static void break_pipe(Pipe *pipe, int64_t within_us)
{
    pipe->broken_us = MIN(pipe->broken_us, scheduler_now_us() + choose_us(100, within_us));
    scheduler_wake(pipe);
}

void network_disconnect(const Process *process, bool power_cut)
{
    for (unsigned i = 0; i < calls->len; i++) {
        RpcStream *call = calls->pdata[i];
        Pipe *pipe = call->caller == process ? &call->requests : &call->replies;
        if ((call->caller == process || call->server == process) && pipe->broken_us == NEVER)
            break_pipe(pipe, power_cut ? MAX_SILENCE_US : 100 * MILLISECOND_US);
    }
}

/* Takes over `bytes` and `error`. */
static void send_packet(RpcStream *call, Pipe *pipe, GBytes *bytes, GError *error)
{
    const Link *link = call->channel->link;
    int64_t now_us = scheduler_now_us();
    int64_t held_us = MAX(link->cut_until_us[pipe->direction] - now_us, 0);
    if (chance(loss_percent))
        held_us += choose_us(10 * MILLISECOND_US, 3 * SECOND_US);
    if (!pipe->blocked && (*call->forgotten || held_us > MAX_SILENCE_US || chance(loss_percent))) {
        run_trace("call %u: its %s is lost", call->number, pipe == &call->requests ? "request" : "reply");
        pipe->blocked = true;
        break_pipe(&call->requests, MAX_SILENCE_US);
        *call->forgotten |= call->channel->metered && chance(30);
        if (!*call->forgotten)
            break_pipe(&call->replies, MAX_SILENCE_US);
    }
    int64_t arrival_us = now_us + held_us + choose_us(link->latency_us, 3 * link->latency_us);
    g_queue_push_tail(&pipe->packets,
                      g_memdup2(&(Packet){pipe->blocked ? NEVER : arrival_us, bytes, error}, sizeof(Packet)));
    scheduler_wake(pipe);
}

static bool is_patient(const RpcStream *call, int64_t waited_us)
{
    const RpcChannel *channel = call->channel;
    return !channel->patience || channel->patience(channel->patience_context, call->method->name, waited_us);
}

/* The next message, or NULL at the end, with `*error` set unless that was orderly. */
static void *receive(RpcStream *call, Pipe *pipe, Arena *arena, GError **error)
{
    int64_t started_us = scheduler_now_us();
    int64_t step_us =
        pipe == &call->replies && call->channel->patience ? started_us + PATIENCE_STEP_US : NEVER;
    for (int64_t due_us = 0;; scheduler_wait(pipe, due_us)) {
        if (scheduler_now_us() >= step_us) {
            call->given_up |= !is_patient(call, scheduler_now_us() - started_us);
            step_us = scheduler_now_us() + PATIENCE_STEP_US;
        }
        if (call->given_up && pipe == &call->replies) {
            error_set(error, EHOSTUNREACH, "this machine is cut off from the manager");
            return NULL;
        }
        const Packet *next = g_queue_peek_head(&pipe->packets);
        int64_t end_us = MIN(pipe->broken_us, call->deadline_us);
        if (next && next->arrival_us <= MIN(scheduler_now_us(), end_us))
            break;
        due_us = MIN(MIN(end_us, step_us), next ? next->arrival_us : NEVER);
        if (scheduler_now_us() < end_us)
            continue;
        if (end_us == call->deadline_us)
            error_set(error, ETIMEDOUT, "the manager did not answer in time");
        else
            error_set(error, ENOTCONN, "cannot reach the manager");
        return NULL;
    }
    g_autofree Packet *packet = g_queue_pop_head(&pipe->packets);
    g_autoptr(GBytes) bytes = packet->bytes;
    if (packet->error)
        error_move(error, &packet->error);
    return bytes ? message_unpack(arena, pipe == &call->requests ? call->method->input : call->method->output,
                                  g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), error)
                 : NULL;
}

bool rpc_serve(const Credentials *credentials, const char *address, const ProtobufCServiceDescriptor *service,
               const RpcMethod *methods, PeerGuard guard, void *context, GError **error)
{
    (void)credentials;
    (void)address;
    (void)service;
    (void)error;
    manager.process = scheduler_process();
    manager.methods = methods;
    manager.guard = guard;
    manager.context = context;
    return true;
}

void *rpc_receive(RpcCall *call, Arena *arena)
{
    RpcStream *stream = (RpcStream *)call->exchange;
    void *request = receive(stream, &stream->requests, arena, NULL);
    stream->received_us = scheduler_now_us();
    return request;
}

bool rpc_send(RpcCall *call, const void *message, GError **error)
{
    RpcStream *stream = (RpcStream *)call->exchange;
    if (g_str_equal(stream->method->name, "Attend"))
        watch_renewal(stream->channel->link->machine, stream->received_us);
    if (scheduler_now_us() >= stream->requests.broken_us)
        return fail(error, ECANCELED, "the caller has gone");
    send_packet(stream, &stream->replies, message_pack(message), NULL);
    return true;
}

static void *serve(void *context)
{
    RpcStream *stream = context;
    const Credentials *credentials = stream->channel->credentials;
    const RpcMethod *method = manager.methods;
    while (!g_str_equal(method->name, stream->method->name))
        method++;
    g_autoptr(Arena) arena = arena_new();
    RpcCall call = {.context = manager.context,
                    .peer.role = credentials->role,
                    .arena = arena,
                    .reply = method->streams ? NULL : message_new(arena, stream->method->output),
                    .exchange = (RpcExchange *)stream};
    g_strlcpy(call.peer.name, credentials->name, sizeof(call.peer.name));
    call.request = rpc_receive(&call, arena);
    if (!call.request)
        return NULL;
    run_trace("call %u: starts", stream->number);
    GError *error = NULL;
    bool handled = peer_check(&call.peer, method->roles, method->name, &error) &&
                   manager.guard(manager.context, &call.peer, method->name, &error) &&
                   method->handle(&call, &error);
    run_trace("call %u: ends%s%s", stream->number, error ? ": " : "", error ? error->message : "");
    if (error && rpc_unanswered(error))
        error->code = EIO;
    send_packet(stream, &stream->replies, handled && call.reply ? message_pack(call.reply) : NULL, error);
    return NULL;
}

void rpc_announce(uint64_t epoch, const char *addresses)
{
    (void)epoch;
    (void)addresses;
}

const char *rpc_peer_host(RpcCall *call)
{
    return call->peer.name;
}

RpcChannel *rpc_channel_new(const Credentials *credentials, const ProtobufCServiceDescriptor *service,
                            Role server, const char *name, const char *address)
{
    (void)name;
    (void)address;
    g_assert(server == ROLE_MANAGER);
    RpcChannel *channel = g_new(RpcChannel, 1);
    *channel = (RpcChannel){credentials, service, link_of(credentials->name), .forgotten = g_new0(bool, 1)};
    return channel;
}

void rpc_channel_set_metered(RpcChannel *channel)
{
    channel->metered = true;
}

void rpc_channel_reconnect(RpcChannel *channel)
{
    run_trace("connects afresh");
    channel->forgotten = g_new0(bool, 1);
}

void rpc_channel_set_patience(RpcChannel *channel, RpcPatience patience, void *context)
{
    channel->patience = patience;
    channel->patience_context = context;
}

RpcChannel *rpc_channel_ref(RpcChannel *channel)
{
    return channel;
}

void rpc_channel_unref(RpcChannel *channel)
{
    (void)channel;
}

char *rpc_channel_address(RpcChannel *channel)
{
    return g_strdup(channel->credentials->manager);
}

char *rpc_channel_managers(RpcChannel *channel)
{
    (void)channel;
    return g_strdup("");
}

bool rpc_unanswered(const GError *error)
{
    return error_is(error, ENOTCONN) || error_is(error, ETIMEDOUT);
}

RpcStream *rpc_stream_open(RpcChannel *channel, const char *method, int64_t timeout_us)
{
    RpcStream *call = g_new(RpcStream, 1);
    *call = (RpcStream){.number = calls->len,
                        .channel = channel,
                        .method = protobuf_c_service_descriptor_get_method_by_name(channel->service, method),
                        .caller = scheduler_process(),
                        .server = manager.process,
                        .deadline_us = timeout_us ? scheduler_now_us() + timeout_us : NEVER,
                        .requests = {.direction = TO_MANAGER, .broken_us = NEVER},
                        .replies = {.direction = FROM_MANAGER, .broken_us = NEVER}};
    g_ptr_array_add(calls, call);
    call->given_up = !is_patient(call, 0);
    call->forgotten = channel->forgotten;
    if (!call->given_up && call->server && !call->server->dead) {
        run_trace("call %u: %s", call->number, method);
        scheduler_spawn(call->server, serve, call);
    } else {
        break_pipe(&call->replies, 100 * MILLISECOND_US);
    }
    return call;
}

void rpc_stream_send(RpcStream *stream, const void *message, bool last)
{
    (void)last;
    if (!stream->given_up)
        send_packet(stream, &stream->requests, message_pack(message), NULL);
}

void *rpc_stream_receive(RpcStream *stream, Arena *arena, GError **error)
{
    return receive(stream, &stream->replies, arena, error);
}

void rpc_stream_free(RpcStream *stream)
{
    break_pipe(&stream->requests, 100 * MILLISECOND_US);
}

void *rpc_call(RpcChannel *channel, const char *method, const void *request, int64_t timeout_us, Arena *arena,
               GError **error)
{
    g_autoptr(RpcStream) stream = rpc_stream_open(channel, method, timeout_us);
    rpc_stream_send(stream, request, true);
    return rpc_stream_receive(stream, arena, error);
}

bool rpc_call_streaming(RpcChannel *channel, const char *method, const void *request, MessageSink take,
                        void *context, GError **error)
{
    g_autoptr(RpcStream) stream = rpc_stream_open(channel, method, RPC_NO_TIMEOUT);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) cause = NULL;
    rpc_stream_send(stream, request, true);
    for (const void *reply = NULL; (reply = rpc_stream_receive(stream, arena, &cause));)
        if (!take(reply, context, error))
            return false;
    return !cause || error_move(error, &cause);
}
