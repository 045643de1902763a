/* The rows of a table and what they say. Detection, scanning, organising and filtering all read rows through
 * here, which is why they agree. Every EINVAL names the line. */
#pragma once

#include "geo/geometry.h"
#include "geo/records/csv.h"
#include "geo/records/schema.h"

#define ROW_REMEDY "mend the file, or leave it out with the policy key ignore"

/* One row at a time, with room to work. */
typedef struct {
    const Table *table;
    uint64_t line;    /* Where the row starts in the source, from 1. */
    bool was_recoded; /* It was not UTF-8, and its text is now in `recoded`. */
    GString *scratch, *joined, *recoded;
    CsvRow csv;
} Row;

/* `table` must outlive the row. */
Row *row_new(const Table *table);
void row_free(Row *row);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Row, row_free)

/* Takes a row that a RowReader once gave, from the start of `text`. False if it cannot be one. */
bool row_load(Row *row, uint64_t line, Span text);

/* The value of a column. It lasts until the next call on this row. */
static inline Span row_cell(Row *row, size_t column)
{
    return csv_cell(&row->csv, column, row->scratch);
}

/* The text that the row's time is read from. It lasts until the next call on this row. */
Span row_time_text(Row *row);

/* The row's time, or TIME_NONE. Fails with EINVAL if reading it would be a guess. */
bool row_time(Row *row, int64_t *time, GError **error);

/* Where a row is. */
typedef struct {
    GeoBox box;         /* Empty if the row has no position. */
    Geometry *geometry; /* NULL for a row with columns of latitude and longitude, which is the box. */
} Place;

static inline void place_clear(Place *place)
{
    if (place->geometry)
        geometry_free(g_steal_pointer(&place->geometry));
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Place, place_clear)

/* Fails with EINVAL at a spelling that is not read. */
bool place_of_row(Row *row, Place *place, GError **error);

/* Walks over the rows of a file, leaving out blank rows, comments and repeats of the header. */
typedef struct {
    Row *row;
    uint64_t offset; /* Just past that row, in the text as UTF-8. */
    uint64_t next_line;
    bool goes_on; /* past the end of the source */
    Source source;
} RowReader;

RowReader row_reader_of_file(const Input *input, const Table *table);
/* For whole rows, the first of them on `line`. */
RowReader row_reader_of_text(Span text, uint64_t line, const Table *table);
/* For the lines of a file from `offset` on, read in order from `fd`. Lines are counted from there. Unless it
 * is `final`, a row that does not end is left in the source's window. */
RowReader row_reader_of_slice(int fd, uint64_t offset, bool final, const Table *table);
void row_reader_clear(RowReader *reader);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(RowReader, row_reader_clear)

/* Puts the next row in `reader->row`, whose text lasts until the next call. Returns 1, 0 at the end, or -1.
 */
int row_reader_next(RowReader *reader, GError **error);
