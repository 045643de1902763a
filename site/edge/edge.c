/* Keeps what a site needs to answer views without the manager. The ledger is the manager's list of the
 * files, chunks and sites of the directories that have a layout. Three threads do the work:
 *
 * - "ledger" fetches a new version when the manager's orders name one, and stores it in the site's
 *   directory.
 * - "publish" rebuilds this site's part of the feature graph when its chunks have changed.
 * - "gossip" exchanges parts of the graph with other sites, once a second.
 *
 * A ledger never changes. Readers take a reference to the latest under `Edge.lock`, and use it without the
 * lock. */
#include "site/edge/edge.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/process.h"
#include "base/revocations.h"
#include "proto/attr.h"
#include "proto/revocations.h"
#include "site/edge/publisher.h"

#define HEARTBEAT_US SECOND_US
#define STALL_US (2 * SECOND_US)
/* By then the manager has written a ledger with the change. */
#define AFTER_CHANGE_US (2 * SECOND_US)
#define DEMAND_TIMEOUT_US (2 * SECOND_US)

enum {
    /* Reading all chunks' paths again takes at most this share of the time. */
    REST_FACTOR = 4
};

typedef struct {
    Edge *edge;
    uint32_t to;
    GBytes *note;
} Delivery;

Edge *edge_new(SiteAccess *site_access, HttpClient *http, RpcChannel *manager, Monitor *monitor,
               const char *own_address)
{
    return g_memdup2(&(Edge){site_access, http, manager, monitor, own_address, gossip_new(),
                             .metered_sites = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
                             .called = g_hash_table_new(NULL, NULL)},
                     sizeof(Edge));
}

static uint64_t own_version(const Edge *edge)
{
    assert_locked(&edge->lock);
    return edge->ledger ? edge->ledger->head->version : 0;
}

static bool is_behind(const Edge *edge)
{
    return edge->wanted_ns && edge->wanted != own_version(edge);
}

void edge_take_orders(Edge *edge, const Atlas__SiteOrders *orders)
{
    LOCK(edge);
    edge->metered = orders->metered;
    g_array_append_vals(g_array_set_size(edge->metered_sites, 0), orders->metered_sites,
                        (guint)orders->n_metered_sites);
    if (!orders->ledger_ns)
        return;
    edge->ordered_us = clock_now_us();
    edge->wanted = orders->ledger;
    edge->wanted_ns = orders->ledger_ns;
    if (!is_behind(edge))
        edge->as_of_ns = orders->ledger_ns;
    g_cond_broadcast(&edge->changed);
}

void edge_note_change(Edge *edge)
{
    LOCK(edge);
    if (edge->metered && allowance_note_change(&edge->allowance, clock_now_us()))
        monitor_beat_within(edge->monitor, AFTER_CHANGE_US);
}

void edge_demand_ledger(Edge *edge, bool wait)
{
    LOCK(edge);
    if (!edge->metered)
        return;
    int64_t now_us = clock_now_us();
    int64_t fresh_us = now_us - HEARTBEAT_US;
    allowance_note_demand(&edge->allowance, now_us);
    g_cond_broadcast(&edge->changed);
    if (edge->ordered_us < fresh_us && !monitor_beat_within(edge->monitor, 0))
        return;
    while (wait && (edge->ordered_us < fresh_us || edge->wanted != own_version(edge)) &&
           g_cond_wait_until(&edge->changed, &edge->lock, now_us + DEMAND_TIMEOUT_US))
        continue;
}

const char *edge_address_of(const Edge *edge, const Ledger *ledger, const Atlas__LedgerSite *site)
{
    return site == ledger->self ? edge->own_address : site->http_address;
}

Ledger *edge_ledger(Edge *edge, int64_t *as_of_ns)
{
    LOCK(edge);
    if (as_of_ns)
        *as_of_ns = edge->as_of_ns;
    return edge->ledger ? g_atomic_rc_box_acquire(edge->ledger) : NULL;
}

/* Takes over the ledger, which may be NULL. */
static void install_ledger(Edge *edge, Ledger *ledger)
{
    size_t count = ledger ? ledger->head->n_sites : 0;
    g_autofree GossipMember *members = g_new(GossipMember, count + 1);
    for (size_t i = 0; i < count; i++) {
        const Atlas__LedgerSite *site = ledger->head->sites[i];
        members[i] = (GossipMember){site->id, site->group};
        site_access_learn(edge->site_access, site->name, site->http_address);
    }
    /* Without one the members stay, so that the graph's versions do. */
    if (ledger)
        gossip_set_members(edge->gossip, ledger->self ? ledger->self->id : 0, members, count);
    g_autoptr(Ledger) old = NULL;
    LOCK(edge);
    old = edge->ledger;
    edge->ledger = ledger;
    if (edge->metered && ledger && ledger->fetched_bytes)
        allowance_note_fetch(&edge->allowance, ledger->fetched_bytes, clock_now_us());
    edge->as_of_ns = ledger ? ledger->head->made_ns : 0;
    g_cond_broadcast(&edge->changed);
}

static uint64_t await_orders(Edge *edge)
{
    LOCK(edge);
    while (!is_behind(edge) || (edge->metered && !allowance_permits_fetch(&edge->allowance, clock_now_us())))
        g_cond_wait(&edge->changed, &edge->lock);
    edge->wanted_ns = 0;
    return edge->wanted;
}

/* Returns false if one that a newer release has stored is to be left alone. */
static bool load_stored(Edge *edge)
{
    const Root *root = site_access_root(edge->site_access);
    g_autoptr(GError) error = NULL;
    install_ledger(edge, ledger_load(root, &error));
    if (error_is(error, EBADMSG) || error_is(error, ENOTSUP))
        g_warning("%s: it is fetched again", error->message);
    if (error && !error_is(error, ENOTSUP))
        ledger_save(root, NULL, NULL);
    return !error_is(error, ENOTSUP);
}

static void *run_fetches(void *context)
{
    Edge *edge = context;
    const Root *root = site_access_root(edge->site_access);
    for (bool stores = load_stored(edge), warned = false;;) {
        bool wanted = await_orders(edge);
        g_autoptr(Ledger) known = edge_ledger(edge, NULL);
        g_autoptr(GError) error = NULL;
        g_autoptr(Ledger) ledger = wanted ? ledger_fetch(edge->manager, root, known, &error) : NULL;
        if (!error)
            install_ledger(edge, ledger ? g_atomic_rc_box_acquire(ledger) : NULL);
        if (!error && stores)
            ledger_save(root, ledger, &error);
        if (error && !warned && !rpc_unanswered(error) && !error_is(error, EAGAIN))
            g_warning("keep the ledger: %s", error->message);
        warned = error;
    }
    return NULL;
}

static Ledger *await_change(Edge *edge, const Publisher *publisher)
{
    LOCK(edge);
    while (!edge->ledger || !edge->ledger->self || publisher_is_current(publisher, edge->ledger))
        g_cond_wait(&edge->changed, &edge->lock);
    return g_atomic_rc_box_acquire(edge->ledger);
}

static void *run_publishing(void *context)
{
    Edge *edge = context;
    for (Publisher publisher = {0};;) {
        g_autoptr(Ledger) ledger = await_change(edge, &publisher);
        int64_t start_us = clock_now_us();
        bool was_quick = publisher_update(&publisher, site_access_root(edge->site_access), ledger);
        gossip_publish(edge->gossip, publisher.graph, publisher.holdings, (uint64_t)g_get_real_time());
        if (!was_quick)
            g_usleep((gulong)((clock_now_us() - start_us) * REST_FACTOR));
    }
    return NULL;
}

static void deliver(void *item)
{
    g_autofree Delivery *delivery = item;
    Edge *edge = delivery->edge;
    g_autoptr(GBytes) note = delivery->note;
    g_autoptr(Ledger) ledger = edge_ledger(edge, NULL);
    const Atlas__LedgerSite *site = ledger ? ledger_site(ledger, delivery->to) : NULL;
    Atlas__GossipCall request =
        MESSAGE(gossip_call, .note = (ProtobufCBinaryData){g_bytes_get_size(note),
                                                           (uint8_t *)g_bytes_get_data(note, NULL)});
    GByteArray *received = g_byte_array_new();
    bool answered = site && http_post(edge->http,
                                      &(HttpCall){site->name, site->http_address, ROUTE_GOSSIP, &request,
                                                  http_collect, received, .stall_us = STALL_US},
                                      NULL);
    g_autoptr(GBytes) answer = g_byte_array_free_to_bytes(received);
    gossip_take_answer(edge->gossip, delivery->to, answered ? answer : NULL);
    LOCK(edge);
    g_hash_table_remove(edge->called, GUINT_TO_POINTER(delivery->to));
}

/* A site that is slow holds up no other, and catches up on what it is not sent. A metered link carries no
 * gossip: to the rest, the site behind it is one that does not answer. */
static void post(uint32_t to, GBytes *note, void *context)
{
    Edge *edge = context;
    LOCK(edge);
    bool spared =
        edge->metered || ids_contain((uint32_t *)edge->metered_sites->data, edge->metered_sites->len, to);
    if (spared)
        gossip_take_answer(edge->gossip, to, NULL);
    if (!spared && g_hash_table_add(edge->called, GUINT_TO_POINTER(to)))
        parallel_start(deliver, g_memdup2(&(Delivery){edge, to, note}, sizeof(Delivery)));
    else
        g_bytes_unref(note);
}

static void *run_heartbeats(void *context)
{
    for (Edge *edge = context;; g_usleep(HEARTBEAT_US)) {
        g_autoptr(Ledger) ledger = edge_ledger(edge, NULL);
        if (ledger)
            gossip_beat(edge->gossip, post, edge);
    }
    return NULL;
}

void edge_start(Edge *edge)
{
    process_start_thread("ledger", run_fetches, edge);
    process_start_thread("publish", run_publishing, edge);
    process_start_thread("gossip", run_heartbeats, edge);
}

Atlas__GraphReport *edge_report(Edge *edge, Arena *arena)
{
    g_autoptr(Ledger) ledger = edge_ledger(edge, NULL);
    if (!ledger)
        return NULL;
    GossipState state = gossip_state(edge->gossip);
    const Atlas__LedgerSite *leader = ledger_site(ledger, state.leader);
    Atlas__GraphReport *report = MESSAGE_NEW(arena, graph_report);
    *report = (Atlas__GraphReport){
        report->base, state.bytes, state.digest, 0, arena_text(arena, leader ? leader->name : ""),
        state.dropped};
    for (size_t i = 0; i < ledger->head->n_sites; i++) {
        g_autoptr(GBytes) part =
            gossip_part(edge->gossip, ledger->head->sites[i]->id, ledger->head->sites[i]->holdings);
        report->current_sites += part != NULL;
    }
    return report;
}

bool edge_admits(Edge *edge, const Peer *peer)
{
    g_autoptr(Ledger) ledger = edge_ledger(edge, NULL);
    if (!ledger)
        return false;
    const Atlas__Ledger *head = ledger->head;
    revocations_from_wire(head->revoked, head->n_revoked, head->revocations, head->n_revocations);
    return revocations_admit(peer, NULL);
}

bool route_gossip(Edge *edge, HttpExchange *exchange, GError **error)
{
    const Atlas__GossipCall *request = exchange->request;
    exchange->bytes = gossip_answer(edge->gossip, (Span){bytes_text(request->note), request->note.len});
    return exchange->bytes || fail(error, EBADMSG, "the gossip is malformed");
}
