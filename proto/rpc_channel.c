#include "proto/rpc_channel.h"

#include "base/clock.h"
#include "base/locks.h"

#include <string.h>

/* Longer than a manager keeps a renewal of leases waiting. */
#define PROBE_AFTER_US (2500 * MILLISECOND_US)
#define PROBE_TIMEOUT_US (3 * SECOND_US)
#define PROBE_INTERVAL_US (400 * MILLISECOND_US)
#define WAIT_STEP_US (500 * MILLISECOND_US)
#define IMPATIENT_STEP_US (50 * MILLISECOND_US)

struct RpcChannel {
    const ProtobufCServiceDescriptor *service;
    grpc_channel_credentials *tls;
    char *server_name, *title, *first_address, *managers_file;
    bool to_manager;
    int metered; /* atomic */
    RpcPatience patience;
    void *patience_context;

    GMutex lock;
    GCond searched;
    Route *route;
    char *managers; /* as they were last announced, or empty */
    bool needs_probe, searching;
    int64_t searched_us;
};

/* A call that asks nothing, of which only the reply's headers matter. */
typedef struct {
    Route *route;
    grpc_call *call;
    grpc_metadata_array headers, trailers;
    grpc_status_code status;
    grpc_slice details;
} Probe;

static Route *route_new(const RpcChannel *channel, const char *address)
{
    bool metered = g_atomic_int_get(&channel->metered);
    g_autoptr(GArray) args = rpc_core_options(metered);
    const grpc_arg own[] = {{.type = GRPC_ARG_STRING,
                             .key = (char *)GRPC_SSL_TARGET_NAME_OVERRIDE_ARG,
                             .value.string = channel->server_name},
                            OPTION(GRPC_ARG_HTTP2_BDP_PROBE, !metered)};
    g_array_append_vals(args, own, G_N_ELEMENTS(own));
    g_autofree char *target = g_strconcat("dns:///", address, NULL);
    Route *route = g_atomic_rc_box_new0(Route);
    route->channel =
        grpc_channel_create(target, channel->tls, &(grpc_channel_args){args->len, (grpc_arg *)args->data});
    route->address = g_strdup(address);
    route->server = g_strdup_printf("%s at %s", channel->title, address);
    return route;
}

static void clear_route(void *data)
{
    Route *route = data;
    grpc_channel_destroy(route->channel);
    g_free(route->address);
    g_free(route->server);
}

void route_unref(Route *route)
{
    g_atomic_rc_box_release_full(route, clear_route);
}

RpcChannel *rpc_channel_new(const Credentials *credentials, const ProtobufCServiceDescriptor *service,
                            Role server, const char *name, const char *address)
{
    rpc_core_start();
    grpc_ssl_pem_key_cert_pair pair = {credentials->key_pem, credentials->certificate_pem};
    RpcChannel *channel = g_atomic_rc_box_new0(RpcChannel);
    channel->service = service;
    channel->tls = grpc_ssl_credentials_create(credentials->authority_pem, &pair, NULL, NULL);
    channel->to_manager = server == ROLE_MANAGER;
    channel->server_name = credentials_server_name(server, name);
    channel->title = channel->to_manager ? g_strdup("the manager") : g_strconcat("site ", name, NULL);
    channel->first_address = g_strdup(address);
    channel->managers_file = g_strdup(credentials->managers_file);
    channel->managers = g_strdup(channel->to_manager && credentials->managers ? credentials->managers : "");
    channel->needs_probe = true;
    channel->route = route_new(channel, address);
    g_mutex_init(&channel->lock);
    g_cond_init(&channel->searched);
    return channel;
}

RpcChannel *rpc_channel_ref(RpcChannel *channel)
{
    return g_atomic_rc_box_acquire(channel);
}

static void clear_channel(void *data)
{
    RpcChannel *channel = data;
    route_unref(channel->route);
    grpc_channel_credentials_release(channel->tls);
    g_free(channel->server_name);
    g_free(channel->title);
    g_free(channel->first_address);
    g_free(channel->managers_file);
    g_free(channel->managers);
    g_mutex_clear(&channel->lock);
    g_cond_clear(&channel->searched);
}

void rpc_channel_unref(RpcChannel *channel)
{
    g_atomic_rc_box_release_full(channel, clear_channel);
}

void rpc_channel_reconnect(RpcChannel *channel)
{
    LOCK(channel);
    Route *old = channel->route;
    channel->route = route_new(channel, old->address);
    channel->route->epoch = old->epoch;
    route_unref(old);
}

void rpc_channel_set_metered(RpcChannel *channel)
{
    if (!g_atomic_int_exchange(&channel->metered, true))
        rpc_channel_reconnect(channel);
}

void rpc_channel_set_patience(RpcChannel *channel, RpcPatience patience, void *context)
{
    channel->patience = patience;
    channel->patience_context = context;
}

bool rpc_channel_is_patient(const RpcChannel *channel, const char *method, int64_t waited_us)
{
    return !channel->patience || channel->patience(channel->patience_context, method, waited_us);
}

int64_t rpc_channel_wait_step_us(const RpcChannel *channel)
{
    return channel->patience ? IMPATIENT_STEP_US : WAIT_STEP_US;
}

const ProtobufCServiceDescriptor *rpc_channel_service(const RpcChannel *channel)
{
    return channel->service;
}

char *rpc_channel_address(RpcChannel *channel)
{
    LOCK(channel);
    return g_strdup(channel->route->address);
}

char *rpc_channel_managers(RpcChannel *channel)
{
    LOCK(channel);
    return g_strdup(channel->managers);
}

/* Returns the epoch, or 0. Sets `*managers`, which the caller frees, unless that is NULL. */
static uint64_t read_announcement(const grpc_metadata_array *headers, char **managers)
{
    g_autofree char *text = rpc_core_find(headers, RPC_MANAGERS_KEY);
    char *rest = NULL;
    uint64_t epoch = g_ascii_strtoull(text ? text : "", &rest, 10);
    if (managers)
        *managers = g_strstrip(g_strdup(rest));
    return epoch;
}

static void start_probe(Probe *probe, grpc_completion_queue *queue, bool wait_for_ready, int64_t timeout_us)
{
    probe->call = grpc_channel_create_call(probe->route->channel, NULL, GRPC_PROPAGATE_DEFAULTS, queue,
                                           grpc_slice_from_static_string("/atlas.Nothing/Nothing"), NULL,
                                           rpc_core_deadline(timeout_us), NULL);
    probe->details = grpc_empty_slice();
    const grpc_op ops[] = {
        {.op = GRPC_OP_SEND_INITIAL_METADATA,
         .flags = wait_for_ready ? GRPC_INITIAL_METADATA_WAIT_FOR_READY : 0},
        {.op = GRPC_OP_SEND_CLOSE_FROM_CLIENT},
        {.op = GRPC_OP_RECV_INITIAL_METADATA, .data.recv_initial_metadata = {&probe->headers}},
        {.op = GRPC_OP_RECV_STATUS_ON_CLIENT,
         .data.recv_status_on_client = {&probe->trailers, &probe->status, &probe->details, NULL}}};
    grpc_call_error started = grpc_call_start_batch(probe->call, ops, G_N_ELEMENTS(ops), probe, NULL);
    g_assert(started == GRPC_CALL_OK);
}

/* The first of `addresses` at which a manager of `least_epoch` or later answers, or NULL. With
 * `wait_for_ready`, one that refuses is tried again. */
static Route *probe_addresses(const RpcChannel *channel, GPtrArray *addresses, uint64_t least_epoch,
                              bool wait_for_ready, int64_t timeout_us)
{
    grpc_completion_queue *queue = grpc_completion_queue_create_for_next(NULL);
    g_autofree Probe *probes = g_new0(Probe, addresses->len);
    Route *found = NULL;
    for (unsigned i = 0; i < addresses->len; i++) {
        probes[i].route = route_new(channel, addresses->pdata[i]);
        start_probe(&probes[i], queue, wait_for_ready, timeout_us);
    }
    for (unsigned ended = 0; ended < addresses->len; ended++) {
        Probe *probe = grpc_completion_queue_next(queue, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL).tag;
        probe->route->epoch = read_announcement(&probe->headers, NULL);
        if (found || probe->status != GRPC_STATUS_UNIMPLEMENTED || probe->route->epoch < least_epoch)
            continue;
        found = g_atomic_rc_box_acquire(probe->route);
        for (unsigned i = 0; i < addresses->len; i++)
            grpc_call_cancel(probes[i].call, NULL);
    }
    for (unsigned i = 0; i < addresses->len; i++) {
        grpc_metadata_array_destroy(&probes[i].headers);
        grpc_metadata_array_destroy(&probes[i].trailers);
        grpc_slice_unref(probes[i].details);
        grpc_call_unref(probes[i].call);
        route_unref(probes[i].route);
    }
    grpc_completion_queue_shutdown(queue);
    grpc_completion_queue_destroy(queue);
    return found;
}

/* Releases the lock while it waits for answers. */
static void search(RpcChannel *channel, bool for_successor, int64_t timeout_us)
{
    assert_locked(&channel->lock);
    g_assert(!channel->searching);
    g_autofree char *list = g_strconcat(channel->first_address, ",", channel->managers, NULL);
    g_auto(GStrv) known = g_strsplit(list, ",", -1);
    g_autoptr(GPtrArray) addresses = g_ptr_array_new();
    for (char **address = known; *address; address++)
        if (!g_ptr_array_find_with_equal_func(addresses, *address, g_str_equal, NULL) &&
            !(for_successor && g_str_equal(*address, channel->route->address)))
            g_ptr_array_add(addresses, *address);
    uint64_t least_epoch = for_successor ? channel->route->epoch + 1 : 0;
    channel->searching = true;
    g_mutex_unlock(&channel->lock);
    Route *found = probe_addresses(channel, addresses, least_epoch, !for_successor, timeout_us);
    g_mutex_lock(&channel->lock);
    if (found) {
        route_unref(channel->route);
        channel->route = found;
        channel->needs_probe = false;
    }
    channel->searching = false;
    channel->searched_us = clock_now_us();
    g_cond_broadcast(&channel->searched);
}

Route *rpc_channel_route(RpcChannel *channel, int64_t timeout_us)
{
    LOCK(channel);
    if (channel->needs_probe && *channel->managers) {
        int64_t deadline_us =
            clock_now_us() + (timeout_us ? MIN(timeout_us * 4 / 5, TAKEOVER_US) : TAKEOVER_US);
        while (channel->needs_probe && clock_now_us() < deadline_us) {
            if (channel->searching)
                g_cond_wait_until(&channel->searched, &channel->lock, deadline_us);
            else if (clock_now_us() < channel->searched_us + PROBE_INTERVAL_US)
                g_cond_wait_until(&channel->searched, &channel->lock,
                                  channel->searched_us + PROBE_INTERVAL_US);
            else
                search(channel, false, MAX(deadline_us - clock_now_us(), MILLISECOND_US));
        }
    }
    return g_atomic_rc_box_acquire(channel->route);
}

void rpc_channel_note_reply(RpcChannel *channel, Route *route, const grpc_metadata_array *headers)
{
    if (!channel->to_manager)
        return;
    g_autofree char *managers = NULL;
    uint64_t epoch = headers ? read_announcement(headers, &managers) : 0;
    LOCK(channel);
    if (route != channel->route)
        return;
    channel->needs_probe = !headers;
    if (!headers)
        return;
    route->epoch = epoch;
    if (g_str_equal(managers, channel->first_address))
        *managers = '\0';
    if (g_str_equal(managers, channel->managers))
        return;
    credentials_keep_managers(channel->managers_file, managers);
    g_free(channel->managers);
    channel->managers = g_steal_pointer(&managers);
}

bool rpc_channel_keep_waiting(RpcChannel *channel, const Route *route, int64_t waited_us)
{
    LOCK(channel);
    if (route == channel->route && *channel->managers && !g_atomic_int_get(&channel->metered) &&
        waited_us > PROBE_AFTER_US && !channel->searching &&
        clock_now_us() >= channel->searched_us + PROBE_INTERVAL_US)
        search(channel, true, PROBE_TIMEOUT_US);
    return route == channel->route || route->epoch == channel->route->epoch;
}
