#include "geo/records/chunk.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <zstd.h>

#define MAX_READ_BYTES (256 * KIB)
/* In a larger chunk, what the kernel would read ahead is more than a small view needs. */
#define READ_AHEAD_BYTES (64 * KIB)

typedef struct {
    uint32_t column;
    uint64_t checksum;
} NumericColumn;

struct ChunkReader {
    uint64_t bytes_read;
    ZSTD_DCtx *zstd;
    GString *stored, *plain;
    GArray *lines, *starts;

    int fd;
    uint64_t size, ranges_offset, graph_bytes, fingerprint, directory_checksum;
    uint32_t stripe_count, column_count;
    GArray *stripes; /* Stripe */
    GArray *columns; /* NumericColumn */
};

ChunkReader *chunk_reader_new(void)
{
    ChunkReader *reader = g_new(ChunkReader, 1);
    *reader = (ChunkReader){
        .zstd = ZSTD_createDCtx(),
        .stored = g_string_new(NULL),
        .plain = g_string_new(NULL),
        .lines = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
        .starts = g_array_new(FALSE, FALSE, sizeof(uint32_t)),
        .stripes = g_array_new(FALSE, FALSE, sizeof(Stripe)),
        .columns = g_array_new(FALSE, FALSE, sizeof(NumericColumn)),
    };
    if (!reader->zstd)
        g_error("out of memory");
    return reader;
}

void chunk_reader_free(ChunkReader *reader)
{
    ZSTD_freeDCtx(reader->zstd);
    g_string_free(reader->stored, TRUE);
    g_string_free(reader->plain, TRUE);
    g_array_unref(reader->lines);
    g_array_unref(reader->starts);
    g_array_unref(reader->stripes);
    g_array_unref(reader->columns);
    g_free(reader);
}

static bool damaged(const char *cause, GError **error)
{
    return format_damaged(&CHUNK_FORMAT, cause, error);
}

/* Points `in` at bytes of the chunk, which last until the next read. */
static bool read_bytes(ChunkReader *reader, uint64_t offset, uint64_t size, Decoder *in, GError **error)
{
    if (offset + size > reader->size)
        return damaged("it is cut short", error);
    g_string_set_size(reader->stored, size);
    ssize_t got = io_read_at(reader->fd, reader->stored->str, size, offset, error);
    if (got < 0)
        return false;
    reader->bytes_read += (uint64_t)got;
    *in = (Decoder){.rest = span_of_string(reader->stored)};
    return (uint64_t)got == size || damaged("it is cut short", error);
}

static bool read_checked(ChunkReader *reader, uint64_t offset, uint64_t size, uint64_t checksum, Decoder *in,
                         GError **error)
{
    return read_bytes(reader, offset, size, in, error) &&
           (checksum_of(in->rest, 0) == checksum || damaged("wrong checksum", error));
}

static Stripe decode_stripe(Decoder *in, uint64_t offset)
{
    Stripe stripe = {.offset = offset};
    stripe.stored_bytes = decode_u32(in);
    stripe.plain_bytes = decode_u32(in);
    stripe.rows = decode_u32(in);
    stripe.coding = decode_u32(in);
    stripe.checksum = decode_u64(in);
    stripe.box.west = decode_float(in);
    stripe.box.south = decode_float(in);
    stripe.box.east = decode_float(in);
    stripe.box.north = decode_float(in);
    stripe.time_min = (int64_t)decode_u64(in);
    stripe.time_max = (int64_t)decode_u64(in);
    in->failed |= (stripe.coding != STRIPE_LINES && stripe.coding != STRIPE_ROWS) ||
                  stripe.plain_bytes > STRIPE_MAX_BYTES || stripe.rows == 0 ||
                  stripe.rows > stripe.plain_bytes / 2;
    return stripe;
}

static bool read_directory(ChunkReader *reader, GError **error)
{
    uint64_t stripes = reader->stripe_count, columns = reader->column_count;
    Decoder in = {0};
    uint64_t size = stripes * CHUNK_STRIPE_ENTRY_BYTES + columns * CHUNK_COLUMN_ENTRY_BYTES;
    if (!read_checked(reader, CHUNK_HEADER_BYTES, size, reader->directory_checksum, &in, error))
        return false;
    reader->ranges_offset = CHUNK_HEADER_BYTES + size;
    uint64_t offset = reader->ranges_offset + columns * stripes * CHUNK_RANGE_BYTES;
    g_array_set_size(reader->stripes, (guint)stripes);
    g_array_set_size(reader->columns, 0);
    for (uint64_t i = 0; i < stripes; i++) {
        g_array_index(reader->stripes, Stripe, i) = decode_stripe(&in, offset);
        offset += g_array_index(reader->stripes, Stripe, i).stored_bytes;
    }
    for (uint64_t i = 0; i < columns; i++) {
        NumericColumn column = {.column = decode_u32(&in)};
        column.checksum = decode_u64(&in);
        g_array_append_val(reader->columns, column);
    }
    return (decode_finished(&in) && offset + reader->graph_bytes == reader->size) ||
           damaged("its directory is wrong", error);
}

static bool read_header(ChunkReader *reader, int fd, GError **error)
{
    struct stat status;
    if (fstat(fd, &status) < 0)
        return fail_errno(error, "stat");
    reader->fd = fd;
    reader->size = (uint64_t)status.st_size;
    if (reader->size > READ_AHEAD_BYTES)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    Decoder in = {0};
    if (!read_bytes(reader, 0, CHUNK_HEADER_BYTES, &in, error) || !decode_sealed(&in, &CHUNK_FORMAT, error))
        return false;
    decode_bytes(&in, CHUNK_CELL_BYTES);
    reader->fingerprint = decode_u64(&in);
    /* The segment and the summary are there for whoever finds the chunk without a catalog. */
    decode_bytes(&in, 4 * sizeof(uint64_t));
    if (decode_u64(&in) != reader->size)
        return damaged("it is not of its stated size", error);
    reader->graph_bytes = decode_u32(&in);
    reader->stripe_count = decode_u32(&in);
    reader->column_count = decode_u32(&in);
    reader->directory_checksum = decode_u64(&in);
    return (reader->column_count <= CSV_MAX_COLUMNS && reader->graph_bytes &&
            reader->graph_bytes <= reader->size) ||
           damaged("its header is wrong", error);
}

bool chunk_reader_open(ChunkReader *reader, int fd, uint64_t fingerprint, GError **error)
{
    if (!read_header(reader, fd, error))
        return false;
    if (reader->fingerprint != fingerprint)
        return fail(error, ESTALE, "the chunk was made from another reading of the file");
    return read_directory(reader, error);
}

GBytes *chunk_read_graph(int fd, GError **error)
{
    g_autoptr(GString) stored = g_string_new(NULL);
    ChunkReader reader = {.stored = stored};
    Decoder in = {0};
    if (!read_header(&reader, fd, error) ||
        !read_bytes(&reader, reader.size - reader.graph_bytes, reader.graph_bytes, &in, error))
        return NULL;
    return g_bytes_new(in.rest.data, in.rest.size);
}

const Stripe *chunk_reader_stripes(const ChunkReader *reader, size_t *count)
{
    *count = reader->stripes->len;
    return (const Stripe *)reader->stripes->data;
}

bool chunk_reader_ranges(ChunkReader *reader, size_t column, Range *ranges, GError **error)
{
    uint64_t size = (uint64_t)reader->stripes->len * CHUNK_RANGE_BYTES;
    Decoder in = {0};
    for (size_t i = 0; i < reader->columns->len; i++) {
        const NumericColumn *entry = &g_array_index(reader->columns, NumericColumn, i);
        if (entry->column == column &&
            !read_checked(reader, reader->ranges_offset + i * size, size, entry->checksum, &in, error))
            return false;
    }
    for (size_t i = 0; i < reader->stripes->len; i++) {
        ranges[i].min = in.rest.size ? decode_double(&in) : INFINITY;
        ranges[i].max = in.rest.size ? decode_double(&in) : -INFINITY;
    }
    return true;
}

/* The size of the first row with its line feed, or 0. */
static inline size_t row_size(const Stripe *stripe, Span rest, Row *row)
{
    if (stripe->coding == STRIPE_ROWS)
        return row_load(row, 0, rest) && row->csv.consumed > row->csv.text.size ? row->csv.consumed : 0;
    const char *feed = memchr(rest.data, '\n', rest.size);
    return feed ? (size_t)(feed - rest.data) + 1 : 0;
}

static bool unpack(ChunkReader *reader, const char *stored, Row *row, StripeRows *rows, GError **error)
{
    const Stripe *stripe = rows->stripe;
    if (checksum_of((Span){stored, stripe->stored_bytes}, 0) != stripe->checksum)
        return damaged("wrong checksum", error);
    GString *plain = g_string_set_size(reader->plain, stripe->plain_bytes);
    if (ZSTD_decompressDCtx(reader->zstd, plain->str, plain->len, stored, stripe->stored_bytes) != plain->len)
        return damaged("a stripe does not decompress", error);
    uint64_t *lines = (uint64_t *)g_array_set_size(reader->lines, stripe->rows)->data, line = 0;
    uint32_t *starts = (uint32_t *)g_array_set_size(reader->starts, stripe->rows + 1)->data;
    Decoder in = {.rest = span_of_string(plain)};
    for (uint32_t i = 0; i < stripe->rows; i++) {
        uint64_t step = decode_varint(&in, UINT64_MAX);
        lines[i] = line += step % 2 ? ~(step / 2) : step / 2;
    }
    *rows = (StripeRows){stripe, in.rest, lines, starts};
    starts[0] = 0;
    for (uint32_t i = 0; i < stripe->rows && !in.failed; i++) {
        size_t size = row_size(stripe, in.rest, row);
        in.failed = size == 0;
        span_skip(&in.rest, size);
        starts[i + 1] = starts[i] + (uint32_t)size;
    }
    return decode_finished(&in) || damaged("a stripe has not its count of rows", error);
}

bool chunk_reader_visit(ChunkReader *reader, const bool *wanted, Row *row, StripeVisitor visit, void *context,
                        GError **error)
{
    const Stripe *stripes = (const Stripe *)reader->stripes->data;
    for (size_t next = 0, end = 0; next < reader->stripes->len; next = MAX(end, next + 1)) {
        uint64_t start = stripes[next].offset, size = 0;
        for (end = next; end < reader->stripes->len && wanted[end] && size < MAX_READ_BYTES; end++)
            size += stripes[end].stored_bytes;
        Decoder in = {0};
        if (end > next && !read_bytes(reader, start, size, &in, error))
            return false;
        for (size_t i = next; i < end; i++) {
            StripeRows rows = {.stripe = &stripes[i]};
            if (!unpack(reader, in.rest.data + (stripes[i].offset - start), row, &rows, error) ||
                !visit(&rows, context, error))
                return false;
        }
    }
    return true;
}

uint64_t chunk_reader_bytes(const ChunkReader *reader)
{
    return reader->bytes_read;
}
