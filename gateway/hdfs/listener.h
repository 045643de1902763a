/* The HDFS port. The gateway is a name node and a data node at one address, and tells their callers apart by
 * their first bytes. Each connection has a thread. */
#pragma once

#include "gateway/gateway.h"

/* Serves a listening socket until the process ends. */
void hdfs_serve(const Gateway *gateway, int socket);
