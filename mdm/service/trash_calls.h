/* `atlasctl trash`. */
#pragma once

#include "proto/rpc.h"

bool handle_list_trash(RpcCall *call, GError **error);
bool handle_restore_trash(RpcCall *call, GError **error);
bool handle_empty_trash(RpcCall *call, GError **error);
