#include "site/agent.h"

#include "base/address.h"
#include "base/authority.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/process.h"
#include "dcm/assemble.h"
#include "dcm/backups.h"
#include "dcm/bricks.h"
#include "dcm/copy_receiver.h"
#include "dcm/labels.h"
#include "dcm/link_meter.h"
#include "dcm/link_probe.h"
#include "dcm/quarantine.h"
#include "dcm/routes.h"
#include "dcm/scan.h"
#include "dcm/seal.h"
#include "proto/manager.pb-c.h"
#include "rmm/monitor.h"
#include "site/edge/ask.h"
#include "site/edge/search.h"
#include "site/reach/dialer.h"
#include "site/scenes.h"
#include "site/tables.h"

#define TIDY_INTERVAL_US (3600 * SECOND_US)

typedef struct {
    Root root;
    HttpClient *http;
    Monitor *monitor;
    SiteAccess *site_access;
    Runner *runner;
    Edge *edge;
    WriteSessions *sessions;
    Relay *relay;   /* NULL if it dials out, */
    Dialer *dialer; /* and this if it does not */
    int64_t certificate_expiry_s;
} Agent;

static bool handle_measure(RpcCall *call, GError **error)
{
    Agent *agent = call->context;
    return monitor_measure(agent->monitor, call->request, call->reply, call->arena, error);
}

static bool handle_seal(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    Agent *agent = call->context;
    seal_objects(&agent->root, call->request, call->reply, call->arena);
    call->compress = true;
    return true;
}

static bool handle_copy(RpcCall *call, GError **error)
{
    Agent *agent = call->context;
    bool copied = copy_receive(&agent->root, agent->http, call->request, rpc_sink, call, error);
    edge_note_change(agent->edge);
    return copied;
}

static bool handle_pack(RpcCall *call, GError **error)
{
    return assemble_pack(((Agent *)call->context)->site_access, call->request, call->reply, call->arena,
                         error);
}

static bool handle_extract(RpcCall *call, GError **error)
{
    return assemble_objects(((Agent *)call->context)->site_access, call->request, call->reply, call->arena,
                            error);
}

static bool handle_read_pack(RpcCall *call, GError **error)
{
    return assemble_inspect(&((Agent *)call->context)->root,
                            bytes_text(((const Atlas__StoredObject *)call->request)->path), call->reply,
                            call->arena, error);
}

static bool handle_scan(RpcCall *call, GError **error)
{
    return scan_tree(&((Agent *)call->context)->root, call->request, rpc_sink, call, error);
}

static bool handle_read_labels(RpcCall *call, GError **error)
{
    return labels_read(&((Agent *)call->context)->root, rpc_sink, call, error);
}

static bool handle_store_backup(RpcCall *call, GError **error)
{
    return backups_store(&((Agent *)call->context)->root, call->request, error);
}

static bool remove_each(RpcCall *call, bool (*remove)(const Root *root, const char *path, GError **error),
                        GError **error)
{
    Agent *agent = call->context;
    const Atlas__RemoveRequest *request = call->request;
    Atlas__RemoveReply *reply = call->reply;
    for (size_t i = 0; i < request->n_paths; i++) {
        const char *path = bytes_text(request->paths[i]);
        MESSAGE_APPEND(call->arena, reply, removed, remove(&agent->root, path, NULL));
        if (reply->removed[i])
            write_sessions_release(agent->sessions, path);
    }
    edge_note_change(agent->edge);
    return fault_pass("remove.done", error);
}

static bool handle_remove(RpcCall *call, GError **error)
{
    return remove_each(call, root_remove, error);
}

static bool handle_quarantine(RpcCall *call, GError **error)
{
    return remove_each(call, quarantine_take, error);
}

static bool handle_organize(RpcCall *call, GError **error)
{
    Agent *agent = call->context;
    bool organized = tables_organize(agent->site_access, call->request, rpc_sink, call, error);
    edge_note_change(agent->edge);
    return organized;
}

static bool handle_run(RpcCall *call, GError **error)
{
    return runner_run(((Agent *)call->context)->runner, call->request, rpc_sink, call, error);
}

static bool handle_ask(RpcCall *call, GError **error)
{
    return ask_answer(((Agent *)call->context)->edge, call->request, rpc_sink, call, error);
}

static const RpcMethod methods[] = {
    {"Measure", ROLE_MANAGER, handle_measure, false},
    {"Seal", ROLE_MANAGER, handle_seal, false},
    {"Copy", ROLE_MANAGER, handle_copy, true},
    {"Pack", ROLE_MANAGER, handle_pack, false},
    {"Extract", ROLE_MANAGER, handle_extract, false},
    {"ReadPack", ROLE_MANAGER, handle_read_pack, false},
    {"Scan", ROLE_MANAGER, handle_scan, true},
    {"Quarantine", ROLE_MANAGER, handle_quarantine, false},
    {"StoreBackup", ROLE_MANAGER, handle_store_backup, false},
    {"ReadLabels", ROLE_MANAGER, handle_read_labels, true},
    {"Remove", ROLE_MANAGER, handle_remove, false},
    {"Organize", ROLE_MANAGER, handle_organize, true},
    {"Run", ROLE_MANAGER, handle_run, true},
    {"Ask", ROLES_MOUNTING, handle_ask, true},
    {0},
};

#define ON_ROOT(handler)                                                      \
    static bool handler##_on_root(HttpExchange *exchange, GError **error)     \
    {                                                                         \
        return handler(&((Agent *)exchange->context)->root, exchange, error); \
    }

ON_ROOT(route_store)
ON_ROOT(route_fetch)
ON_ROOT(route_export)
ON_ROOT(route_bricks)

static bool call_object(HttpExchange *exchange, GError **error)
{
    Agent *agent = exchange->context;
    return route_object(&agent->root, agent->sessions, exchange, error);
}

static bool read_object(HttpExchange *exchange, GError **error)
{
    Agent *agent = exchange->context;
    return route_read(&agent->root, agent->sessions, exchange, error);
}

static bool describe(HttpExchange *exchange, GError **error)
{
    return route_describe(((Agent *)exchange->context)->site_access, exchange, error);
}

static bool filter(HttpExchange *exchange, GError **error)
{
    return route_filter(((Agent *)exchange->context)->site_access, exchange, error);
}

static bool cut(HttpExchange *exchange, GError **error)
{
    return route_cut(((Agent *)exchange->context)->site_access, exchange, error);
}

static bool gossip(HttpExchange *exchange, GError **error)
{
    return route_gossip(((Agent *)exchange->context)->edge, exchange, error);
}

static bool find(HttpExchange *exchange, GError **error)
{
    return route_find(((Agent *)exchange->context)->edge, exchange, error);
}

static bool attach(HttpExchange *exchange, GError **error)
{
    Agent *agent = exchange->context;
    return agent->relay ? route_attach(agent->relay, exchange, error)
                        : fail(error, ENOTSUP, "it dials out itself, and so cannot relay");
}

static const HttpRoute routes[] = {
    {ROUTE_OBJECT, ROLES_MOUNTING, &atlas__object_call__descriptor, call_object},
    {ROUTE_READ, ROLES_MOUNTING, &atlas__object_call__descriptor, read_object},
    {ROUTE_STORE, ROLES_MOUNTING, &atlas__bundle__descriptor, route_store_on_root},
    {ROUTE_FETCH, ROLES_MOUNTING, &atlas__bundle__descriptor, route_fetch_on_root},
    {ROUTE_PROBE, ROLES_MOUNTING, &atlas__link_probe__descriptor, route_probe},
    {ROUTE_DESCRIBE, ROLES_MOUNTING | ROLE_SITE, &atlas__describe_request__descriptor, describe},
    {ROUTE_FILTER, ROLES_MOUNTING | ROLE_SITE, &atlas__filter_request__descriptor, filter},
    {ROUTE_BRICKS, ROLES_MOUNTING, &atlas__bricks_request__descriptor, route_bricks_on_root},
    {ROUTE_CUT, ROLES_MOUNTING, &atlas__cut_request__descriptor, cut},
    {ROUTE_EXPORT, ROLE_SITE, &atlas__export_request__descriptor, route_export_on_root},
    {ROUTE_GOSSIP, ROLE_SITE, &atlas__gossip_call__descriptor, gossip},
    {ROUTE_FIND, ROLE_SITE, &atlas__find_request__descriptor, find},
    {ROUTE_ATTACH, ROLE_SITE, &atlas__attach_request__descriptor, attach},
    {0},
};

/* Until it has orders, from the manager or stored, an agent serves only views, by the ledger that it had
 * stored. */
static bool guard(void *context, const Peer *peer, const char *call, GError **error)
{
    Agent *agent = context;
    g_autoptr(GError) cause = NULL;
    return monitor_admits(agent->monitor, peer, &cause) ||
           (error_is(cause, ENOTCONN) && (peer->role == ROLE_SITE || g_str_equal(call, "Ask")) &&
            edge_admits(agent->edge, peer)) ||
           error_move(error, &cause);
}

static void extend_report(void *context, Atlas__SiteReport *report, Arena *arena)
{
    Agent *agent = context;
    runner_report(agent->runner, report, arena);
    report->certificate_expiry_s = agent->certificate_expiry_s;
    report->graph = edge_report(agent->edge, arena);
    report->can_relay = agent->relay != NULL;
    if (agent->dialer)
        dialer_report(agent->dialer, report, arena);
}

static void take_orders(void *context, const Atlas__SiteOrders *orders)
{
    Agent *agent = context;
    edge_take_orders(agent->edge, orders);
    if (agent->dialer)
        dialer_take_orders(agent->dialer, orders);
}

static void reconnect(void *context)
{
    Agent *agent = context;
    if (agent->dialer)
        dialer_renew(agent->dialer);
}

static Atlas__SiteLink **list_links(void *agent, int64_t since_us, size_t *count, Arena *arena)
{
    return link_meter_list(http_client_meter(((Agent *)agent)->http), since_us, count, arena);
}

static bool check_health(void *agent, GError **error)
{
    return monitor_check_health(((Agent *)agent)->monitor, error);
}

static void *run_tidying(void *context)
{
    for (const Root *root = context;; g_usleep(TIDY_INTERVAL_US)) {
        copy_expire(root);
        labels_expire(root);
        quarantine_expire(root);
    }
    return NULL;
}

/* The agent's sockets and addresses. They last as long as the process. */
typedef struct {
    int data_socket;
    int rpc_socket;                 /* -1 if gRPC listens on that port itself */
    const char *grpc, *grpc_within; /* where gRPC listens, and where this process reaches it */
    AgentAddresses addresses;
} Ports;

static bool open_ports(const AgentOptions *options, Ports *ports, GError **error)
{
    uint16_t rpc_port = options->rpc_port;
    uint16_t http_port = options->http_port;
    g_auto(Fd) data_socket = address_listen(options->host, &http_port, error);
    g_auto(Fd) rpc_socket = data_socket < 0 ? -1 : address_listen(options->host, &rpc_port, error);
    if (rpc_socket < 0)
        return false;
    /* A forwarded port may lead to either of the two. Both then serve both protocols, and gRPC gets a third.
     */
    uint16_t forwarded = options->advertised_port;
    const char *grpc_host = forwarded ? ADDRESS_LOOPBACK : options->host;
    uint16_t grpc_port = forwarded ? 0 : rpc_port;
    /* gRPC makes its own socket: this one only chooses the port. */
    g_auto(Fd) grpc_socket =
        forwarded ? address_listen(grpc_host, &grpc_port, error) : g_steal_fd(&rpc_socket);
    if (grpc_socket < 0)
        return false;
    const char *host = options->advertised_host ? options->advertised_host : options->host;
    *ports = (Ports){.data_socket = g_steal_fd(&data_socket),
                     .rpc_socket = g_steal_fd(&rpc_socket),
                     .grpc = address_join(grpc_host, grpc_port),
                     .grpc_within = address_join(address_from_within(grpc_host), grpc_port),
                     .addresses = {.rpc = address_join(host, forwarded ? forwarded : rpc_port),
                                   .http = address_join(host, forwarded ? forwarded : http_port),
                                   .local = address_join(address_from_within(options->host), http_port)}};
    return true;
}

static bool serve(Agent *agent, const Credentials *credentials, const Ports *ports, GError **error)
{
    HttpServer *server = http_serve(credentials, routes, guard, agent, error);
    if (!server ||
        !rpc_serve(credentials, ports->grpc, &atlas__site__descriptor, methods, guard, agent, error))
        return false;
    Listener *listener = listener_new(server, ports->grpc_within, agent->relay);
    listener_start(listener, ports->data_socket);
    if (ports->rpc_socket >= 0)
        listener_start(listener, ports->rpc_socket);
    if (agent->dialer)
        dialer_start(agent->dialer, listener);
    return true;
}

bool agent_start(const Credentials *credentials, const AgentOptions *options, GError **error)
{
    static Ports ports;
    if (!open_ports(options, &ports, error))
        return false;
    Agent *agent = g_new0(Agent, 1);
    agent->root =
        (Root){.path = options->root, .federation = credentials->federation, .site = credentials->name};
    agent->certificate_expiry_s = authority_expiry_s(credentials);
    agent->http = http_client_new(credentials);
    RpcChannel *manager =
        rpc_channel_new(credentials, &atlas__manager__descriptor, ROLE_MANAGER, NULL, credentials->manager);
    if (options->dials_out)
        rpc_channel_set_metered(manager);
    agent->site_access = site_access_new(&agent->root, agent->http, manager);
    agent->sessions = write_sessions_new(&agent->root);
    agent->runner = runner_new(agent->site_access, &options->tasks);
    agent->monitor = monitor_new(&agent->root, manager, ports.addresses);
    agent->edge = edge_new(agent->site_access, agent->http, manager, agent->monitor, ports.addresses.local);
    agent->relay = options->dials_out ? NULL : relay_new(credentials->name);
    agent->dialer = options->dials_out ? dialer_new(credentials, agent->monitor) : NULL;
    monitor_set_hooks(agent->monitor,
                      (MonitorHooks){extend_report, take_orders, reconnect, list_links, agent});
    agent->root.is_adopted = monitor_is_adopted;
    agent->root.adoptions = agent->monitor;
    monitor_restore(agent->monitor);
    if (!serve(agent, credentials, &ports, error) ||
        !exporter_start(options->metrics, (Exporter){credentials, NULL, check_health, agent}, error) ||
        !monitor_start(agent->monitor, error))
        return false;
    edge_start(agent->edge);
    process_start_thread("tidy", run_tidying, &agent->root);
    g_message("serving %s as site %s on %s and %s%s", options->root, credentials->name, ports.addresses.rpc,
              ports.addresses.http, options->dials_out ? ", and dialling out" : "");
    return true;
}
