/* Building and reading protobuf-c messages in an arena. */
#pragma once

#include "base/arena.h"

#include <protobuf-c/protobuf-c.h>
#include <stdbool.h>

/* The most that one message may hold. */
#define MESSAGE_MAX_BYTES (64 << 20)

/* Takes the messages of a stream, one at a time. A failure ends the stream. */
typedef bool (*MessageSink)(const void *message, void *context, GError **error);

/* An initialiser: `Atlas__Close close = MESSAGE(close, .handle = 7)`. A `string` field that it leaves out is
 * NULL, which is sent as empty. */
#define MESSAGE(type, ...)                                                         \
    {                                                                              \
        .base = PROTOBUF_C_MESSAGE_INIT(&atlas__##type##__descriptor), __VA_ARGS__ \
    }

/* An empty message: MESSAGE_NEW(arena, site_status) is an Atlas__SiteStatus. */
#define MESSAGE_NEW(arena, type) message_new(arena, &atlas__##type##__descriptor)
void *message_new(Arena *arena, const ProtobufCMessageDescriptor *type);

/* Appends to a repeated field that only this macro has built. */
#define MESSAGE_APPEND(arena, message, field, element) \
    ARENA_APPEND(arena, (message)->field, (message)->n_##field, element)

GBytes *message_pack(const void *message);

/* Fails with EBADMSG. Every `bytes` field of the result that is not empty has a NUL after it. */
void *message_unpack(Arena *arena, const ProtobufCMessageDescriptor *type, const void *data, size_t size,
                     GError **error);

/* A `bytes` field that refers to a string, without copying it. */
ProtobufCBinaryData bytes_of(const char *text);

/* A `bytes` field that holds a copy of `data`, with a NUL after it. */
ProtobufCBinaryData bytes_copy(Arena *arena, const void *data, size_t size);

/* A field from message_unpack(), bytes_of() or bytes_copy() as a string. */
const char *bytes_text(ProtobufCBinaryData bytes);

/* Whether bytes_text() is the whole field. */
bool bytes_are_text(ProtobufCBinaryData bytes);

/* The value of a `string` field that says what went wrong. */
char *message_error_text(Arena *arena, const GError *error);

/* A packed message as a `bytes` field, in `arena`. */
ProtobufCBinaryData message_bytes(Arena *arena, const void *message);

bool bytes_equal(ProtobufCBinaryData a, ProtobufCBinaryData b);
