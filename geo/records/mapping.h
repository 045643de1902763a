/* The inside of an Output, and how the rows of one table become its CSV or GeoJSON rows. Private to geo/. */
#pragma once

#include "geo/records/output.h"
#include "geo/records/row.h"

struct Output {
    bool geojson;
    char delimiter;
    GString *header; /* With its newline. */
    GPtrArray *names;
};

/* Pairs each name with a column of the output: first those spelled alike, then those that fold alike.
 * Repeated names pair in order. Returns, for each column of the output, the index of its name or NAME_ABSENT,
 * and marks the names that found a column. The caller frees the result. */
int *mapping_pair_columns(const GPtrArray *names, const Output *output, bool *paired);

typedef struct {
    const Output *output;
    int *sources;  /* For each column of the output, the table's column or NAME_ABSENT. */
    bool verbatim; /* Rows come out as they were written. */
    GString *text;
    GPtrArray *keys; /* Of GeoJSON's properties, each in quotes and with its colon. NULL for CSV. */
} Mapping;

/* Both arguments must outlive the mapping. Fails with ESTALE if the table has a column that the output lacks.
 */
Mapping *mapping_new(const Table *table, const Output *output, GError **error);
void mapping_free(Mapping *mapping);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Mapping, mapping_free)

/* The table's column for a name in a view, or a negative number if it has none. */
int mapping_find(const Mapping *mapping, const char *name);

/* Sets `*text` to the row as the output has it, without a line end. It lasts until the next call or the next
 * row. Fails with EINVAL if GeoJSON needs a position that cannot be read. */
bool mapping_apply(Mapping *mapping, Row *row, Span *text, GError **error);
