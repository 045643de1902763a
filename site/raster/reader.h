/* The parts of atlas-organize-raster, the one program that links GDAL. It prints a stream of planes
 * (geo/raster/plane.h), among which two numbers have a meaning of their own:
 *
 *   DESCRIBE   the scene
 *   CUT_ALL    the scene, every plane, the boxes, and the scene again with its statistics
 *   CUT_SOME   the planes that are asked for
 *
 * Its functions fail with ENODATA if the file is no raster, and EINVAL if it is one that cannot be read. */
#pragma once

#include "geo/raster/plane.h"
#include "proto/message.h"
#include "proto/site.pb-c.h"

/* JSON. */
#define READER_SCENE (PLANE_ERROR - 1)
/* A GeoBox for each run. */
#define READER_BOXES (PLANE_ERROR - 2)

/* A rectangle of some bands, which lie one after another in memory. */
typedef struct {
    uint32_t x, y, width, height;
    uint32_t band, bands;
} Slab;

/* site/raster/dataset.c. A dataset is GDAL's handle. */

/* Call while files can still be opened. */
void dataset_prepare(void);

/* GDAL sees `fd` and the sidecars, and no other file. The orders must outlive it. */
void *dataset_open(const Atlas__RasterOrders *orders, int fd, GError **error);

bool dataset_read(void *dataset, const Scene *scene, Slab slab, void *samples, GError **error);

/* How many lines are best read together. */
uint32_t dataset_block_height(void *dataset);

/* site/raster/detect.c */

Scene *detect_scene(void *dataset, const char *order, GError **error);

/* site/raster/statistics.c */

typedef struct {
    uint64_t count;
    double min, max, mean, squares; /* of the differences from the mean */
} Statistics;

/* Leaves out nodata and NaN. Of a complex sample, takes the real part. */
void statistics_add(Statistics *statistics, const Scene *scene, uint32_t band, const void *samples,
                    size_t count);
json_t *statistics_json(const Statistics *statistics);

/* site/raster/cutter.c */

bool cutter_print(uint32_t plane, Span bytes, GError **error);
bool cutter_print_scene(const Scene *scene, GError **error);
bool cutter_cut_all(void *dataset, const Scene *scene, const Bricking *bricking, int scratch, GError **error);
bool cutter_cut_some(void *dataset, const Scene *scene, const Bricking *bricking, const uint32_t *planes,
                     size_t count, GError **error);
