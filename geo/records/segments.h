/* Which segments of a file are still as they were when it was organised. Nothing is taken on trust: the
 * kernel may have written anywhere in the file unseen, so their text is read and compared by checksum. */
#pragma once

#include "geo/records/summary.h"
#include "geo/records/table.h"

/* Sets `*count` to how many of them, from the first on, hold the same rows as before. They were made under a
 * table equal to this one. */
bool segments_confirm(const Table *table, const Input *input, const Segment *segments, size_t *count,
                      GError **error);

/* How many to keep when the rest of the file is organised: fewer if many small appends have left a trail of
 * small segments, which then become one. A row is so organised a logarithmic number of times. */
size_t segments_worth_keeping(const Segment *segments, size_t count);
