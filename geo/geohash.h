/* Geohash cells. A point on an edge belongs to the cell north or east of it; latitude 90 and longitude 180
 * belong to the last cell. Every edge is a double, so none of this rounds. All functions are pure. */
#pragma once

#include "geo/box.h"

#include <stdint.h>

#define GEOHASH_ALPHABET "0123456789bcdefghjkmnpqrstuvwxyz"
#define GEOHASH_MAX_LENGTH 12
#define GEOHASH16_MAX_LENGTH 15
#define GEOHASH_CHARACTER_BITS 5
#define GEOHASH_KEY_BITS (GEOHASH_MAX_LENGTH * GEOHASH_CHARACTER_BITS)

/* Whether `cell` is 1 to 12 lower-case base-32 characters. Fails with EINVAL, naming the cause. */
bool geohash_check(const char *cell, GError **error);

/* Whether one cell is a prefix of the other. "", which stands for no position, overlaps nothing. */
bool geohash_overlap(const char *a, const char *b);

/* The 12-character cell of a point in -90..90 and -180..180, as 60 bits. Keys sort as cell names do. */
uint64_t geohash_key(double lat, double lon);

/* Writes the first `length` characters of the cell that `key` stands for, and a NUL. */
void geohash_format(uint64_t key, unsigned length, char cell[GEOHASH_MAX_LENGTH + 1]);

/* The edges of a cell that passes geohash_check(). */
GeoBox geohash_bounds(const char *cell);

/* The edges of a base-16 cell, whose first bit is a latitude bit. Fails with EINVAL unless `cell` is 1 to 15
 * lower-case hexadecimal digits. */
bool geohash16_bounds(const char *cell, GeoBox *bounds, GError **error);

/* Given the edges of a cell, the smallest box that holds every point of the cell, edges included. */
GeoBox geohash_points(GeoBox bounds);
