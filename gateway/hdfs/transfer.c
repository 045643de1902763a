/* Hadoop's data transfer protocol: reading a block, writing one, and asking for its checksum. */
#include "gateway/hdfs/hdfs.h"

#include "base/error.h"
#include "gateway/crcs.h"
#include "gateway/hdfs/blocks.h"
#include "gateway/hdfs/writers.h"

#define READ_PACKET_BYTES (512 * KIB)
/* For a packet's head and CRCs, keeping its data aligned. */
#define HEADROOM_BYTES (READ_PACKET_BYTES / CRC_CHUNK_BYTES * CRC_BYTES + 64)
#define USUAL_PACKET_BYTES (63 * KIB)

enum {
    TRANSFER_VERSION = 28,
    OPERATION_BYTES = 3
};

typedef struct {
    const Gateway *gateway;
    Wire *wire;
    Arena *arena;
    const void *request;
    bool answered;
    size_t largest; /* of the packets received */
} Operation;

static bool answer(Operation *operation, const Hadoop__TransferReply *reply, GError **error)
{
    operation->answered = true;
    return wire_send_message(operation->wire, reply, error);
}

/* The data has been read for its CRCs, but a whole packet is still sent faster from the kernel's own pages.
 */
static bool send_packet(const Wire *wire, const Hadoop__Checksumming *checksumming, Download *download,
                        uint64_t start, const Packet *packet, uint8_t *data, GError **error)
{
    const uint8_t *head = frame_wrap_packet(checksumming, packet, data);
    size_t head_size = (size_t)(data - head);
    uint64_t offset = start + packet->offset;
    g_auto(Fd) fd =
        packet->size == READ_PACKET_BYTES ? download_descriptor(download, offset, packet->size) : -1;
    return fd >= 0 ? wire_send_file(wire, head, head_size, fd, offset, packet->size, error)
                   : io_write(wire->socket, head, head_size + packet->size, error);
}

/* A client is told no cause once its read has been granted, so the first packet is read before that. */
static bool send_packets(Operation *operation, const Hadoop__TransferReply *reply, Download *download,
                         uint64_t start, uint64_t end, GError **error)
{
    Packet packet = {.offset = reply->reading->offset};
    g_autofree uint8_t *buffer = g_malloc(HEADROOM_BYTES + MIN(READ_PACKET_BYTES, end - packet.offset));
    uint8_t *data = buffer + HEADROOM_BYTES;
    for (; !packet.last; packet.number++, packet.offset += packet.size) {
        packet.size = MIN(READ_PACKET_BYTES, end - packet.offset);
        packet.last = !packet.size;
        if ((packet.size && !download_read(download, data, packet.size, start + packet.offset, error)) ||
            (!packet.number && !answer(operation, reply, error)))
            return false;
        if (!send_packet(operation->wire, reply->reading->checksumming, download, start, &packet, data,
                         error))
            return false;
    }
    return true;
}

static bool read_block(Operation *operation, GError **error)
{
    const Hadoop__ReadRequest *request = operation->request;
    uint64_t start = 0;
    uint64_t size = 0;
    g_autoptr(Download) download =
        blocks_open(operation->gateway, request->header->subject->token, &start, &size, error);
    if (!download)
        return false;
    if (request->offset > size || request->size > size - request->offset)
        return fail(error, EINVAL, "the range runs past the end of the block");
    Hadoop__TransferReply reply = HADOOP__TRANSFER_REPLY__INIT;
    reply.reading = HADOOP_NEW(operation->arena, transfer_reply__reading);
    reply.reading->offset = request->offset - request->offset % CRC_CHUNK_BYTES;
    Hadoop__Checksumming *checksumming = reply.reading->checksumming =
        HADOOP_NEW(operation->arena, checksumming);
    checksumming->type = request->checksums ? HADOOP__CHECKSUM_TYPE__CRC32C : HADOOP__CHECKSUM_TYPE__NONE;
    checksumming->chunk_bytes = CRC_CHUNK_BYTES;
    uint64_t end =
        (request->offset + request->size + CRC_CHUNK_BYTES - 1) / CRC_CHUNK_BYTES * CRC_CHUNK_BYTES;
    if (!send_packets(operation, &reply, download, start, MIN(end, size), error))
        return false;
    g_clear_pointer(&download, download_free);
    return frame_read_message(operation->wire, &hadoop__read_verdict__descriptor, operation->arena, error);
}

static bool digest_block(Operation *operation, GError **error)
{
    const Hadoop__DigestRequest *request = operation->request;
    uint64_t start = 0;
    uint64_t size = 0;
    BlockDigest found;
    g_autoptr(Download) download =
        blocks_open(operation->gateway, request->subject->token, &start, &size, error);
    /* The client shortens the block to have the checksum of part of a file. */
    if (!download ||
        !crcs_digest_block(download, start, MIN(size, request->subject->block->size), &found, error))
        return false;
    Hadoop__TransferReply reply = HADOOP__TRANSFER_REPLY__INIT;
    Hadoop__TransferReply__Digest *digest = reply.digest =
        HADOOP_NEW(operation->arena, transfer_reply__digest);
    digest->chunk_bytes = CRC_CHUNK_BYTES;
    digest->chunks = found.chunks;
    digest->type = HADOOP__CHECKSUM_TYPE__CRC32C;
    digest->options = request->options;
    digest->digest = request->options && request->options->kind == HADOOP__DIGEST_OPTIONS__KIND__ONE_CRC
                         ? (ProtobufCBinaryData){CRC_BYTES, found.crc}
                         : (ProtobufCBinaryData){MD5_BYTES, found.md5};
    return answer(operation, &reply, error);
}

/* Nothing marks the packet that hflush() waits for, but a client sends a packet that is not full only then,
 * and at the end of a block. */
static bool ends_a_flush(Operation *operation, const Packet *packet)
{
    operation->largest = MAX(operation->largest, packet->size);
    return packet->size % CRC_CHUNK_BYTES || packet->size < operation->largest ||
           (packet->size < USUAL_PACKET_BYTES && !wire_has_more(operation->wire));
}

/* A packet is acknowledged once it is written, and one that ends a flush once every client can see it. */
static bool store_packet(Operation *operation, Writer *writer, Packet *packet, GError **error)
{
    const Hadoop__WriteRequest *request = operation->request;
    if (!frame_read_packet(operation->wire, request->checksumming, packet, error))
        return false;
    if (packet->number == PACKET_HEARTBEAT)
        return true;
    if (!writer_write(writer, request->header->subject->block->id, packet->data, packet->size, packet->offset,
                      error))
        return false;
    return !(ends_a_flush(operation, packet) || packet->sync) || writer_flush(writer, packet->sync, error);
}

static bool write_block(Operation *operation, GError **error)
{
    const Hadoop__WriteRequest *request = operation->request;
    const Hadoop__Subject *subject = request->header->subject;
    if (request->stage != HADOOP__WRITE_REQUEST__STAGE__CREATE)
        return fail(error, ENOTSUP, "a block can only be written from its start");
    const Hadoop__Ticket *ticket = blocks_ticket(subject->token, operation->arena, error);
    g_autoptr(Writer) writer =
        ticket ? writers_find_block(ticket->identity, subject->block->id, error) : NULL;
    if (!writer || !answer(operation, &(Hadoop__TransferReply)HADOOP__TRANSFER_REPLY__INIT, error))
        return false;
    for (Packet packet = {0}; !packet.last;) {
        g_autoptr(GError) cause = NULL;
        Hadoop__Acknowledgement acknowledgement = HADOOP__ACKNOWLEDGEMENT__INIT;
        if (!store_packet(operation, writer, &packet, &cause))
            acknowledgement.status =
                error_is(cause, EILSEQ) ? HADOOP__STATUS__BAD_CHECKSUM : HADOOP__STATUS__FAILED;
        acknowledgement.number = packet.number;
        if (!wire_send_message(operation->wire, &acknowledgement, cause ? NULL : &cause) || cause)
            return error_move(error, &cause);
    }
    return true;
}

static const struct {
    uint8_t code;
    const ProtobufCMessageDescriptor *request_type;
    bool (*run)(Operation *operation, GError **error);
} kinds[] = {
    {80, &hadoop__write_request__descriptor, write_block},
    {81, &hadoop__read_request__descriptor, read_block},
    {85, &hadoop__digest_request__descriptor, digest_block},
};

static bool run_operation(Operation *operation, GError **error)
{
    const uint8_t *bytes = wire_take(operation->wire, OPERATION_BYTES, error);
    if (!bytes)
        return false;
    if (wire_number(bytes, sizeof(uint16_t)) != TRANSFER_VERSION)
        return fail(error, EBADMSG, "this is neither Hadoop's RPC nor version %d of its data transfer",
                    TRANSFER_VERSION);
    uint8_t code = bytes[sizeof(uint16_t)];
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++) {
        if (kinds[i].code == code) {
            operation->request =
                frame_read_message(operation->wire, kinds[i].request_type, operation->arena, error);
            return operation->request && kinds[i].run(operation, error);
        }
    }
    return fail(error, ENOSYS, "atlas-gateway has no data operation %u", code);
}

bool transfer_converse(const Gateway *gateway, Wire *wire, GError **error)
{
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        g_autoptr(GError) cause = NULL;
        Operation operation = {gateway, wire, .arena = arena};
        if (run_operation(&operation, &cause))
            continue;
        Hadoop__TransferReply reply = HADOOP__TRANSFER_REPLY__INIT;
        reply.status = HADOOP__STATUS__FAILED;
        reply.problem = message_error_text(arena, cause);
        /* On a connection that the client has kept for later, it would take this for the answer to its next
         * read. */
        if (!operation.answered && !error_is(cause, ETIMEDOUT))
            answer(&operation, &reply, NULL);
        return error_move(error, &cause);
    }
}
