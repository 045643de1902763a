/* Hadoop's RPC, with simple authentication. The threads of a Java process share one connection, so its calls
 * run side by side and are answered in any order. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/hdfs/wire.h"

#define NAMENODE_MAGIC "hrpc"

/* Serves a connection from its first byte until it fails or ends, and says which. */
bool namenode_converse(const Gateway *gateway, Wire *wire, GError **error);
