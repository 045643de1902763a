/* Keeping the ledger (proto/ledger.proto) in step with the catalog, for the sites to fetch. Thread-safe. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

Ledgers *ledgers_new(Manager *manager);
void ledgers_start(Ledgers *ledgers);

/* Tells a site the version. Waits for nothing. */
void ledgers_give_orders(Ledgers *ledgers, Atlas__SiteOrders *orders);

bool handle_fetch_ledger(RpcCall *call, GError **error);
