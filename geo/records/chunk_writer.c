#include "geo/records/chunk.h"

#include "base/io.h"
#include "geo/number.h"
#include "geo/records/tracer.h"

#include <zstd.h>

#define COMPRESSION_LEVEL 1
/* Shorter matches among digits are chance, and cost more than they save. */
#define LEAST_MATCH_BYTES 7

/* The paths may take this share of the rows as they were written, within bounds. */
#define GRAPH_SHARE 64
#define LEAST_GRAPH_BYTES KIB
#define MOST_GRAPH_BYTES (64 * KIB)

const Format CHUNK_FORMAT = {"ATLC", 1, "chunk"};

static const Stripe NEW_STRIPE = {.coding = STRIPE_LINES,
                                  .box = {INFINITY, INFINITY, -INFINITY, -INFINITY},
                                  .time_min = INT64_MAX,
                                  .time_max = INT64_MIN};

struct ChunkWriter {
    const Table *table;
    uint64_t fingerprint;
    Row *row;
    ZSTD_CCtx *zstd;
    GArray *stripes; /* Stripe */
    GArray *ranges;  /* Range: every column of the first stripe, then of the next. */
    GString *stored;
    Tracer *tracer;
    unsigned cell_length;
    size_t traced_rows, text_bytes;

    Stripe stripe;
    uint64_t last_line;
    GString *text, *lines;
};

ChunkWriter *chunk_writer_new(const Table *table, const char *index, unsigned cell_length)
{
    ChunkWriter *writer = g_new(ChunkWriter, 1);
    *writer = (ChunkWriter){
        .table = table,
        .fingerprint = table_fingerprint(table),
        .row = row_new(table),
        .zstd = ZSTD_createCCtx(),
        .stripes = g_array_new(FALSE, FALSE, sizeof(Stripe)),
        .ranges = g_array_new(FALSE, FALSE, sizeof(Range)),
        .stored = g_string_new(NULL),
        .tracer = tracer_new(table, index),
        .cell_length = cell_length,
        .stripe = NEW_STRIPE,
        .text = g_string_new(NULL),
        .lines = g_string_new(NULL),
    };
    if (!writer->zstd)
        g_error("out of memory");
    ZSTD_CCtx_setParameter(writer->zstd, ZSTD_c_compressionLevel, COMPRESSION_LEVEL);
    ZSTD_CCtx_setParameter(writer->zstd, ZSTD_c_minMatch, LEAST_MATCH_BYTES);
    return writer;
}

void chunk_writer_free(ChunkWriter *writer)
{
    row_free(writer->row);
    tracer_free(writer->tracer);
    ZSTD_freeCCtx(writer->zstd);
    g_array_unref(writer->stripes);
    g_array_unref(writer->ranges);
    g_string_free(writer->stored, TRUE);
    g_string_free(writer->text, TRUE);
    g_string_free(writer->lines, TRUE);
    g_free(writer);
}

void chunk_writer_add(ChunkWriter *writer, const Record *record, uint64_t line, Span text)
{
    Stripe *stripe = &writer->stripe;
    stripe->rows++;
    tracer_add_row(writer->tracer, record->time);
    if (!isnan(record->south))
        geo_box_widen(&stripe->box, (GeoBox){record->west, record->south, record->east, record->north});
    if (record->time != TIME_NONE) {
        stripe->time_min = MIN(stripe->time_min, record->time);
        stripe->time_max = record->time;
    }
    uint64_t step =
        line >= writer->last_line ? (line - writer->last_line) * 2 : (writer->last_line - line) * 2 - 1;
    string_end_at(writer->lines, varint_put(string_reserve(writer->lines, VARINT_MAX_BYTES), step));
    writer->last_line = line;
    char *end = mempcpy(string_reserve(writer->text, text.size + 1), text.data, text.size);
    *end = '\n';
    string_end_at(writer->text, end + 1);
}

static void measure_columns(ChunkWriter *writer)
{
    guint columns = writer->table->names->len, first = writer->ranges->len;
    g_array_set_size(writer->ranges, first + columns);
    Range *ranges = &g_array_index(writer->ranges, Range, first);
    for (size_t column = 0; column < columns; column++)
        ranges[column] = (Range){INFINITY, -INFINITY};
    Row *row = writer->row;
    bool traces = tracer_has_columns(writer->tracer);
    writer->text_bytes += writer->text->len;
    for (Span rest = span_of_string(writer->text); rest.size && row_load(row, 0, rest);
         span_skip(&rest, row->csv.consumed), writer->traced_rows++) {
        if (row->csv.lines > 1)
            writer->stripe.coding = STRIPE_ROWS;
        for (size_t column = 0; column < MIN(columns, row->csv.count); column++) {
            double number;
            if (!number_parse(row_cell(row, column), writer->table->decimal_comma, &number))
                continue;
            ranges[column] = (Range){MIN(ranges[column].min, number), MAX(ranges[column].max, number)};
            if (traces)
                tracer_set(writer->tracer, writer->traced_rows, column, number);
        }
    }
}

/* Makes up for the rounding of each edge to a float. */
static GeoBox padded(GeoBox box)
{
    if (geo_box_is_empty(box))
        return box;
    return (GeoBox){
        MAX(nextafterf((float)box.west, -INFINITY), -180), MAX(nextafterf((float)box.south, -INFINITY), -90),
        MIN(nextafterf((float)box.east, INFINITY), 180), MIN(nextafterf((float)box.north, INFINITY), 90)};
}

void chunk_writer_end_stripe(ChunkWriter *writer)
{
    g_assert(writer->stripe.rows > 0);
    measure_columns(writer);
    GString *plain = writer->lines;
    string_append(plain, span_of_string(writer->text));
    size_t room = ZSTD_compressBound(plain->len);
    char *stored = string_reserve(writer->stored, room);
    size_t size = ZSTD_compress2(writer->zstd, stored, room, plain->str, plain->len);
    if (ZSTD_isError(size))
        g_error("compress a stripe: %s", ZSTD_getErrorName(size));
    string_end_at(writer->stored, stored + size);

    Stripe *stripe = &writer->stripe;
    stripe->stored_bytes = (uint32_t)size;
    stripe->plain_bytes = (uint32_t)plain->len;
    stripe->checksum = checksum_of((Span){stored, size}, 0);
    stripe->box = padded(stripe->box);
    g_array_append_vals(writer->stripes, stripe, 1);
    *stripe = NEW_STRIPE;
    writer->last_line = 0;
    g_string_truncate(writer->text, 0);
    g_string_truncate(writer->lines, 0);
}

static void encode_stripe(GString *out, const Stripe *stripe)
{
    encode_u32(out, stripe->stored_bytes);
    encode_u32(out, stripe->plain_bytes);
    encode_u32(out, stripe->rows);
    encode_u32(out, stripe->coding);
    encode_u64(out, stripe->checksum);
    encode_float(out, (float)stripe->box.west);
    encode_float(out, (float)stripe->box.south);
    encode_float(out, (float)stripe->box.east);
    encode_float(out, (float)stripe->box.north);
    encode_u64(out, (uint64_t)stripe->time_min);
    encode_u64(out, (uint64_t)stripe->time_max);
}

/* Adds a column to the directory and its ranges to `ranges`, if it holds any number. */
static bool encode_column(const ChunkWriter *writer, uint32_t column, GString *directory, GString *ranges)
{
    size_t start = ranges->len;
    bool numeric = false;
    for (size_t i = column; i < writer->ranges->len; i += writer->table->names->len) {
        Range range = g_array_index(writer->ranges, Range, i);
        numeric |= range.min <= range.max;
        encode_double(ranges, range.min);
        encode_double(ranges, range.max);
    }
    if (!numeric) {
        g_string_truncate(ranges, start);
        return false;
    }
    encode_u32(directory, column);
    encode_u64(directory, checksum_of((Span){ranges->str + start, ranges->len - start}, 0));
    return true;
}

void chunk_writer_finish(ChunkWriter *writer, ChunkSummary *summary, GString *out)
{
    g_assert(writer->stripe.rows == 0);
    g_autoptr(GString) directory = g_string_new(NULL);
    g_autoptr(GString) ranges = g_string_new(NULL);
    summary->box = GEO_BOX_EMPTY;
    summary->rows = 0;
    summary->time_min = INT64_MAX;
    summary->time_max = INT64_MIN;
    for (size_t i = 0; i < writer->stripes->len; i++) {
        const Stripe *stripe = &g_array_index(writer->stripes, Stripe, i);
        encode_stripe(directory, stripe);
        summary->rows += stripe->rows;
        geo_box_widen(&summary->box, stripe->box);
        summary->time_min = MIN(summary->time_min, stripe->time_min);
        summary->time_max = MAX(summary->time_max, stripe->time_max);
    }
    uint32_t numeric_columns = 0;
    for (uint32_t column = 0; column < writer->table->names->len; column++)
        numeric_columns += encode_column(writer, column, directory, ranges);

    g_autoptr(GBytes) graph =
        tracer_finish(writer->tracer, summary, writer->cell_length,
                      CLAMP(writer->text_bytes / GRAPH_SHARE, LEAST_GRAPH_BYTES, MOST_GRAPH_BYTES));
    summary->graph_bytes = g_bytes_get_size(graph);
    writer->traced_rows = writer->text_bytes = 0;

    char cell[CHUNK_CELL_BYTES] = {0};
    g_strlcpy(cell, summary->geohash, sizeof cell);
    g_autoptr(GString) header = g_string_new(NULL);
    encode_preamble(header, &CHUNK_FORMAT);
    string_append(header, (Span){cell, sizeof cell});
    encode_u64(header, writer->fingerprint);
    encode_u64(header, summary->segment);
    encode_u64(header, summary->rows);
    encode_u64(header, (uint64_t)summary->time_min);
    encode_u64(header, (uint64_t)summary->time_max);
    encode_u64(header, CHUNK_HEADER_BYTES + directory->len + ranges->len + writer->stored->len +
                           summary->graph_bytes);
    encode_u32(header, (uint32_t)summary->graph_bytes);
    encode_u32(header, writer->stripes->len);
    encode_u32(header, numeric_columns);
    encode_u64(header, checksum_of(span_of_string(directory), 0));
    encode_seal(header);
    string_append(out, span_of_string(header));
    string_append(out, span_of_string(directory));
    string_append(out, span_of_string(ranges));
    string_append(out, span_of_string(writer->stored));
    string_append(out, span_of_bytes(graph));

    g_array_set_size(writer->stripes, 0);
    g_array_set_size(writer->ranges, 0);
    g_string_truncate(writer->stored, 0);
}
