/* The pixels of a TIFF that a user has written to a view, through libtiff. */
#pragma once

#include "geo/raster/selection.h"

/* Writes them to `to`, band by band and row by row. Fails with EINVAL unless the file is whole and has the
 * selection's size, bands and type. */
bool tiff_samples_extract(int from, const Selection *selection, int to, GError **error);
