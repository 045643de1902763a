/* Manager.Commit and Manager.Reserve. */
#pragma once

#include "proto/rpc.h"

bool handle_commit(RpcCall *call, GError **error);
bool handle_reserve(RpcCall *call, GError **error);
