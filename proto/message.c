#include "proto/message.h"

#include "base/error.h"
#include "base/text.h"

#include <string.h>

void *message_new(Arena *arena, const ProtobufCMessageDescriptor *type)
{
    void *message = arena_alloc(arena, type->sizeof_message);
    protobuf_c_message_init(type, message);
    return message;
}

GBytes *message_pack(const void *message)
{
    uint8_t *data = g_malloc(protobuf_c_message_get_packed_size(message) + 1);
    return g_bytes_new_take(data, protobuf_c_message_pack(message, data));
}

static void *allocate(void *arena, size_t size)
{
    return arena_alloc(arena, size + 1);
}

static void release(void *arena G_GNUC_UNUSED, void *memory G_GNUC_UNUSED)
{
}

void *message_unpack(Arena *arena, const ProtobufCMessageDescriptor *type, const void *data, size_t size,
                     GError **error)
{
    ProtobufCAllocator allocator = {.alloc = allocate, .free = release, .allocator_data = arena};
    void *message = protobuf_c_message_unpack(type, &allocator, size, data);
    if (!message)
        error_set(error, EBADMSG, "malformed %s message", type->short_name);
    return message;
}

ProtobufCBinaryData bytes_of(const char *text)
{
    return (ProtobufCBinaryData){.len = strlen(text), .data = (uint8_t *)text};
}

ProtobufCBinaryData bytes_copy(Arena *arena, const void *data, size_t size)
{
    return (ProtobufCBinaryData){.len = size, .data = arena_copy(arena, data, size)};
}

const char *bytes_text(ProtobufCBinaryData bytes)
{
    return bytes.len ? (const char *)bytes.data : "";
}

bool bytes_are_text(ProtobufCBinaryData bytes)
{
    return !bytes.len || !memchr(bytes.data, '\0', bytes.len);
}

char *message_error_text(Arena *arena, const GError *error)
{
    return arena_take(arena, text_printable(error->message));
}

ProtobufCBinaryData message_bytes(Arena *arena, const void *message)
{
    uint8_t *data = arena_alloc(arena, protobuf_c_message_get_packed_size(message) + 1);
    return (ProtobufCBinaryData){protobuf_c_message_pack(message, data), data};
}

bool bytes_equal(ProtobufCBinaryData a, ProtobufCBinaryData b)
{
    return a.len == b.len && (!a.len || memcmp(a.data, b.data, a.len) == 0);
}
