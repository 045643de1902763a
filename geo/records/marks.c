#include "geo/records/marks.h"

#include <glib.h>
#include <string.h>

#define EVERY_BYTE UINT64_C(0x0101010101010101)
#define LOW_BITS (EVERY_BYTE * 0x7f)

/* Gathers the top bit of each byte. */
static uint64_t top_bits(uint64_t word)
{
    return ((word >> 7 & EVERY_BYTE) * UINT64_C(0x0102040810204080)) >> 56;
}

static uint64_t word_equal(uint64_t word, char c)
{
    word ^= EVERY_BYTE * (uint8_t)c;
    return top_bits(~(((word & LOW_BITS) + LOW_BITS) | word));
}

static void mark_portably(const char *text, char delimiter, Marks *marks)
{
    *marks = (Marks){0};
    for (unsigned at = 0; at < MARKS_BYTES; at += sizeof(uint64_t)) {
        uint64_t word;
        memcpy(&word, text + at, sizeof word);
        word = GUINT64_FROM_LE(word);
        marks->delimiters |= word_equal(word, delimiter) << at;
        marks->quotes |= word_equal(word, '"') << at;
        marks->feeds |= word_equal(word, '\n') << at;
        marks->returns |= word_equal(word, '\r') << at;
        marks->high |= top_bits(word) << at;
    }
}

#ifdef __x86_64__
#include <immintrin.h>

static uint64_t sse2_equal(__m128i bytes, char c)
{
    return (uint32_t)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(c)));
}

static void mark_with_sse2(const char *text, char delimiter, Marks *marks)
{
    Marks found = {0};
    for (unsigned at = 0; at < MARKS_BYTES; at += sizeof(__m128i)) {
        __m128i bytes = _mm_loadu_si128((const __m128i *)(text + at));
        found.delimiters |= sse2_equal(bytes, delimiter) << at;
        found.quotes |= sse2_equal(bytes, '"') << at;
        found.feeds |= sse2_equal(bytes, '\n') << at;
        found.returns |= sse2_equal(bytes, '\r') << at;
        found.high |= (uint64_t)(uint32_t)_mm_movemask_epi8(bytes) << at;
    }
    *marks = found;
}

__attribute__((target("avx2"))) static inline uint64_t avx2_tops(__m256i low, __m256i high)
{
    return (uint32_t)_mm256_movemask_epi8(low) | (uint64_t)(uint32_t)_mm256_movemask_epi8(high) << 32;
}

__attribute__((target("avx2"))) static inline uint64_t avx2_equal(__m256i low, __m256i high, char c)
{
    __m256i wanted = _mm256_set1_epi8(c);
    return avx2_tops(_mm256_cmpeq_epi8(low, wanted), _mm256_cmpeq_epi8(high, wanted));
}

__attribute__((target("avx2"))) static void mark_with_avx2(const char *text, char delimiter, Marks *marks)
{
    __m256i low = _mm256_loadu_si256((const __m256i *)text);
    __m256i high = _mm256_loadu_si256((const __m256i *)text + 1);
    *marks = (Marks){avx2_equal(low, high, delimiter), avx2_equal(low, high, '"'),
                     avx2_equal(low, high, '\n'), avx2_equal(low, high, '\r'), avx2_tops(low, high)};
}

const Marker *marks_choices(void)
{
    static const Marker CHOICES[] = {mark_with_avx2, mark_with_sse2, mark_portably, NULL};
    return __builtin_cpu_supports("avx2") ? CHOICES : CHOICES + 1;
}
#elif defined(__aarch64__) && G_BYTE_ORDER == G_LITTLE_ENDIAN
#include <arm_neon.h>

/* Makes one bit of each byte, which is all ones or all zeros. NEON has no instruction for that, so each byte
 * keeps only the bit of its place among eight, and three rounds of adding neighbours join the eight. */
static inline uint64_t neon_bits(uint8x16_t a, uint8x16_t b, uint8x16_t c, uint8x16_t d)
{
    uint8x16_t places = vreinterpretq_u8_u64(vdupq_n_u64(UINT64_C(0x8040201008040201)));
    uint8x16_t fours = vpaddq_u8(vpaddq_u8(vandq_u8(a, places), vandq_u8(b, places)),
                                 vpaddq_u8(vandq_u8(c, places), vandq_u8(d, places)));
    return vgetq_lane_u64(vreinterpretq_u64_u8(vpaddq_u8(fours, fours)), 0);
}

static inline uint64_t neon_equal(uint8x16x4_t bytes, char c)
{
    uint8x16_t wanted = vdupq_n_u8((uint8_t)c);
    return neon_bits(vceqq_u8(bytes.val[0], wanted), vceqq_u8(bytes.val[1], wanted),
                     vceqq_u8(bytes.val[2], wanted), vceqq_u8(bytes.val[3], wanted));
}

static inline uint64_t neon_tops(uint8x16x4_t bytes)
{
    uint8x16_t top = vdupq_n_u8(0x80);
    return neon_bits(vtstq_u8(bytes.val[0], top), vtstq_u8(bytes.val[1], top), vtstq_u8(bytes.val[2], top),
                     vtstq_u8(bytes.val[3], top));
}

static void mark_with_neon(const char *text, char delimiter, Marks *marks)
{
    uint8x16x4_t bytes = vld1q_u8_x4((const uint8_t *)text);
    *marks = (Marks){neon_equal(bytes, delimiter), neon_equal(bytes, '"'), neon_equal(bytes, '\n'),
                     neon_equal(bytes, '\r'), neon_tops(bytes)};
}

const Marker *marks_choices(void)
{
    static const Marker CHOICES[] = {mark_with_neon, mark_portably, NULL};
    return CHOICES;
}
#else
const Marker *marks_choices(void)
{
    static const Marker CHOICES[] = {mark_portably, NULL};
    return CHOICES;
}
#endif
