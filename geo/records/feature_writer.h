/* A row as a GeoJSON feature. Private to geo/. */
#pragma once

#include "geo/records/row.h"

typedef struct FeatureWriter FeatureWriter;

/* `sources` has the row's column for each name, or a negative number, and must outlive it. */
FeatureWriter *feature_writer_new(const GPtrArray *names, const int *sources);
void feature_writer_free(FeatureWriter *writer);

/* Fails with EINVAL if the row's position cannot be read. */
bool feature_writer_append(const FeatureWriter *writer, Row *row, GString *out, GError **error);
