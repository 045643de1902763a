/* Manager.Rebalance. Chunks and adopted files stay where they are, and no file leaves its `sites` policy. */
#pragma once

#include "proto/rpc.h"

bool handle_rebalance(RpcCall *call, GError **error);
