/* How a scene is cut into bricks, in which order they lie, and where a run of them ends. All of it follows
 * from the scene's size, type and order, and so is part of the stored format (docs/brick-format.md).
 *
 * Level 0 is the scene. Level k has the pixels 2^k i + 2^(k-1) of each axis, so it serves every scale that is
 * an odd multiple of 2^k. A canvas has level 0 alone.
 *
 * A brick's position counts through the levels, and within one along the order. A plane is one band of one
 * brick, and its number is position * bands + band. Bricks at an edge are padded with zeros. */
#pragma once

#include "geo/raster/scene.h"

#define BRICK_PIXELS 16384
#define BRICKING_MAX_LEVELS 22
#define BRICKING_MAX_PLANES (1 << 23)

typedef struct {
    uint32_t width, height; /* pixels */
    uint32_t columns, rows; /* bricks */
    uint32_t first;         /* position */
} BrickLevel;

typedef struct {
    uint32_t level, column, row;
} Brick;

typedef struct {
    uint32_t brick_width, brick_height, bands;
    size_t plane_bytes;
    uint32_t level_count, brick_count, run_count;
    BrickLevel levels[BRICKING_MAX_LEVELS];
    uint32_t *positions; /* by level, row and column */
    uint32_t *places;    /* the reverse */
    uint32_t *runs;      /* the first position of each, and then the count of bricks */
} Bricking;

/* Fails with EINVAL if the scene has too many planes. */
Bricking *bricking_new(const Scene *scene, GError **error);
void bricking_free(Bricking *bricking);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Bricking, bricking_free)

uint32_t bricking_plane_count(const Bricking *bricking);
uint32_t bricking_plane(const Bricking *bricking, Brick brick, uint32_t band);
Brick bricking_locate(const Bricking *bricking, uint32_t plane);

/* The run that has a plane. */
uint32_t bricking_run_of(const Bricking *bricking, uint32_t plane);

/* How many of the pixels `scale` * i + `scale` / 2 lie below `end`. */
uint32_t bricking_samples_below(uint32_t end, uint32_t scale);
