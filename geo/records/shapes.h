/* The files that the term `within` names. */
#pragma once

#include "geo/span.h"

#define SHAPES_DIRECTORY ".shapes"
#define SHAPES_ENDINGS                          \
    {                                           \
        "", ".geojson", ".json", ".wkt", ".csv" \
    }
#define SHAPES_MISSING "no directory " SHAPES_DIRECTORY " here or above has a file of that name"
#define SHAPES_MAX_MIB 12
#define SHAPES_MAX_BYTES ((size_t)SHAPES_MAX_MIB << 20)

/* The polygons of a GeoJSON file, or of any text that has them in WKT, as one geometry in WKT. Fails with
 * EINVAL if there are none, or they are not in degrees. The caller frees the result. */
char *shapes_read(Span bytes, GError **error);
