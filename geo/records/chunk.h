/* Writing and reading one chunk. docs/chunk-format.md gives the bytes. Private to geo/, but for
 * chunk_read_graph(). */
#pragma once

#include "geo/records/codec.h"
#include "geo/records/row.h"
#include "geo/records/summary.h"

#define CHUNK_HEADER_BYTES 100
#define CHUNK_CELL_BYTES 16
#define CHUNK_STRIPE_ENTRY_BYTES 56
#define CHUNK_COLUMN_ENTRY_BYTES 12
#define CHUNK_RANGE_BYTES 16
/* A row can triple on its way to UTF-8. */
#define STRIPE_MAX_BYTES (4 * CSV_MAX_ROW_BYTES)

extern const Format CHUNK_FORMAT;

/* The values are stored. */
typedef enum {
    STRIPE_LINES = 1, /* Each row is one line. */
    STRIPE_ROWS = 2,  /* Quotes may hold line breaks. */
} StripeCoding;

/* The least and greatest of some numbers; min > max if there are none. */
typedef struct {
    double min, max;
} Range;

typedef struct {
    uint64_t offset; /* In the chunk. Follows from the sizes, and is not stored. */
    uint32_t stored_bytes, plain_bytes, rows, coding;
    uint64_t checksum;
    GeoBox box;
    int64_t time_min, time_max;
} Stripe;

/* What organising keeps of a row. */
typedef struct {
    int64_t time;
    float west, south, east, north; /* Each the nearest float; NaN if it has no position. */
    uint32_t line;                  /* From that of its segment. */
    uint32_t offset;                /* Of its text. */
} Record;

typedef struct ChunkWriter ChunkWriter;

/* Writes one chunk after another. `table` must outlive it. The rest is as in organize.h. */
ChunkWriter *chunk_writer_new(const Table *table, const char *index, unsigned cell_length);
void chunk_writer_free(ChunkWriter *writer);

/* Adds a row to the stripe, after those that are earlier or have no time. */
void chunk_writer_add(ChunkWriter *writer, const Record *record, uint64_t line, Span text);

/* Ends a stripe of one row or more. */
void chunk_writer_end_stripe(ChunkWriter *writer);

/* Ends the chunk and appends it to `out`, given the geohash and segment of `summary`. Fills in the rest of
 * that. */
void chunk_writer_finish(ChunkWriter *writer, ChunkSummary *summary, GString *out);

typedef struct ChunkReader ChunkReader;

/* Reads one chunk after another. Whatever it returns has been checked; it fails with EBADMSG otherwise. */
ChunkReader *chunk_reader_new(void);
void chunk_reader_free(ChunkReader *reader);

/* Turns to the chunk in `fd`, which stays the caller's, and reads its directory. Fails with ENOTSUP if it is
 * newer, and ESTALE if it was made with a table of another fingerprint. */
bool chunk_reader_open(ChunkReader *reader, int fd, uint64_t fingerprint, GError **error);

/* The stripes of the open chunk. */
const Stripe *chunk_reader_stripes(const ChunkReader *reader, size_t *count);

/* Fills in, for each stripe, the range of the numbers in a column. */
bool chunk_reader_ranges(ChunkReader *reader, size_t column, Range *ranges, GError **error);

/* The rows of a stripe, in order of time. Row N runs from `starts[N]` to the line feed before `starts[N +
 * 1]`. */
typedef struct {
    const Stripe *stripe;
    Span text;
    const uint64_t *lines;
    const uint32_t *starts;
} StripeRows;

/* The rows last only for the call. */
typedef bool (*StripeVisitor)(const StripeRows *rows, void *context, GError **error);

/* Hands each of the stripes that are `wanted` to `visit`. `row` is for its own use, under the chunk's table.
 */
bool chunk_reader_visit(ChunkReader *reader, const bool *wanted, Row *row, StripeVisitor visit, void *context,
                        GError **error);

/* The paths of the rows of the chunk in `fd`, as in geo/graph/graph.h. They have not been checked. */
GBytes *chunk_read_graph(int fd, GError **error);

/* The bytes read from all chunks so far. */
uint64_t chunk_reader_bytes(const ChunkReader *reader);
