/* The manager's gRPC service: which method is whose to call, and the few that need no file of their own. */
#pragma once

#include "mdm/core/manager.h"

bool service_start(Manager *manager, const char *address, GError **error);
