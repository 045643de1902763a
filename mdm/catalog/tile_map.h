/* What lets a client read a tile's neighbours without asking for each. */
#pragma once

#include "mdm/store/store.h"
#include "proto/manager.pb-c.h"

/* Fills in which packs hold the groups of tiles around the tile `ino`. Any other file has an empty map. */
void tile_map_draw(Store *store, uint64_t ino, Atlas__TileMap *map, Arena *arena);

/* Looks up the request's nearby tiles, and appends their directories to an array of uint64_t. */
bool tile_map_add_nearby(Store *store, const Atlas__LookupRequest *request, Atlas__Found *found, GArray *dirs,
                         Arena *arena, GError **error);
