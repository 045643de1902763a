#include "dcm/copy_compression.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"

#include <zstd.h>

#define BUFFER_BYTES (128 * KIB)
/* For one connection. A processor compresses several times as fast. */
#define FAST_BYTES_PER_S (16 * MIB)
/* The time of a smaller reply says more about the round trip than about the rate. */
#define MIN_TIMED_BYTES (2 * MIB)

enum {
    LEVEL = 6,
    WINDOW_BITS = 21
};

typedef struct {
    HttpProducer produce;
    void *state;
    GDestroyNotify free;
    ZSTD_CCtx *stream;
    ZSTD_inBuffer input;
    bool flushed; /* all of the input has been given out */
    char plain[BUFFER_BYTES];
} Compressor;

/* Each piece is flushed, so that the receiver has it even if the next is long in coming or never comes. */
static ssize_t produce_compressed(void *state, char *buffer, size_t size)
{
    Compressor *compressor = state;
    ZSTD_outBuffer output = {buffer, size, 0};
    while (!output.pos) {
        if (compressor->flushed) {
            ssize_t count = compressor->produce(compressor->state, compressor->plain, BUFFER_BYTES);
            if (count <= 0)
                return count;
            compressor->input = (ZSTD_inBuffer){compressor->plain, (size_t)count, 0};
        }
        size_t left = ZSTD_compressStream2(compressor->stream, &output, &compressor->input, ZSTD_e_flush);
        if (ZSTD_isError(left))
            return -1;
        compressor->flushed = !left && compressor->input.pos == compressor->input.size;
    }
    return (ssize_t)output.pos;
}

static void free_compressor(void *state)
{
    g_autofree Compressor *compressor = state;
    compressor->free(compressor->state);
    ZSTD_freeCCtx(compressor->stream);
}

void copy_compress(HttpExchange *exchange)
{
    Compressor *compressor = g_new0(Compressor, 1);
    compressor->produce = exchange->produce;
    compressor->state = exchange->produce_state;
    compressor->free = exchange->produce_free;
    compressor->stream = ZSTD_createCCtx();
    compressor->flushed = true;
    ZSTD_CCtx_setParameter(compressor->stream, ZSTD_c_compressionLevel, LEVEL);
    ZSTD_CCtx_setParameter(compressor->stream, ZSTD_c_windowLog, WINDOW_BITS);
    exchange->produce = produce_compressed;
    exchange->produce_state = compressor;
    exchange->produce_free = free_compressor;
}

struct CopyDecompressor {
    FrameReader *reader;
    uint32_t magic;
    size_t magic_bytes; /* that have arrived */
    ZSTD_DCtx *stream;  /* NULL for a plain reply */
    char *plain;
};

CopyDecompressor *copy_decompressor_new(FrameReader *reader)
{
    return g_memdup2(&(CopyDecompressor){.reader = reader}, sizeof(CopyDecompressor));
}

void copy_decompressor_free(CopyDecompressor *decompressor)
{
    ZSTD_freeDCtx(decompressor->stream);
    g_free(decompressor->plain);
    g_free(decompressor);
}

static bool pass_on(CopyDecompressor *decompressor, const void *data, size_t size, GError **error)
{
    if (!decompressor->stream)
        return copy_read(data, size, decompressor->reader, error);
    ZSTD_inBuffer input = {data, size, 0};
    ZSTD_outBuffer output;
    do {
        output = (ZSTD_outBuffer){decompressor->plain, BUFFER_BYTES, 0};
        size_t outcome = ZSTD_decompressStream(decompressor->stream, &output, &input);
        if (ZSTD_isError(outcome))
            return fail(error, EPROTO, "a site sent what cannot be decompressed: %s",
                        ZSTD_getErrorName(outcome));
        if (!copy_read(output.dst, output.pos, decompressor->reader, error))
            return false;
    } while (input.pos < input.size || output.pos == output.size);
    return true;
}

bool copy_decompress(const void *data, size_t size, void *context, GError **error)
{
    CopyDecompressor *decompressor = context;
    size_t count = MIN(size, sizeof(decompressor->magic) - decompressor->magic_bytes);
    memcpy((char *)&decompressor->magic + decompressor->magic_bytes, data, count);
    decompressor->magic_bytes += count;
    if (decompressor->magic_bytes < sizeof(decompressor->magic))
        return true;
    if (count && decompressor->magic == ZSTD_MAGICNUMBER) {
        decompressor->stream = ZSTD_createDCtx();
        decompressor->plain = g_malloc(BUFFER_BYTES);
        ZSTD_DCtx_setParameter(decompressor->stream, ZSTD_d_windowLogMax, WINDOW_BITS);
    }
    return (!count || pass_on(decompressor, &decompressor->magic, sizeof(decompressor->magic), error)) &&
           (count == size || pass_on(decompressor, (const char *)data + count, size - count, error));
}

static GMutex lock;
static GHashTable *fast_sites; /* their names; NULL until a speed is noted */

bool copy_compression_pays(const char *site)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    return !fast_sites || !g_hash_table_contains(fast_sites, site);
}

void copy_note_speed(const char *site, uint64_t bytes, int64_t elapsed_us)
{
    bool fast = (double)bytes * SECOND_US >= (double)FAST_BYTES_PER_S * (double)elapsed_us;
    if (bytes < MIN_TIMED_BYTES && elapsed_us < SECOND_US)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    if (!fast_sites)
        fast_sites = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    if (fast)
        g_hash_table_add(fast_sites, g_strdup(site));
    else
        g_hash_table_remove(fast_sites, site);
}
