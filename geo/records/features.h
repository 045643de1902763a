/* GeoJSON as a table: a row for each feature, with its properties and then its geometry in WKT. The text is a
 * FeatureCollection of any size, or features or geometries one after another. Whatever takes a feed of it
 * frees it, and fails with EINVAL, naming the feature, if it is malformed. */
#pragma once

#include "geo/records/feed.h"

#include <jansson.h>

/* Whether the start of a file looks like that. */
bool features_are_in(Span start);

/* Appends the names of the columns, in order of first appearance, to `names`, which owns them. */
bool features_list_columns(Feed *text, GPtrArray *names, GError **error);

/* The rows as CSV, with no header. `names` must outlive the feed. */
Feed *features_as_rows(Feed *text, const GPtrArray *names);
