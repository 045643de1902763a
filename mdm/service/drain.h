/* Emptying a site, and taking it out of the federation. That a site is being drained is in the catalog, so
 * the work goes on (mdm/replication/replicator.h) whatever becomes of the command or the manager. */
#pragma once

#include "proto/rpc.h"

bool handle_drain(RpcCall *call, GError **error);
bool handle_remove_site(RpcCall *call, GError **error);
bool handle_resume_site(RpcCall *call, GError **error);
