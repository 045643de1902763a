#include "geo/raster/plane.h"

#include "base/error.h"

#include <xxhash.h>
#include <zstd.h>

#define ZSTD_LEVEL 1
#define MAX_PLANE_BYTES ((size_t)BRICK_PIXELS * SAMPLE_MAX_BYTES)
/* Every brick's width is a multiple of this. A loop of known length is one that -O2 turns into vectors. */
#define STRIDE_WORDS 32

struct PlaneCodec {
    ZSTD_CCtx *packer;
    ZSTD_DCtx *unpacker;
    uint8_t *split;
    void *result;
};

typedef void (*Split)(const void *pixels, uint8_t *lanes, size_t words, size_t row_words);
typedef void (*Join)(const uint8_t *lanes, void *pixels, size_t words, size_t row_words);

#define DEFINE_TRANSFORM(BITS)                                                                               \
    static void split_stride##BITS(const uint##BITS##_t *restrict row, const uint##BITS##_t *restrict above, \
                                   uint8_t *restrict lanes, size_t words)                                    \
    {                                                                                                        \
        uint##BITS##_t folded[STRIDE_WORDS];                                                                 \
        for (size_t i = 0; i < STRIDE_WORDS; i++) {                                                          \
            uint##BITS##_t step = (uint##BITS##_t)(row[i] - above[i]);                                       \
            folded[i] = (uint##BITS##_t)(step << 1 ^ -(step >> ((BITS)-1)));                                 \
        }                                                                                                    \
        for (size_t lane = 0; lane < (BITS) / 8; lane++)                                                     \
            for (size_t i = 0; i < STRIDE_WORDS; i++)                                                        \
                lanes[lane * words + i] = (uint8_t)(folded[i] >> lane * 8);                                  \
    }                                                                                                        \
    static void join_stride##BITS(const uint8_t *restrict lanes, const uint##BITS##_t *restrict above,       \
                                  uint##BITS##_t *restrict row, size_t words)                                \
    {                                                                                                        \
        for (size_t i = 0; i < STRIDE_WORDS; i++) {                                                          \
            uint##BITS##_t folded = 0;                                                                       \
            _Pragma("GCC unroll 8") for (size_t lane = 0; lane < (BITS) / 8; lane++) folded |=               \
                (uint##BITS##_t)((uint##BITS##_t)lanes[lane * words + i] << lane * 8);                       \
            row[i] = (uint##BITS##_t)(above[i] + (folded >> 1 ^ -(folded & 1)));                             \
        }                                                                                                    \
    }                                                                                                        \
    static void split##BITS(const void *pixels, uint8_t *lanes, size_t words, size_t row_words)              \
    {                                                                                                        \
        static const uint##BITS##_t zeros[STRIDE_WORDS];                                                     \
        const uint##BITS##_t *all = pixels;                                                                  \
        for (size_t at = 0; at < words; at += STRIDE_WORDS)                                                  \
            split_stride##BITS(all + at, at < row_words ? zeros : all + at - row_words, lanes + at, words);  \
    }                                                                                                        \
    static void join##BITS(const uint8_t *lanes, void *pixels, size_t words, size_t row_words)               \
    {                                                                                                        \
        static const uint##BITS##_t zeros[STRIDE_WORDS];                                                     \
        uint##BITS##_t *all = pixels;                                                                        \
        for (size_t at = 0; at < words; at += STRIDE_WORDS)                                                  \
            join_stride##BITS(lanes + at, at < row_words ? zeros : all + at - row_words, all + at, words);   \
    }

DEFINE_TRANSFORM(8)
DEFINE_TRANSFORM(16)
DEFINE_TRANSFORM(32)
DEFINE_TRANSFORM(64)

/* By the bytes of a word. */
static const struct {
    Split split;
    Join join;
} TRANSFORMS[] = {
    [1] = {split8, join8}, [2] = {split16, join16}, [4] = {split32, join32}, [8] = {split64, join64}};

PlaneHead plane_head(uint32_t plane, Span packed)
{
    return (PlaneHead){plane, (uint32_t)packed.size,
                       (uint32_t)XXH3_64bits_withSeed(packed.data, packed.size, plane)};
}

PlaneCodec *plane_codec_new(void)
{
    PlaneCodec codec = {.split = g_malloc(MAX_PLANE_BYTES),
                        .result = g_malloc(ZSTD_COMPRESSBOUND(MAX_PLANE_BYTES))};
    return g_memdup2(&codec, sizeof(codec));
}

void plane_codec_free(PlaneCodec *codec)
{
    ZSTD_freeCCtx(codec->packer);
    ZSTD_freeDCtx(codec->unpacker);
    g_free(codec->split);
    g_free(codec->result);
    g_free(codec);
}

static size_t row_words(const Scene *scene, const Bricking *bricking)
{
    return (size_t)bricking->brick_width * scene->type->bytes / scene->type->word_bytes;
}

Span plane_pack(PlaneCodec *codec, const Scene *scene, const Bricking *bricking, const void *pixels)
{
    g_assert(bricking->plane_bytes <= MAX_PLANE_BYTES);
    size_t lanes = scene->type->word_bytes, words = bricking->plane_bytes / lanes;
    TRANSFORMS[lanes].split(pixels, codec->split, words, row_words(scene, bricking));
    if (!codec->packer && (codec->packer = ZSTD_createCCtx()))
        ZSTD_CCtx_setParameter(codec->packer, ZSTD_c_compressionLevel, ZSTD_LEVEL);
    ZSTD_outBuffer out = {codec->result, ZSTD_COMPRESSBOUND(MAX_PLANE_BYTES), 0};
    ZSTD_CCtx_setPledgedSrcSize(codec->packer, bricking->plane_bytes);
    /* A block for each lane, as their bytes are so unlike. */
    for (size_t lane = 0; lane < lanes; lane++) {
        ZSTD_inBuffer in = {codec->split + lane * words, words, 0};
        if (ZSTD_compressStream2(codec->packer, &out, &in, lane + 1 < lanes ? ZSTD_e_flush : ZSTD_e_end) != 0)
            g_error("zstd has run out of memory");
    }
    return (Span){codec->result, out.pos};
}

const uint8_t *plane_unpack(PlaneCodec *codec, const Scene *scene, const Bricking *bricking,
                            const PlaneHead *head, const void *packed, GError **error)
{
    g_assert(bricking->plane_bytes <= MAX_PLANE_BYTES);
    codec->unpacker = codec->unpacker ? codec->unpacker : ZSTD_createDCtx();
    if (plane_head(head->plane, (Span){packed, head->size}).check != head->check ||
        ZSTD_decompressDCtx(codec->unpacker, codec->split, bricking->plane_bytes, packed, head->size) !=
            bricking->plane_bytes) {
        error_set(error, EBADMSG, "a brick is damaged");
        return NULL;
    }
    size_t lanes = scene->type->word_bytes;
    TRANSFORMS[lanes].join(codec->split, codec->result, bricking->plane_bytes / lanes,
                           row_words(scene, bricking));
    return codec->result;
}

bool plane_stream_take(const void *data, size_t size, void *context, GError **error)
{
    PlaneStream *stream = context;
    stream->packed = stream->packed ? stream->packed : g_malloc(PLANE_MAX_PACKED_BYTES);
    for (Span rest = {data, size}; rest.size;) {
        bool in_head = stream->filled < sizeof(PlaneHead);
        size_t count = MIN(rest.size, sizeof(PlaneHead) + (in_head ? 0 : stream->head.size) - stream->filled);
        memcpy(in_head ? (uint8_t *)&stream->head + stream->filled
                       : stream->packed + stream->filled - sizeof(PlaneHead),
               rest.data, count);
        span_skip(&rest, count);
        stream->filled += count;
        if (stream->filled < sizeof(PlaneHead))
            break;
        if (stream->head.size > PLANE_MAX_PACKED_BYTES)
            return fail(error, EBADMSG, "a stream of bricks is malformed");
        if (stream->filled < sizeof(PlaneHead) + stream->head.size)
            continue;
        stream->filled = 0;
        if (!stream->take(&stream->head, stream->packed, stream->context, error))
            return false;
    }
    return true;
}

void plane_stream_clear(PlaneStream *stream)
{
    g_clear_pointer(&stream->packed, g_free);
}
