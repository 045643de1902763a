/* The calls that ask where the contents of files lie. */
#pragma once

#include "mdm/store/store.h"
#include "proto/manager.pb-c.h"
#include "proto/rpc.h"

/* Whether a name is a view, which files it covers, and which of their chunks can match. Fails with ENOENT if
 * it is no view, and with EINVAL if it is a malformed one. */
bool handle_plan_view(RpcCall *call, GError **error);

/* The whole plan for such a call. It is read in the caller's transaction, or with `store` NULL from the
 * catalog once clients have sent what they had pending. */
Atlas__ViewPlan *views_plan(RpcCall *call, Store *store, GError **error);

/* Which sites hold which geohash cells of what a user may read. */
bool handle_map_cells(RpcCall *call, GError **error);
