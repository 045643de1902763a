/* The paths of a chunk's rows, for the feature graph. */
#pragma once

#include "geo/records/summary.h"
#include "geo/records/table.h"

/* Whether it is a value for the policy key `index`: none, auto, or up to six columns with commas, each of
 * which may have a colon and its tick. `time` takes a tick in seconds. Fails with EINVAL. */
bool tracer_check_index(const char *index, GError **error);

/* The rest is private to geo/. */

typedef struct Tracer Tracer;

/* `index` may be NULL or empty for none. `table` must outlive the tracer. */
Tracer *tracer_new(const Table *table, const char *index);
void tracer_free(Tracer *tracer);

bool tracer_has_columns(const Tracer *tracer);

void tracer_add_row(Tracer *tracer, int64_t time);
/* `row` counts from the start of the chunk. Only for a tracer that has columns. */
void tracer_set(Tracer *tracer, size_t row, size_t column, double number);

/* The graph of the chunk's rows, with cells of at most `cell_length`. The next row starts another chunk. */
GBytes *tracer_finish(Tracer *tracer, const ChunkSummary *summary, unsigned cell_length, size_t limit_bytes);
