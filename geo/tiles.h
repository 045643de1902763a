/* Web Mercator tiles named z/x/y.ext, and the square groups that they are stored in. All functions are pure.
 */
#pragma once

#include "geo/geohash.h"

enum {
    TILE_MAX_ZOOM = 26,
    TILE_MAX_GROUP_SIDE = 32
};

/* Rows count from the north, as in XYZ, unless it is said that they are as named. */
typedef struct {
    uint32_t z, x, y;
} Tile;

/* Reads a whole name that is a number in decimal, with no sign and no leading zero. */
bool tile_parse_number(const char *name, uint32_t *number);

/* Reads the number that a file's name starts with. Returns the rest, such as ".png" or "@2x.png", or NULL. */
const char *tile_parse_row(const char *name, uint32_t *row);

/* Whether the three names are those of a tile that exists. Its row is as named. */
bool tile_parse(const char *zoom, const char *column, const char *name, Tile *tile);

/* The same for the last three names of a path. */
bool tile_parse_path(const char *path, Tile *tile);

/* From XYZ to TMS, or back. */
Tile tile_flip(Tile tile);

/* The group of `side` by `side` tiles that holds `tile`, where `side` is a power of two. It is never 0, and
 * is part of the stored format. */
uint64_t tile_group(Tile tile, uint32_t side);

/* Its north-western tile. Sets `*side`, which is less than was asked for at a zoom with fewer tiles. */
Tile tile_group_corner(uint64_t group, uint32_t *side);

/* Sorts groups along a Z curve, each before those under it at higher zooms. */
uint64_t tile_group_order(uint64_t group);

/* Whether it shares more than an edge with the cell. */
bool tile_group_overlaps(uint64_t group, const char *cell);

/* The smallest cell that holds its centre. */
void tile_group_cell(uint64_t group, char cell[GEOHASH_MAX_LENGTH + 1]);

GeoBox tile_bounds(Tile tile);
