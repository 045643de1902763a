/* Manager.Heartbeat: how a site joins, and stays known. */
#pragma once

#include "proto/rpc.h"

bool handle_heartbeat(RpcCall *call, GError **error);
