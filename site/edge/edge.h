/* What a site keeps up so that it can answer without the manager: its ledger, its part of the feature graph,
 * and gossip. All of it rests while no directory has a layout. A metered site takes no part in gossip, and
 * fetches the ledger sparingly. Thread-safe. */
#pragma once

#include "dcm/parts.h"
#include "rmm/gossip.h"
#include "rmm/monitor.h"
#include "site/edge/allowance.h"
#include "site/edge/ledger.h"

#define ROUTE_GOSSIP "/v1/gossip"

typedef struct {
    SiteAccess *site_access;
    HttpClient *http;
    RpcChannel *manager;
    Monitor *monitor;
    const char *own_address; /* on this machine */
    Gossip *gossip;

    GMutex lock;
    GCond changed;
    Ledger *ledger;
    uint64_t wanted;   /* the manager's version, */
    int64_t wanted_ns; /* and when that was current; 0 until it has said */
    int64_t as_of_ns;
    int64_t ordered_us; /* when it last said */
    bool metered;
    Allowance allowance;
    GArray *metered_sites; /* of uint32_t */
    GHashTable *called;    /* sites that have not answered a heartbeat yet */
} Edge;

/* The arguments must outlive the process. */
Edge *edge_new(SiteAccess *site_access, HttpClient *http, RpcChannel *manager, Monitor *monitor,
               const char *own_address);
void edge_start(Edge *edge);

/* Neither waits. The report is NULL without a ledger. */
void edge_take_orders(Edge *edge, const Atlas__SiteOrders *orders);
Atlas__GraphReport *edge_report(Edge *edge, Arena *arena);

/* These matter only on a metered site. The first says that its chunks have changed, and does not wait. The
 * second says that a view needs the latest ledger, and with `wait`, gives that a moment to arrive. */
void edge_note_change(Edge *edge);
void edge_demand_ledger(Edge *edge, bool wait);

/* Where this agent reaches a site of the ledger. It reaches its own even while it is cut off from its relay.
 */
const char *edge_address_of(const Edge *edge, const Ledger *ledger, const Atlas__LedgerSite *site);

/* The latest, or NULL. Sets `*as_of_ns`, unless that is NULL, to when it was last known to be current. */
Ledger *edge_ledger(Edge *edge, int64_t *as_of_ns);

/* Whether it has a ledger, by which the peer has not been revoked. */
bool edge_admits(Edge *edge, const Peer *peer);

bool route_gossip(Edge *edge, HttpExchange *exchange, GError **error);
