#include "geo/records/codec.h"

#include "base/error.h"

#include <xxhash.h>

#define MAGIC_BYTES 4

void encode_u32(GString *out, uint32_t value)
{
    value = GUINT32_TO_LE(value);
    string_append(out, (Span){(const char *)&value, sizeof value});
}

void encode_u64(GString *out, uint64_t value)
{
    value = GUINT64_TO_LE(value);
    string_append(out, (Span){(const char *)&value, sizeof value});
}

void encode_float(GString *out, float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    encode_u32(out, bits);
}

void encode_double(GString *out, double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    encode_u64(out, bits);
}

void encode_varint(GString *out, uint64_t value)
{
    string_end_at(out, varint_put(string_reserve(out, VARINT_MAX_BYTES), value));
}

void encode_string(GString *out, Span text)
{
    encode_varint(out, text.size);
    string_append(out, text);
}

void encode_names(GString *out, const GPtrArray *names)
{
    encode_varint(out, names->len);
    for (size_t i = 0; i < names->len; i++)
        encode_string(out, span_of(names->pdata[i]));
}

void encode_preamble(GString *out, const Format *format)
{
    g_string_append_len(out, format->magic, MAGIC_BYTES);
    encode_u32(out, format->version);
}

void encode_seal(GString *out)
{
    encode_u64(out, checksum_of(span_of_string(out), 0));
}

void decode_names(Decoder *in, size_t max, GPtrArray *names)
{
    for (uint64_t count = decode_varint(in, max); count > 0 && !in->failed; count--) {
        Span name = decode_string(in);
        in->failed |= !g_utf8_validate_len(name.data, name.size, NULL);
        g_ptr_array_add(names, g_strndup(name.data, name.size));
    }
}

bool decode_finished(const Decoder *in)
{
    return !in->failed && in->rest.size == 0;
}

bool decode_preamble(Decoder *in, const Format *format, GError **error)
{
    Span magic = decode_bytes(in, MAGIC_BYTES);
    uint32_t version = decode_u32(in);
    if (version == 0 || span_compare(magic, span_of(format->magic)) != 0)
        return format_damaged(format, "it does not start as one", error);
    if (version > format->version)
        return fail(error, ENOTSUP,
                    "%s of format version %u is newer than this release, which reads version %u",
                    format->noun, version, format->version);
    return true;
}

bool decode_sealed(Decoder *in, const Format *format, GError **error)
{
    Span whole = in->rest;
    if (!decode_preamble(in, format, error))
        return false;
    if (in->rest.size < SEAL_BYTES)
        return format_damaged(format, "it is cut short", error);
    in->rest.size -= SEAL_BYTES;
    whole.size -= SEAL_BYTES;
    Decoder seal = {.rest = {whole.data + whole.size, SEAL_BYTES}};
    return decode_u64(&seal) == checksum_of(whole, 0) || format_damaged(format, "wrong checksum", error);
}

bool format_damaged(const Format *format, const char *cause, GError **error)
{
    return fail(error, EBADMSG, "damaged %s: %s", format->noun, cause);
}

uint64_t checksum_of(Span bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes.data, bytes.size, seed);
}
