#include "gateway/web/bodies.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"

#include <inttypes.h>
#include <isa-l/igzip_lib.h>

#define PIECE_BYTES (512 * KIB)
#define SEND_BYTES (128 * KIB)

typedef struct {
    struct isal_zstream stream;
    uint8_t plain[PIECE_BYTES];
    uint8_t workspace[ISAL_DEF_LVL1_DEFAULT];
} Compressor;

/* Each piece is made on a worker while the connection waits, and sent from the event loop. */
typedef struct {
    struct MHD_Connection *connection;
    Download *download;
    uint64_t offset, end;   /* what is still to be read */
    Compressor *compressor; /* or NULL */
    uint8_t *piece;
    size_t size, sent;
    bool ended;
    GError *error;
} Body;

static void free_body(void *item)
{
    g_autofree Body *body = item;
    download_free(body->download);
    g_clear_error(&body->error);
    g_free(body->compressor);
    g_free(body->piece);
}

/* Closing a file may wait. */
static void drop_body(void *body)
{
    parallel_start(free_body, body);
}

static size_t read_on(Body *body, uint8_t *buffer)
{
    size_t size = MIN(PIECE_BYTES, body->end - body->offset);
    body->offset += size;
    return size && download_read(body->download, buffer, size, body->offset - size, &body->error) ? size : 0;
}

static void compress_piece(Body *body)
{
    struct isal_zstream *stream = &body->compressor->stream;
    stream->next_out = body->piece;
    stream->avail_out = PIECE_BYTES;
    while (stream->avail_out > PIECE_BYTES - SEND_BYTES && !body->ended && !body->error) {
        if (!stream->avail_in && !stream->end_of_stream) {
            stream->next_in = body->compressor->plain;
            stream->avail_in = (uint32_t)read_on(body, stream->next_in);
            stream->end_of_stream = body->offset == body->end;
        }
        if (isal_deflate(stream) != COMP_OK && !body->error)
            error_set(&body->error, EIO, "it cannot be compressed");
        body->ended = stream->internal_state.state == ZSTATE_END;
    }
    body->size = PIECE_BYTES - stream->avail_out;
}

static void make_piece(void *item)
{
    Body *body = item;
    body->sent = 0;
    if (body->compressor) {
        compress_piece(body);
        return;
    }
    body->size = read_on(body, body->piece);
    body->ended = body->offset == body->end;
}

static ssize_t send_some(void *context, uint64_t position G_GNUC_UNUSED, char *buffer, size_t size)
{
    Body *body = context;
    if (body->error) {
        g_warning("http: broke off a reply: inode %" PRIu64 ": %s", body->download->attr.ino,
                  body->error->message);
        return MHD_CONTENT_READER_END_WITH_ERROR;
    }
    size = MIN(size, body->size - body->sent);
    memcpy(buffer, body->piece + body->sent, size);
    body->sent += size;
    if (!size && body->ended)
        return MHD_CONTENT_READER_END_OF_STREAM;
    if (!size)
        connection_defer(body->connection, make_piece, body);
    return (ssize_t)size;
}

/* A body of one piece is sent along with its headers. */
static Response *begin_body(Body start, uint64_t length, GError **error)
{
    Body *body = g_memdup2(&start, sizeof(start));
    body->piece = g_malloc(MIN(length, PIECE_BYTES) + 1);
    make_piece(body);
    if (!body->error && !body->ended)
        return MHD_create_response_from_callback(length, SEND_BYTES, send_some, body, drop_body);
    Response *response = NULL;
    if (body->error)
        error_move(error, &body->error);
    else
        response = MHD_create_response_from_buffer_with_free_callback(body->size,
                                                                      g_steal_pointer(&body->piece), g_free);
    free_body(body);
    return response;
}

Response *body_of_range(const Exchange *exchange, Download *download, uint64_t start, uint64_t length,
                        GError **error)
{
    if (!download->bytes || length != download->attr.size)
        return begin_body((Body){exchange->connection, download, start, .end = start + length}, length,
                          error);
    g_autoptr(Download) own = download;
    return MHD_create_response_from_buffer_with_free_callback(length, g_steal_pointer(&own->bytes), g_free);
}

Response *body_gzipped(const Exchange *exchange, Download *download, GError **error)
{
    Compressor *compressor = g_new(Compressor, 1);
    isal_deflate_init(&compressor->stream);
    compressor->stream.avail_in = 0;
    compressor->stream.gzip_flag = IGZIP_GZIP;
    compressor->stream.level = 1;
    compressor->stream.level_buf = compressor->workspace;
    compressor->stream.level_buf_size = sizeof(compressor->workspace);
    return begin_body(
        (Body){exchange->connection, download, .end = download->attr.size, .compressor = compressor},
        MHD_SIZE_UNKNOWN, error);
}

static ssize_t send_nothing(void *context G_GNUC_UNUSED, uint64_t position G_GNUC_UNUSED,
                            char *buffer G_GNUC_UNUSED, size_t size G_GNUC_UNUSED)
{
    return MHD_CONTENT_READER_END_WITH_ERROR;
}

Response *body_unsent(uint64_t length)
{
    return MHD_create_response_from_callback(length, 1, send_nothing, NULL, NULL);
}
