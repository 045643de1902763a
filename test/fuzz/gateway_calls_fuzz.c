/* Hadoop's RPC frames, and the requests in them, are read or refused within their bounds. */
#include "gateway/hdfs/calls.h"
#include "test/fuzz/fuzz.h"

#include <unistd.h>

static void unpack_as_each(const CallKind *kind, ProtobufCBinaryData request, Arena *arena)
{
    for (GError *error = NULL; kind->name; kind++)
        fuzz_outcome(message_unpack(arena, kind->request_type, request.data, request.len, &error), &error,
                     EBADMSG, EBADMSG);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(Fd) fd = fuzz_file(data, size);
    g_assert_true(lseek(fd, 0, SEEK_SET) == 0);
    g_auto(Wire) wire = {.socket = fd};
    for (GError *error = NULL;;) {
        g_autoptr(Arena) arena = arena_new();
        CallFrame frame;
        bool read = frame_read_call(&wire, &frame, arena, &error);
        g_assert_true(wire.capacity <= 2 * FRAME_MAX_CALL_BYTES);
        if (error_is(error, ECONNRESET))
            error->code = EBADMSG;
        if (!fuzz_outcome(read, &error, EBADMSG, EMSGSIZE))
            return 0;
        g_assert_true((frame.header->call_id >= 0) == (frame.method != NULL) && frame.request.len < size);
        unpack_as_each(reading_calls, frame.request, arena);
        unpack_as_each(writing_calls, frame.request, arena);
    }
}
