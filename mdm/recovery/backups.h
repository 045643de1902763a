/* Backups of the catalog, taken while it is in use. A backup is one zstd frame, with a checksum, around a
 * catalog whose table kept_file has the federation's settings and, in one for an admin, its keys. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* Starts the worker that gives the sites one after any change, once `backup_every` has passed since they last
 * got one. Those have no keys, since whoever runs a site could read them. */
void backups_start(Manager *manager);

bool handle_backup(RpcCall *call, GError **error);
bool handle_backup_to_sites(RpcCall *call, GError **error);

/* Why the last one for the sites failed, or "". */
char *backups_problem(Arena *arena);
