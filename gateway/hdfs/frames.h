/* Hadoop's frames. Lengths of a fixed width are big-endian; a message "behind its length" has a varint before
 * it.
 *
 *   call     4 bytes of length; a CallHeader, then a Method and its request or an Introduction, each
 *            behind its length
 *   packet   4 bytes of length, which count themselves, the CRCs and the data; 2 that count the header;
 *            a PacketHeader; the CRCs; the data
 *
 * What is too large fails with EMSGSIZE before it is read, and what is malformed with EBADMSG. */
#pragma once

#include "base/io.h"
#include "gateway/hdfs/wire.h"
#include "proto/hadoop.pb-c.h"
#include "proto/message.h"

#define FRAME_MAX_CALL_BYTES (256 * KIB)
#define FRAME_MAX_PACKET_BYTES (2 * MIB)

/* An empty message: HADOOP_NEW(arena, file_status) is a Hadoop__FileStatus. */
#define HADOOP_NEW(arena, type) message_new(arena, &hadoop__##type##__descriptor)

enum {
    CALL_INTRODUCTION = -3,
    CALL_PING = -4,
    PACKET_HEARTBEAT = -1,
    PACKET_HEAD_BYTES = 4 + 2 + 25
};

typedef struct {
    const Hadoop__CallHeader *header;
    const Hadoop__Introduction *introduction;
    const Hadoop__Method *method; /* unless the header's id is negative */
    ProtobufCBinaryData request;
} CallFrame;

/* All of it is in `arena`. */
bool frame_read_call(Wire *wire, CallFrame *frame, Arena *arena, GError **error);

/* A message behind its length, as data transfer has them. */
void *frame_read_message(Wire *wire, const ProtobufCMessageDescriptor *type, Arena *arena, GError **error);

typedef struct {
    int64_t number;
    uint64_t offset; /* in the block */
    size_t size;
    bool last, sync;
    const uint8_t *data; /* until the wire is read again */
} Packet;

/* Fails with EILSEQ, having set the packet's number, if the data does not match its CRCs. */
bool frame_read_packet(Wire *wire, const Hadoop__Checksumming *checksumming, Packet *packet, GError **error);

/* Writes a packet's head and CRCs just before its data, where there must be room, and returns where it
 * starts. */
uint8_t *frame_wrap_packet(const Hadoop__Checksumming *checksumming, const Packet *packet, uint8_t *data);
