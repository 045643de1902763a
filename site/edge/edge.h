/* What a site keeps up so that it can answer without the manager: its ledger, its part of the feature graph,
 * and gossip. All of it rests while no directory has a layout. Thread-safe. */
#pragma once

#include "dcm/parts.h"
#include "rmm/gossip.h"
#include "site/edge/ledger.h"

#define ROUTE_GOSSIP "/v1/gossip"

typedef struct {
    SiteAccess *site_access;
    HttpClient *http;
    RpcChannel *manager;
    Gossip *gossip;

    GMutex lock;
    GCond changed;
    Ledger *ledger;
    uint64_t wanted;   /* the manager's version, */
    int64_t wanted_ns; /* and when that was current; 0 until it has said */
    int64_t as_of_ns;
    GHashTable *called; /* sites that have not answered a heartbeat yet */
} Edge;

/* The arguments must outlive the process. */
Edge *edge_new(SiteAccess *site_access, HttpClient *http, RpcChannel *manager);
void edge_start(Edge *edge);

/* Neither waits. The report is NULL without a ledger. */
void edge_take_orders(Edge *edge, const Atlas__SiteOrders *orders);
Atlas__GraphReport *edge_report(Edge *edge, Arena *arena);

/* The latest, or NULL. Sets `*as_of_ns`, unless that is NULL, to when it was last known to be current. */
Ledger *edge_ledger(Edge *edge, int64_t *as_of_ns);

/* Whether it has a ledger, by which the peer has not been revoked. */
bool edge_admits(Edge *edge, const Peer *peer);

bool route_gossip(Edge *edge, HttpExchange *exchange, GError **error);
