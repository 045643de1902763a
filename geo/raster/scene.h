/* What is known of one raster. It is stored and sent as JSON, which docs/brick-format.md lists. A Scene never
 * changes, so threads may share one. */
#pragma once

#include "geo/box.h"
#include "geo/span.h"

#include <jansson.h>

#define SCENE_FORMAT 1
#define SCENE_MAX_SIDE (1 << 21)
#define SCENE_MAX_BANDS 4096
#define SCENE_MAX_JSON_BYTES (2 << 20)
#define SAMPLE_MAX_BYTES 16

/* Samples are little-endian. */
typedef struct {
    const char *name; /* GDAL's */
    uint8_t bytes;
    uint8_t word_bytes; /* half of those for a complex one */
    uint8_t tiff_format;
    const char *numpy; /* NULL if NumPy has none */
} SampleType;

/* In any letter case; NULL if there is none. */
const SampleType *sample_type_find(const char *name);

/* Returns false, and gives zero, if the type has no such value. */
bool sample_encode(const SampleType *type, double value, uint8_t sample[SAMPLE_MAX_BYTES]);

/* The values of the policy key `access`. */
typedef enum {
    ACCESS_BLOCKS,
    ACCESS_LINES,
    ACCESS_COLUMNS,
    ACCESS_DIAGONAL,
    ACCESS_COUNT
} Access;

typedef struct {
    json_t *json;
    uint32_t width, height, bands;
    const SampleType *type;
    Access access;
    bool has_transform;
    double transform[6];    /* GDAL's, from a pixel's upper left corner */
    const char *projection; /* WKT, or "" */
    bool in_degrees;        /* its coordinates are longitude and latitude */
    GeoBox box;             /* west is above east if it crosses 180°; empty if its place is not known */
    uint64_t canvas_start;  /* where the bricks start, if the file is a canvas; otherwise 0 */
} Scene;

/* These fail with EINVAL, or ENOTSUP for a newer format. The scene takes a reference to `json`. */
Scene *scene_new(json_t *json, GError **error);
Scene *scene_load(const void *data, size_t size, GError **error);

GBytes *scene_save(const Scene *scene);

void scene_free(Scene *scene);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Scene, scene_free)

/* A string member of an object, or "". */
const char *scene_text(const json_t *object, const char *key);

/* Bands count from 0. */
const json_t *scene_band(const Scene *scene, uint32_t band);

/* The band's nodata value, or zero if it has none. */
void scene_blank(const Scene *scene, uint32_t band, uint8_t sample[SAMPLE_MAX_BYTES]);

/* Whether the pixels of both lie in the same places. */
bool scene_shares_grid(const Scene *a, const Scene *b);
