/* The pixels of a scene that a view has, and the bricks that they come from. */
#pragma once

#include "geo/raster/bricking.h"

/* Sample i of row j is the scene's pixel (x + i * scale + j * slant, y + j * scale). */
typedef struct {
    uint32_t x, y;
    uint32_t width, height;
    int32_t slant;
    uint32_t scale;
    uint32_t wrap; /* the scene's width if rows run past its edge and on from its first column; otherwise 0 */
} Cutout;

/* `count` of its rows, from `first`. */
Cutout cutout_rows(const Cutout *cutout, uint32_t first, uint32_t count);

/* Its own geotransform, for a scene that has one. */
void cutout_transform(const Cutout *cutout, const Scene *scene, double transform[6]);

/* The level that its samples are taken from. */
uint32_t cutout_level(const Cutout *cutout, const Bricking *bricking);

/* Appends the bricks that it needs to an array of Brick, row by row. */
void cutout_list_bricks(const Cutout *cutout, const Bricking *bricking, GArray *bricks);

/* Copies what it has of one plane to the samples of one band. */
void cutout_paint(const Cutout *cutout, const Bricking *bricking, Brick brick, const uint8_t *plane,
                  uint8_t *samples, size_t sample_bytes);

/* Copies `count` samples, one in every `stride`. */
void cutout_gather(uint8_t *to, const uint8_t *from, size_t count, size_t stride, size_t sample_bytes);
