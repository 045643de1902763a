/* The head of a NumPy array file, for bands by rows by columns. */
#pragma once

#include "geo/raster/selection.h"

#define NPY_MAX_HEAD_BYTES 4096

GBytes *npy_head(const Selection *selection);

bool npy_is(Span start);

/* Whether a file that starts so has the selection's type and shape; one band may lack its axis. Sets where
 * the samples start. Fails with EINVAL, saying what differs. */
bool npy_check(Span start, const Selection *selection, uint64_t *offset, GError **error);
