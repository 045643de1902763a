/* Splitting a closed file that lies in one object into shares on several sites. Thread-safe.
 *
 * It is a rewrite (mdm/replication/rewrite.h). Each share is a new object, copied from a range of the old
 * one, and has as many replicas as that has. The switch makes the shares the file's extents. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* A `beta` of 0 is the file's `spread` policy, which leaves small files whole. Does nothing to a file that is
 * adopted or in parts. Fails with ETXTBSY if it is being written. `rate` is bytes a second, or 0 for no
 * limit. */
bool file_split_run(Manager *manager, uint64_t ino, uint32_t beta, double rate, GError **error);

bool handle_spread(RpcCall *call, GError **error);
