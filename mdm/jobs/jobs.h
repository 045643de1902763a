/* Jobs: planning them, running their tasks on the sites, and keeping their results. Thread-safe. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* Takes up those that had not ended. */
Jobs *jobs_load(Manager *manager, GError **error);
void jobs_start(Jobs *jobs);

bool handle_start_job(RpcCall *call, GError **error);
bool handle_feed_job(RpcCall *call, GError **error);
bool handle_show_job(RpcCall *call, GError **error);
bool handle_list_jobs(RpcCall *call, GError **error);
bool handle_cancel_job(RpcCall *call, GError **error);
bool handle_read_result(RpcCall *call, GError **error);
