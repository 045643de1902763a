/* The call that lists, restores and deletes a file's versions. */
#pragma once

#include "proto/rpc.h"

bool handle_versions(RpcCall *call, GError **error);
