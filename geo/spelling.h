/* The spellings of a geometry that GEOS is not given as they are. */
#pragma once

#include "geo/span.h"

#include <jansson.h>

/* Appends a GeoJSON geometry as WKT. Fails with EINVAL. */
bool spelling_json_to_wkt(const json_t *geometry, GString *out, GError **error);

/* How long the WKT geometry at the start of `text` is, by its keyword and its brackets; 0 if there is none,
 * or it is nested more deeply than GEOMETRY_MAX_DEPTH. */
size_t spelling_wkt_size(Span text);

/* Appends the bytes of WKB in hexadecimal. Returns false if it is not that, or is nested too deeply. */
bool spelling_hex_to_wkb(Span text, GString *out);

/* Whether the text starts as that does. */
bool spelling_starts_as_wkb(Span text);
