/* Clients' sessions: their lease streams, and clearing up after those that end or vanish. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* Tells the leases of sessions that were caching when the manager stopped, and starts the thread that
 * expires sessions. */
bool sessions_start(Manager *manager, GError **error);

bool handle_attend(RpcCall *call, GError **error);
bool handle_detach(RpcCall *call, GError **error);

/* Ends the holds that were kept for writers who have gone, as far as their sites answer. */
void sessions_end_abandoned_holds(Manager *manager);
