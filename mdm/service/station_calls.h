/* The manager's dealings with stations. */
#pragma once

#include "mdm/core/manager.h"
#include "mdm/core/tasks.h"

bool handle_watch_homes(RpcCall *call, GError **error);
bool handle_update_homes(RpcCall *call, GError **error);

/* Waits until the stations whose homes lie at, above or below `path` have sent what had changed. One that
 * stays silent is a complaint of the tasks. */
bool station_calls_flush(RpcCall *call, Tasks *tasks, ProtobufCBinaryData path, GError **error);

/* Adds each station to the status's mounts. */
void station_calls_describe(Manager *manager, Store *store, Atlas__FederationStatus *status, Arena *arena);
