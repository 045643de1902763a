/* The calls that check replicas against the catalog, and mend what they can. */
#pragma once

#include "mdm/core/tasks.h"

bool handle_scrub(RpcCall *call, GError **error);
bool handle_fsck(RpcCall *call, GError **error);
bool handle_prepare(RpcCall *call, GError **error);
