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
