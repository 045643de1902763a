/* How the federation is doing: the call Status, and the same for Prometheus. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

bool handle_status(RpcCall *call, GError **error);

/* `address` may be NULL. */
bool status_export(Manager *manager, const char *address, GError **error);
