/* The bytes of stored formats. Integers and floating-point numbers are little-endian; a varint is unsigned
 * LEB128; a string is a varint size and that many bytes; a checksum is XXH3-64. */
#pragma once

#include "geo/span.h"

/* Every format starts with four letters and a 32-bit version. */
#define PREAMBLE_BYTES 8
#define SEAL_BYTES 8

typedef struct {
    const char *magic;
    uint32_t version;
    const char *noun; /* For messages. */
} Format;

void encode_u32(GString *out, uint32_t value);
void encode_u64(GString *out, uint64_t value);
void encode_float(GString *out, float value);
void encode_double(GString *out, double value);
void encode_varint(GString *out, uint64_t value);
void encode_string(GString *out, Span text);
void encode_names(GString *out, const GPtrArray *names);
void encode_preamble(GString *out, const Format *format);

/* Appends the checksum of all that `out` holds. */
void encode_seal(GString *out);

/* Reading past the end, or a value out of bounds, sets `failed` and gives zeros from then on, so one test
 * after the last field is enough. */
typedef struct {
    Span rest;
    bool failed;
} Decoder;

/* Appends up to `max` UTF-8 strings to `names`, which owns them. */
void decode_names(Decoder *in, size_t max, GPtrArray *names);

/* Whether everything was read, and nothing more. */
bool decode_finished(const Decoder *in);

/* Fails with ENOTSUP if the version is newer, and EBADMSG if these are not the format's first bytes. */
bool decode_preamble(Decoder *in, const Format *format, GError **error);

/* Checks the preamble and the seal of a whole blob, and leaves `in` with what lies between them. */
bool decode_sealed(Decoder *in, const Format *format, GError **error);

/* Fails with EBADMSG, as "damaged NOUN: CAUSE". */
bool format_damaged(const Format *format, const char *cause, GError **error);

uint64_t checksum_of(Span bytes, uint64_t seed);

#define VARINT_MAX_BYTES 10

/* Writes a varint where there is room for any, and returns its end. */
static inline char *varint_put(char *at, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        *at++ = (char)(value | 0x80);
    *at++ = (char)value;
    return at;
}

static inline uint64_t decode_varint(Decoder *in, uint64_t max)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64 && in->rest.size && !in->failed; shift += 7) {
        uint8_t byte = (uint8_t)*in->rest.data;
        span_skip(&in->rest, 1);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (value > max)
            break;
        if (byte < 0x80)
            return value;
    }
    in->failed = true;
    return 0;
}

static inline Span decode_bytes(Decoder *in, size_t size)
{
    in->failed |= size > in->rest.size;
    if (in->failed)
        return span_of("");
    Span bytes = {in->rest.data, size};
    span_skip(&in->rest, size);
    return bytes;
}

static inline Span decode_string(Decoder *in)
{
    return decode_bytes(in, decode_varint(in, SIZE_MAX));
}

static inline uint32_t decode_u32(Decoder *in)
{
    uint32_t value = 0;
    Span bytes = decode_bytes(in, sizeof value);
    if (!in->failed)
        memcpy(&value, bytes.data, sizeof value);
    return GUINT32_FROM_LE(value);
}

static inline uint64_t decode_u64(Decoder *in)
{
    uint64_t value = 0;
    Span bytes = decode_bytes(in, sizeof value);
    if (!in->failed)
        memcpy(&value, bytes.data, sizeof value);
    return GUINT64_FROM_LE(value);
}

static inline double decode_double(Decoder *in)
{
    uint64_t bits = decode_u64(in);
    double value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float decode_float(Decoder *in)
{
    uint32_t bits = decode_u32(in);
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}
