/* Recovery brings a catalog that was restored from a backup up to date with what the sites hold. Thread-safe.
 *
 * Until a site has been compared with the catalog, its state is `recovering`: it is given no new objects, and
 * nothing is removed from it. Clients and the other workers wait until the sites that answer within ten
 * seconds have been compared. A site that answers later is compared then. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

Recovery *recovery_new(Manager *manager);

/* Starts the worker that compares sites. It calls `resume` once those that answer have been. */
void recovery_start(Recovery *recovery, void (*resume)(void));

/* Waits for that. */
void recovery_await(Recovery *recovery);

bool handle_await_recovery(RpcCall *call, GError **error);
