#include "gateway/hdfs/frames.h"

#include "base/error.h"
#include "gateway/crcs.h"

#include <inttypes.h>

enum {
    MAX_VARINT_BYTES = 5,
    MAX_PACKET_HEADER_BYTES = 256,
    CHUNKS_AT_ONCE = 128
};

static bool check_size(const char *what, uint64_t size, uint64_t most, GError **error)
{
    return size <= most ||
           fail(error, EMSGSIZE, "a %s of %" PRIu64 " bytes is over the limit of %" PRIu64, what, size, most);
}

/* Adds a varint's byte to its value, and says whether that was the last. */
static bool add_digit(uint64_t *value, size_t place, uint8_t byte)
{
    *value |= (uint64_t)(byte & 0x7f) << 7 * place;
    return byte < 0x80;
}

static bool split_off(ProtobufCBinaryData *rest, ProtobufCBinaryData *part, GError **error)
{
    uint64_t size = 0;
    for (size_t used = 0; used < MIN(rest->len, MAX_VARINT_BYTES);) {
        bool ended = add_digit(&size, used, rest->data[used]);
        used++;
        if (ended && size > rest->len - used)
            break;
        if (ended) {
            *part = (ProtobufCBinaryData){size, rest->data + used};
            *rest = (ProtobufCBinaryData){rest->len - used - size, rest->data + used + size};
            return true;
        }
    }
    return fail(error, EBADMSG, "a message runs past the end of its frame");
}

static void *unpack_next(ProtobufCBinaryData *rest, const ProtobufCMessageDescriptor *type, Arena *arena,
                         GError **error)
{
    ProtobufCBinaryData part;
    return split_off(rest, &part, error) ? message_unpack(arena, type, part.data, part.len, error) : NULL;
}

bool frame_read_call(Wire *wire, CallFrame *frame, Arena *arena, GError **error)
{
    *frame = (CallFrame){0};
    const uint8_t *bytes = wire_take(wire, sizeof(uint32_t), error);
    size_t size = bytes ? wire_number(bytes, sizeof(uint32_t)) : 0;
    if (!bytes || !check_size("call", size, FRAME_MAX_CALL_BYTES, error) ||
        !(bytes = wire_take(wire, size, error)))
        return false;
    ProtobufCBinaryData rest = bytes_copy(arena, bytes, size);
    if (!(frame->header = unpack_next(&rest, &hadoop__call_header__descriptor, arena, error)))
        return false;
    if (frame->header->call_id == CALL_INTRODUCTION) {
        frame->introduction = unpack_next(&rest, &hadoop__introduction__descriptor, arena, error);
        return frame->introduction;
    }
    if (frame->header->call_id < 0)
        return true;
    frame->method = unpack_next(&rest, &hadoop__method__descriptor, arena, error);
    return frame->method && split_off(&rest, &frame->request, error);
}

void *frame_read_message(Wire *wire, const ProtobufCMessageDescriptor *type, Arena *arena, GError **error)
{
    uint64_t size = 0;
    for (size_t place = 0; place < MAX_VARINT_BYTES; place++) {
        const uint8_t *bytes = wire_take(wire, 1, error);
        if (!bytes)
            return NULL;
        if (!add_digit(&size, place, *bytes))
            continue;
        bytes =
            check_size("request", size, FRAME_MAX_CALL_BYTES, error) ? wire_take(wire, size, error) : NULL;
        return bytes ? message_unpack(arena, type, bytes, size, error) : NULL;
    }
    error_set(error, EBADMSG, "a request's length is malformed");
    return NULL;
}

static bool verify(const Hadoop__Checksumming *checksumming, const Packet *packet, const uint8_t *crcs,
                   GError **error)
{
    size_t stride = (size_t)checksumming->chunk_bytes * CHUNKS_AT_ONCE;
    for (size_t at = 0; at < packet->size; at += stride) {
        uint8_t actual[CHUNKS_AT_ONCE * CRC_BYTES];
        size_t length = MIN(stride, packet->size - at);
        size_t count = crcs_size(checksumming->type, checksumming->chunk_bytes, length);
        crcs_compute(checksumming->type, checksumming->chunk_bytes, packet->data + at, length, actual);
        if (memcmp(actual, crcs, count) != 0)
            return fail(error, EILSEQ, "packet %" PRId64 " does not match its checksums", packet->number);
        crcs += count;
    }
    return true;
}

bool frame_read_packet(Wire *wire, const Hadoop__Checksumming *checksumming, Packet *packet, GError **error)
{
    if (!checksumming->chunk_bytes || (unsigned)checksumming->type > HADOOP__CHECKSUM_TYPE__CRC32C)
        return fail(error, EBADMSG, "the kind of checksum is unknown");
    const uint8_t *bytes = wire_take(wire, sizeof(uint32_t) + sizeof(uint16_t), error);
    if (!bytes)
        return false;
    size_t length = wire_number(bytes, sizeof(uint32_t));
    size_t header_size = wire_number(bytes + sizeof(uint32_t), sizeof(uint16_t));
    if (length < sizeof(uint32_t))
        return fail(error, EBADMSG, "a packet's length does not count itself");
    size_t payload = length - sizeof(uint32_t);
    if (!check_size("packet", payload, FRAME_MAX_PACKET_BYTES, error) ||
        !check_size("packet's header", header_size, MAX_PACKET_HEADER_BYTES, error) ||
        !(bytes = wire_take(wire, header_size + payload, error)))
        return false;
    g_autoptr(Arena) arena = arena_new();
    const Hadoop__PacketHeader *header =
        message_unpack(arena, &hadoop__packet_header__descriptor, bytes, header_size, error);
    if (!header)
        return false;
    size_t size = (uint32_t)header->size;
    size_t crcs = crcs_size(checksumming->type, checksumming->chunk_bytes, size);
    if (header->offset < 0 || crcs + size != payload)
        return fail(error, EBADMSG, "a packet's header does not fit the packet");
    *packet = (Packet){header->number, (uint64_t)header->offset,  size, header->last,
                       header->sync,   bytes + header_size + crcs};
    return verify(checksumming, packet, bytes + header_size, error);
}

uint8_t *frame_wrap_packet(const Hadoop__Checksumming *checksumming, const Packet *packet, uint8_t *data)
{
    Hadoop__PacketHeader header = HADOOP__PACKET_HEADER__INIT;
    header.offset = (int64_t)packet->offset;
    header.number = packet->number;
    header.last = packet->last;
    header.size = (int32_t)packet->size;
    size_t crcs = crcs_size(checksumming->type, checksumming->chunk_bytes, packet->size);
    uint8_t *start = data - crcs - PACKET_HEAD_BYTES;
    crcs_compute(checksumming->type, checksumming->chunk_bytes, data, packet->size, data - crcs);
    size_t header_size = protobuf_c_message_pack(&header.base, start + sizeof(uint32_t) + sizeof(uint16_t));
    wire_put_number(start, sizeof(uint32_t), sizeof(uint32_t) + crcs + packet->size);
    wire_put_number(start + sizeof(uint32_t), sizeof(uint16_t), header_size);
    return start;
}
