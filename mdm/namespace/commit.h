/* Carrying out operations: Manager.Commit and Manager.Reserve. */
#pragma once

#include "mdm/namespace/change.h"
#include "proto/rpc.h"

/* Whether an operation is refused on a full disk. */
bool commit_needs_room(const Atlas__Op *op);

/* Carries out one operation, after change_start(). It checks neither the room on the disk nor quotas. */
bool commit_apply(Change *change, const Atlas__Op *op, GError **error);

bool handle_commit(RpcCall *call, GError **error);
bool handle_reserve(RpcCall *call, GError **error);
