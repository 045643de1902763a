/* The ledger (proto/ledger.proto) is a summary of the catalog from which a site can plan a view without the
 * manager. A worker writes a new edition when the catalog or a site has changed, and sites fetch the pages
 * that they lack. Thread-safe. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

Ledgers *ledgers_new(Manager *manager);
void ledgers_start(Ledgers *ledgers);

/* Tells a site the version. Waits for nothing. */
void ledgers_give_orders(Ledgers *ledgers, Atlas__SiteOrders *orders);

bool handle_fetch_ledger(RpcCall *call, GError **error);
