/* A piece, in the terms of codec.h, is the preamble "ATLP" and then frames, in order of unit:
 *
 *   0   u32  kind
 *   4   u32  unit
 *   8   u32  size of the body
 *   12  u32  the same, before compression
 *   16  u64  checksum of the body, seeded with that of bytes 0 to 15
 *   24       body
 *
 * Rows are each a varint (its line, ascending) and a string. A failure is a varint (an errno value) and a
 * string. The end mark has two varints: the size of the frames before it, and the bytes that were read to
 * make them. */
#include "geo/records/piece.h"

#include "base/error.h"
#include "geo/records/codec.h"
#include "geo/records/csv.h"

#include <zstd.h>

#define HEADER_BYTES 24
#define FRAME_BYTES (256 * KIB)
/* As JSON, a row can grow sixfold. */
#define FRAME_MAX_BYTES (8 * CSV_MAX_ROW_BYTES)
#define COMPRESSION_LEVEL 1
#define MAX_ERRNO 4095

typedef enum {
    FRAME_END = 0,
    FRAME_ROWS = 1,
    FRAME_ZSTD_ROWS = 2,
    FRAME_FAILURE = 3,
    FRAME_IDLE = 4,
} FrameKind;

typedef struct {
    uint32_t kind, unit, plain_bytes;
    Span body;
} Frame;

static const Format FORMAT = {"ATLP", 1, "piece of a view"};

struct PieceWriter {
    ZSTD_CCtx *zstd; /* NULL not to compress. */
    uint32_t unit;
    GString *rows, *packed, *out;
};

PieceWriter *piece_writer_new(bool compress)
{
    PieceWriter writer = {compress ? ZSTD_createCCtx() : NULL, 0, g_string_new(NULL), g_string_new(NULL),
                          g_string_new(NULL)};
    return g_memdup2(&writer, sizeof writer);
}

void piece_writer_free(PieceWriter *writer)
{
    ZSTD_freeCCtx(writer->zstd);
    g_string_free(writer->rows, TRUE);
    g_string_free(writer->packed, TRUE);
    g_string_free(writer->out, TRUE);
    g_free(writer);
}

static uint64_t checksum_of_frame(const char *header, Span body)
{
    return checksum_of(body, checksum_of((Span){header, HEADER_BYTES - SEAL_BYTES}, 0));
}

static void append_frame(GString *out, Frame frame)
{
    size_t start = out->len;
    encode_u32(out, frame.kind);
    encode_u32(out, frame.unit);
    encode_u32(out, (uint32_t)frame.body.size);
    encode_u32(out, frame.plain_bytes);
    encode_u64(out, checksum_of_frame(out->str + start, frame.body));
    string_append(out, frame.body);
}

static void end_rows(PieceWriter *writer)
{
    Frame frame = {FRAME_ROWS, writer->unit, (uint32_t)writer->rows->len, span_of_string(writer->rows)};
    if (frame.body.size == 0)
        return;
    if (writer->zstd) {
        GString *packed = g_string_set_size(writer->packed, frame.body.size);
        size_t size = ZSTD_compressCCtx(writer->zstd, packed->str, packed->len, frame.body.data,
                                        frame.body.size, COMPRESSION_LEVEL);
        if (!ZSTD_isError(size))
            frame = (Frame){FRAME_ZSTD_ROWS, frame.unit, frame.plain_bytes, {packed->str, size}};
    }
    append_frame(writer->out, frame);
    g_string_truncate(writer->rows, 0);
}

void piece_writer_add(PieceWriter *writer, uint32_t unit, uint64_t line, Span row)
{
    if (unit != writer->unit || writer->rows->len >= FRAME_BYTES)
        end_rows(writer);
    writer->unit = unit;
    char *at = string_reserve(writer->rows, row.size + VARINT_MAX_BYTES + VARINT_MAX_BYTES);
    string_end_at(writer->rows, mempcpy(varint_put(varint_put(at, line), row.size), row.data, row.size));
}

void piece_writer_fail(PieceWriter *writer, uint32_t unit, const GError *cause)
{
    end_rows(writer);
    g_autoptr(GString) body = g_string_new(NULL);
    encode_varint(body, (uint64_t)error_code(cause));
    encode_string(body, span_of(cause->message));
    append_frame(writer->out, (Frame){FRAME_FAILURE, unit, 0, span_of_string(body)});
}

bool piece_writer_drain(PieceWriter *writer, ByteSink sink, void *context, GError **error)
{
    end_rows(writer);
    if (writer->out->len == 0)
        append_frame(writer->out, (Frame){FRAME_IDLE, .body = span_of("")});
    bool taken = sink(writer->out->str, writer->out->len, context, error);
    g_string_truncate(writer->out, 0);
    return taken;
}

bool piece_write_start(ByteSink sink, void *context, GError **error)
{
    g_autoptr(GString) out = g_string_new(NULL);
    encode_preamble(out, &FORMAT);
    return sink(out->str, out->len, context, error);
}

bool piece_write_end(uint64_t size, uint64_t bytes_read, ByteSink sink, void *context, GError **error)
{
    g_autoptr(GString) body = g_string_new(NULL);
    g_autoptr(GString) out = g_string_new(NULL);
    encode_varint(body, size);
    encode_varint(body, bytes_read);
    append_frame(out, (Frame){FRAME_END, .body = span_of_string(body)});
    return sink(out->str, out->len, context, error);
}

struct Piece {
    GArray *frames; /* Of rows and failures. */
    uint64_t bytes_read;
    ZSTD_DCtx *zstd;
    GString *plain;

    /* While merging. */
    size_t next_frame;
    Decoder rows;
    uint64_t line; /* Of `row`, the next to be merged; 0 if there is none. */
    Span row;
};

static bool damaged(const char *cause, GError **error)
{
    return format_damaged(&FORMAT, cause, error);
}

static bool decode_frame(Decoder *in, Frame *frame, GError **error)
{
    const char *header = in->rest.data;
    frame->kind = decode_u32(in);
    frame->unit = decode_u32(in);
    uint32_t size = decode_u32(in);
    frame->plain_bytes = decode_u32(in);
    uint64_t checksum = decode_u64(in);
    frame->body = decode_bytes(in, size);
    if (in->failed)
        return damaged("it is cut short", error);
    if (checksum != checksum_of_frame(header, frame->body))
        return damaged("wrong checksum", error);
    return (frame->kind <= FRAME_IDLE && frame->plain_bytes <= FRAME_MAX_BYTES) ||
           damaged("a frame is out of bounds", error);
}

static bool list_frames(Piece *piece, Decoder *in, GError **error)
{
    const char *start = in->rest.data;
    for (uint32_t unit = 0;;) {
        size_t size = (size_t)(in->rest.data - start);
        Frame frame;
        if (!decode_frame(in, &frame, error))
            return false;
        if (frame.kind == FRAME_END) {
            Decoder end = {.rest = frame.body};
            bool whole = decode_varint(&end, UINT64_MAX) == size;
            piece->bytes_read = decode_varint(&end, UINT64_MAX);
            return (whole && decode_finished(&end) && decode_finished(in)) ||
                   damaged("its end is wrong", error);
        }
        if (frame.kind == FRAME_IDLE)
            continue;
        if (frame.unit < unit)
            return damaged("its units are out of order", error);
        unit = frame.unit;
        g_array_append_val(piece->frames, frame);
    }
}

Piece *piece_open(Span bytes, GError **error)
{
    g_autoptr(Piece) piece = g_new0(Piece, 1);
    piece->frames = g_array_new(FALSE, FALSE, sizeof(Frame));
    piece->plain = g_string_new(NULL);
    Decoder in = {.rest = bytes};
    return decode_preamble(&in, &FORMAT, error) && list_frames(piece, &in, error) ? g_steal_pointer(&piece)
                                                                                  : NULL;
}

void piece_free(Piece *piece)
{
    g_array_unref(piece->frames);
    ZSTD_freeDCtx(piece->zstd);
    g_string_free(piece->plain, TRUE);
    g_free(piece);
}

uint64_t piece_bytes_read(const Piece *piece)
{
    return piece->bytes_read;
}

static size_t first_frame(const Piece *piece, uint32_t unit)
{
    size_t low = 0;
    for (size_t high = piece->frames->len; low < high;) {
        size_t middle = (low + high) / 2;
        if (g_array_index(piece->frames, Frame, middle).unit < unit)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static const Frame *frame_at(const Piece *piece, size_t index, uint32_t unit)
{
    const Frame *frame = index < piece->frames->len ? &g_array_index(piece->frames, Frame, index) : NULL;
    return frame && frame->unit == unit ? frame : NULL;
}

bool piece_check(const Piece *piece, uint32_t unit, GError **error)
{
    const Frame *frame = NULL;
    for (size_t i = first_frame(piece, unit); (frame = frame_at(piece, i, unit)); i++) {
        if (frame->kind != FRAME_FAILURE)
            continue;
        Decoder in = {.rest = frame->body};
        int code = (int)decode_varint(&in, MAX_ERRNO);
        Span message = decode_string(&in);
        return fail(error, code ? code : EIO, "%.*s", (int)message.size, message.data);
    }
    return true;
}

static bool load_frame(Piece *piece, const Frame *frame, GError **error)
{
    piece->rows = (Decoder){.rest = frame->body};
    if (frame->kind != FRAME_ZSTD_ROWS)
        return frame->kind == FRAME_ROWS || damaged("a unit that failed is used", error);
    piece->zstd = piece->zstd ? piece->zstd : ZSTD_createDCtx();
    GString *plain = g_string_set_size(piece->plain, frame->plain_bytes);
    piece->rows.rest = span_of_string(plain);
    return (piece->zstd && ZSTD_decompressDCtx(piece->zstd, plain->str, plain->len, frame->body.data,
                                               frame->body.size) == plain->len) ||
           damaged("a frame does not decompress", error);
}

static inline bool advance(Piece *piece, uint32_t unit, GError **error)
{
    piece->line = 0;
    if (piece->rows.rest.size == 0) {
        const Frame *frame = frame_at(piece, piece->next_frame++, unit);
        if (!frame)
            return true;
        if (!load_frame(piece, frame, error))
            return false;
    }
    piece->line = decode_varint(&piece->rows, UINT64_MAX);
    piece->row = decode_string(&piece->rows);
    return (!piece->rows.failed && piece->line) || damaged("a row overruns its frame", error);
}

static inline Piece *earliest(Piece *const *pieces, size_t count)
{
    Piece *first = pieces[0];
    for (size_t i = 1; i < count; i++)
        first = pieces[i]->line - 1 < first->line - 1 ? pieces[i] : first;
    return first->line ? first : NULL;
}

bool pieces_merge(Piece *const *pieces, size_t count, uint32_t unit, const Merging *merging, GError **error)
{
    for (size_t i = 0; i < count; i++) {
        pieces[i]->next_frame = first_frame(pieces[i], unit);
        pieces[i]->rows = (Decoder){0};
        if (!advance(pieces[i], unit, error))
            return false;
    }
    GString *out = merging->pending;
    uint64_t line = 0;
    for (Piece *piece; count && (piece = earliest(pieces, count));) {
        if (piece->line <= line)
            return damaged("a row comes twice or out of order", error);
        line = piece->line;
        if (merging->framing.before_row.size)
            string_append(out, merging->framing.before_row);
        string_append(out, piece->row);
        if (merging->framing.after_row.size)
            g_string_append_c(out, *merging->framing.after_row.data);
        if (!advance(piece, unit, error))
            return false;
        if (out->len < FRAME_BYTES)
            continue;
        if (!merging->sink(out->str, out->len, merging->context, error))
            return false;
        g_string_truncate(out, 0);
    }
    return true;
}
