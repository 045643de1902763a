/* Clients' sessions: their lease streams, and cleaning up after those that end or vanish. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* Tells the leases of sessions that were caching when the manager stopped, and starts expiring
 * sessions. */
bool sessions_start(Manager *manager, GError **error);

bool handle_attend(RpcCall *call, GError **error);
bool handle_detach(RpcCall *call, GError **error);
