/* Tile prefetch lets a tile on a distant site be read in one round trip. It is thread-safe.
 *
 * The first read in a part of a zoom level fetches a map of where that part's groups of tiles lie. From
 * then on, looking up a tile starts to fetch its group while the manager is still being asked, and also
 * brings the names of its neighbours. A reader that moves along a row or a column is expected to go as far
 * as it did the last time.
 *
 * All of this is only a guess. A file is always read from where its own attributes say. */
#pragma once

#include "client/readcache/byte_cache.h"
#include "proto/attr.h"
#include "proto/manager.pb-c.h"

typedef struct Tiles Tiles;

enum {
    TILES_MAX_NEARBY = 2
};

Tiles *tiles_new(Client *client);

/* Tells it that a tile is being read through that site's agent. */
void tiles_note_read(Tiles *tiles, uint32_t site);

/* Widens `range`, which is that of the tile `ino`, to its group. Returns false if that is not known. */
bool tiles_find_group(Tiles *tiles, uint64_t ino, PackRange *range);

/* Call for each name that is looked up. Fills in what to ask for with it, and returns how many ranges that
 * is. */
size_t tiles_prefetch(Tiles *tiles, uint64_t dir, const char *name,
                      Atlas__TileRange nearby[TILES_MAX_NEARBY]);

/* Whether tiles are being read below this directory of a zoom. */
bool tiles_is_level(Tiles *tiles, uint64_t dir);

/* Drops the maps if none has been used for a while. */
void tiles_expire(Tiles *tiles);
