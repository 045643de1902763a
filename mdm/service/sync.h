/* Bringing what is below a path into the state that its policy asks for, while the caller waits. */
#pragma once

#include "mdm/core/tasks.h"

bool handle_sync(RpcCall *call, GError **error);

/* Only the chunks and the packs, which must exist before a cell can be moved. */
bool sync_layouts(RpcCall *call, Tasks *tasks, ProtobufCBinaryData path, GError **error);
