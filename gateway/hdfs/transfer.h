/* Hadoop's data transfer protocol: reading a block, writing one, and asking for its checksum. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/hdfs/wire.h"

/* Serves a connection from its first byte until it fails or ends, and says which. */
bool transfer_converse(const Gateway *gateway, Wire *wire, GError **error);
