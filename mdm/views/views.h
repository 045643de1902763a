/* Manager.PlanView: whether a name is a view, which files it covers, and which of their chunks can match.
 * Fails with ENOENT if it is no view, and with EINVAL if it is a malformed one. */
#pragma once

#include "proto/rpc.h"

bool handle_plan_view(RpcCall *call, GError **error);
