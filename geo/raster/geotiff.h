/* Everything of a GeoTIFF that comes before its pixels, which are not compressed and lie band by band. The
 * place of every pixel is then known before any is read. */
#pragma once

#include "geo/raster/selection.h"

/* For the selection's bands one after another, each row by row. */
GBytes *geotiff_head(const Selection *selection);

/* For the planes of a canvas in the order of their numbers, as the tiles of a BigTIFF. `preface`, of an even
 * size, is put at GEOTIFF_PREFACE_OFFSET, and the directory after it. The size of the result is a multiple of
 * 4096. */
#define GEOTIFF_PREFACE_OFFSET 16
GBytes *geotiff_tiled_head(const Selection *selection, const Bricking *bricking, Span preface);
