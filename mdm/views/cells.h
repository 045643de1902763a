/* MapCells: which sites hold which geohash cells of what a user may read. */
#pragma once

#include "proto/rpc.h"

bool handle_map_cells(RpcCall *call, GError **error);
