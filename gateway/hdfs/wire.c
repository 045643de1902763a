#include "gateway/hdfs/wire.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "proto/message.h"

#include <sys/ioctl.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#define MIN_CAPACITY_BYTES (4 * KIB)
/* Room for several packets, so that few are moved to make room for their ends. */
#define AMPLE_CAPACITY_BYTES (512 * KIB)

void wire_clear(Wire *wire)
{
    g_clear_pointer(&wire->buffer, g_free);
}

static void make_room(Wire *wire, size_t size)
{
    if (size > wire->capacity || !wire->buffer) {
        wire->capacity = MAX(size, size > MIN_CAPACITY_BYTES ? AMPLE_CAPACITY_BYTES : MIN_CAPACITY_BYTES);
        wire->buffer = g_realloc(wire->buffer, wire->capacity);
    }
    if (wire->start == wire->end || wire->start + size > wire->capacity) {
        memmove(wire->buffer, wire->buffer + wire->start, wire->end - wire->start);
        wire->end -= wire->start;
        wire->start = 0;
    }
}

static bool fill(Wire *wire, size_t size, GError **error)
{
    make_room(wire, size);
    for (int64_t started_us = clock_now_us(); wire->end - wire->start < size;) {
        ssize_t count = read(wire->socket, wire->buffer + wire->end, wire->capacity - wire->end);
        if (!count)
            return fail(error, ECONNRESET, "the caller has hung up");
        if (count < 0 && errno != EAGAIN && errno != EINTR)
            return fail_errno(error, "receive");
        wire->end += (size_t)MAX(count, 0);
        if (wire->end - wire->start < size && wire->patience_us &&
            ((count < 0 && errno == EAGAIN) || clock_now_us() - started_us > wire->patience_us))
            return fail(error, ETIMEDOUT, "the caller has been idle for too long");
    }
    return true;
}

const uint8_t *wire_take(Wire *wire, size_t size, GError **error)
{
    if ((!wire->buffer || wire->end - wire->start < size) && !fill(wire, size, error))
        return NULL;
    wire->start += size;
    return wire->buffer + wire->start - size;
}

bool wire_has_more(const Wire *wire)
{
    int waiting = 0;
    return wire->end > wire->start || (ioctl(wire->socket, FIONREAD, &waiting) == 0 && waiting > 0);
}

void wire_append(GByteArray *bytes, const void *message)
{
    size_t size = protobuf_c_message_get_packed_size(message);
    size_t rest = size;
    do {
        g_byte_array_append(bytes, &(uint8_t){(uint8_t)((rest & 0x7f) | (rest > 0x7f ? 0x80 : 0))}, 1);
    } while (rest >>= 7);
    g_byte_array_set_size(bytes, bytes->len + (guint)size);
    protobuf_c_message_pack(message, bytes->data + bytes->len - size);
}

bool wire_send_message(const Wire *wire, const void *message, GError **error)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    wire_append(bytes, message);
    return io_write(wire->socket, bytes->data, bytes->len, error);
}

bool wire_send_file(const Wire *wire, const uint8_t *head, size_t head_size, int fd, uint64_t offset,
                    size_t size, GError **error)
{
    for (size_t sent = 0; sent < head_size + size;) {
        ssize_t count = sent < head_size
                            ? send(wire->socket, head + sent, head_size - sent, MSG_MORE)
                            : sendfile(wire->socket, fd, &(off_t){(off_t)(offset + sent - head_size)},
                                       head_size + size - sent);
        if (!count)
            return fail(error, ESTALE, "the file shrank while it was read");
        if (count < 0 && errno != EINTR)
            return fail_errno(error, "send");
        sent += (size_t)MAX(count, 0);
    }
    return true;
}

uint32_t wire_number(const uint8_t *bytes, size_t size)
{
    uint32_t number = 0;
    for (size_t i = 0; i < size; i++)
        number = number << 8 | bytes[i];
    return number;
}

void wire_put_number(uint8_t *bytes, size_t size, size_t number)
{
    for (; size; number >>= 8)
        bytes[--size] = (uint8_t)number;
}
