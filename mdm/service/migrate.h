/* The call that moves what is below a path, or in a cell, to a site. */
#pragma once

#include "proto/rpc.h"

bool handle_migrate(RpcCall *call, GError **error);
