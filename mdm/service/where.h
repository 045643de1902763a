/* The call that lists the replicas below a path. */
#pragma once

#include "proto/rpc.h"

bool handle_where(RpcCall *call, GError **error);
