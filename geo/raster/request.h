/* The name of a view of rasters, parsed. docs/rasters.md is the grammar. */
#pragma once

#include "geo/box.h"

#include <stdint.h>

/* The pixels from `first` up to `end` of one axis. */
typedef struct {
    int64_t first, end;
} PixelRange;

/* The end of a range that runs to the scene's edge. */
#define PIXELS_TO_EDGE INT64_MAX

typedef struct {
    bool has_extension, npy;
    PixelRange columns, lines; /* what the terms in pixels have in common */
    PixelRange named[2];       /* columns and lines that the terms name, and the scene must have */
    int32_t slant;             /* how much further right each line starts than the one above */
    uint32_t scale;
    GeoBox box;       /* empty if there is none; west is above east if it crosses 180° */
    char *shape_name; /* of `within`, or NULL */
    GArray *polygon;  /* of double, x and y in pixels; or NULL */
    GStrv bands;      /* numbers or names; NULL for all */
} RasterRequest;

/* Parses the part of a name from its first '+' on. Fails with EINVAL, naming the term and the cause, or with
 * ENOENT for the files that GDAL looks for beside any raster. */
RasterRequest *raster_request_parse(const char *terms, GError **error);
void raster_request_free(RasterRequest *request);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(RasterRequest, raster_request_free)
