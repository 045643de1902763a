/* The HDFS port. The gateway is a name node and a data node at one address, and tells their callers apart by
 * their first bytes. Each connection has a thread. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/hdfs/wire.h"

#define NAMENODE_MAGIC "hrpc"

/* Serves a listening socket until the process ends. */
void hdfs_serve(const Gateway *gateway, int socket);

/* Each serves a connection from its first byte until it fails or ends, and says which. */
bool namenode_converse(const Gateway *gateway, Wire *wire, GError **error);
bool transfer_converse(const Gateway *gateway, Wire *wire, GError **error);
