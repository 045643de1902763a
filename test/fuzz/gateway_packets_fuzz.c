/* A data node's requests, tickets and packets are read or refused within their bounds, and a packet that is
 * taken is the same when it is sent on. */
#include "gateway/crcs.h"
#include "gateway/hdfs/blocks.h"
#include "test/fuzz/fuzz.h"

#include <unistd.h>

static int file_of(const uint8_t *data, size_t size)
{
    int fd = fuzz_file(data, size);
    g_assert_true(lseek(fd, 0, SEEK_SET) == 0);
    return fd;
}

static void send_on(const Hadoop__Checksumming *checksumming, const Packet *packet)
{
    size_t room = PACKET_HEAD_BYTES + crcs_size(checksumming->type, checksumming->chunk_bytes, packet->size);
    g_autofree uint8_t *bytes = g_malloc(room + packet->size);
    memcpy(bytes + room, packet->data, packet->size);
    g_assert_true(frame_wrap_packet(checksumming, packet, bytes + room) == bytes);
    g_auto(Fd) fd = file_of(bytes, room + packet->size);
    g_auto(Wire) wire = {.socket = fd};
    Packet again;
    g_assert_true(frame_read_packet(&wire, checksumming, &again, NULL));
    g_assert_true(again.offset == packet->offset && again.number == packet->number &&
                  again.last == packet->last);
    g_assert_cmpmem(again.data, (int)again.size, packet->data, (int)packet->size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(Fd) fd = file_of(data, size);
    g_auto(Wire) wire = {.socket = fd};
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    const Hadoop__WriteRequest *request =
        frame_read_message(&wire, &hadoop__write_request__descriptor, arena, &error);
    const Hadoop__Ticket *ticket =
        request ? blocks_ticket(request->header->subject->token, arena, NULL) : NULL;
    g_assert_true(!ticket || ticket->offset + ticket->size >= ticket->offset);
    for (Packet packet; request && frame_read_packet(&wire, request->checksumming, &packet, &error);)
        send_on(request->checksumming, &packet);
    g_assert_true(wire.capacity <= 2 * FRAME_MAX_PACKET_BYTES);
    g_assert_true(error_is(error, ECONNRESET) || error_is(error, EBADMSG) || error_is(error, EMSGSIZE) ||
                  error_is(error, EILSEQ));
    return 0;
}
