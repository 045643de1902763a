#include "base/compress.h"

#include "base/error.h"
#include "base/io.h"

#include <zstd.h>

#define BUFFER_BYTES MIB

G_DEFINE_AUTOPTR_CLEANUP_FUNC(ZSTD_CCtx, ZSTD_freeCCtx)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ZSTD_DCtx, ZSTD_freeDCtx)

/* With `compressor` NULL, decompresses. */
static bool transcode(int from, int to, ZSTD_CCtx *compressor, ZSTD_DCtx *decompressor, GError **error)
{
    g_autofree char *source = g_malloc(BUFFER_BYTES);
    g_autofree char *target = g_malloc(BUFFER_BYTES);
    ZSTD_inBuffer input = {source, 0, 0};
    for (uint64_t offset = 0;;) {
        if (input.pos == input.size) {
            ssize_t size = io_read_at(from, source, BUFFER_BYTES, offset, error);
            if (size < 0)
                return false;
            input = (ZSTD_inBuffer){source, (size_t)size, 0};
            offset += input.size;
        }
        ZSTD_outBuffer output = {target, BUFFER_BYTES, 0};
        size_t left = compressor ? ZSTD_compressStream2(compressor, &output, &input,
                                                        input.size ? ZSTD_e_continue : ZSTD_e_end)
                                 : ZSTD_decompressStream(decompressor, &output, &input);
        if (ZSTD_isError(left))
            return fail(error, EBADMSG, "%s", ZSTD_getErrorName(left));
        if (!io_write(to, target, output.pos, error))
            return false;
        if (!left && (decompressor || !input.size))
            return true;
        if (decompressor && !input.size && !output.pos)
            return fail(error, EBADMSG, "it is cut short");
    }
}

bool compress_file(int from, int to, GError **error)
{
    g_autoptr(ZSTD_CCtx) compressor = ZSTD_createCCtx();
    ZSTD_CCtx_setParameter(compressor, ZSTD_c_checksumFlag, 1);
    return transcode(from, to, compressor, NULL, error);
}

bool decompress_file(int from, int to, GError **error)
{
    g_autoptr(ZSTD_DCtx) decompressor = ZSTD_createDCtx();
    return transcode(from, to, NULL, decompressor, error);
}

GBytes *compress_bytes(GBytes *bytes)
{
    g_autoptr(ZSTD_CCtx) compressor = ZSTD_createCCtx();
    size_t size = 0;
    const void *data = g_bytes_get_data(bytes, &size);
    size_t capacity = ZSTD_compressBound(size);
    void *frame = g_malloc(capacity);
    ZSTD_CCtx_setParameter(compressor, ZSTD_c_checksumFlag, 1);
    size_t length = ZSTD_compress2(compressor, frame, capacity, data, size);
    g_assert(!ZSTD_isError(length));
    return g_bytes_new_take(g_realloc(frame, length), length);
}

GBytes *decompress_bytes(const void *data, size_t size, size_t most, GError **error)
{
    unsigned long long length = ZSTD_getFrameContentSize(data, size);
    bool framed = length < ZSTD_CONTENTSIZE_ERROR;
    if (framed && length > most) {
        error_set(error, EMSGSIZE, "it would decompress to more than %zu bytes", most);
        return NULL;
    }
    g_autofree void *bytes = framed ? g_malloc(length + 1) : NULL;
    if (framed && ZSTD_decompress(bytes, length, data, size) == length)
        return g_bytes_new_take(g_steal_pointer(&bytes), length);
    error_set(error, EBADMSG, "it is not a whole frame of zstd");
    return NULL;
}
