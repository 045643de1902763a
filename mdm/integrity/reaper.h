/* The reaper frees space. It deletes the files that have neither a name nor a hold, and removes from the
 * sites the retired replicas that nobody has open. A file outlives its last name by a moment, so that a
 * client which has just looked it up can still open it. Thread-safe. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

Reaper *reaper_start(Manager *manager);

/* Waits until what can be removed now has been, but not long for a site that is slow. */
void reaper_await(Reaper *reaper);

bool handle_reclaim(RpcCall *call, GError **error);
