/* Measuring the machine and the filesystem that a site lies on. */
#pragma once

#include "base/root.h"
#include "proto/rpc.h"
#include "proto/types.pb-c.h"

/* Fills in the state, the problem, space, files and load. Quick, and writes nothing. */
void measure_state(const Root *root, Atlas__SiteReport *report, Arena *arena);

/* Each of these takes a fraction of a second, and gives bytes a second. */
bool measure_storage_bandwidth(const Root *root, double free_bytes, double *bandwidth, GError **error);
double measure_compute_power(void);
bool measure_link_bandwidth(RpcChannel *manager, double *bandwidth, GError **error);
