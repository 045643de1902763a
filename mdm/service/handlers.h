/* The handlers of this directory, for the table in service.c. Each file says what its calls do. */
#pragma once

#include "mdm/core/tasks.h"

bool handle_adopt(RpcCall *call, GError **error);
bool handle_scrub(RpcCall *call, GError **error);
bool handle_fsck(RpcCall *call, GError **error);
bool handle_prepare(RpcCall *call, GError **error);
bool handle_drain(RpcCall *call, GError **error);
bool handle_remove_site(RpcCall *call, GError **error);
bool handle_resume_site(RpcCall *call, GError **error);
bool handle_heartbeat(RpcCall *call, GError **error);
bool handle_migrate(RpcCall *call, GError **error);
bool handle_rebalance(RpcCall *call, GError **error);
bool handle_list_trash(RpcCall *call, GError **error);
bool handle_restore_trash(RpcCall *call, GError **error);
bool handle_empty_trash(RpcCall *call, GError **error);
bool handle_where(RpcCall *call, GError **error);
bool handle_sync(RpcCall *call, GError **error);

/* Only the chunks and the packs, which must exist before a cell can be moved. */
bool sync_layouts(RpcCall *call, Tasks *tasks, ProtobufCBinaryData path, GError **error);

bool handle_get_policy(RpcCall *call, GError **error);
bool handle_list_policies(RpcCall *call, GError **error);
