/* What the calling and the serving half of proto/rpc.h share. */
#pragma once

#include "proto/rpc.h"

#include <grpc/grpc.h>
#include <grpc/grpc_security.h>
/* Newer releases of gRPC have moved part of grpc_security.h here. */
#if __has_include(<grpc/credentials.h>)
#include <grpc/credentials.h>
#endif

#define RPC_ERRNO_KEY "atlas-errno"
/* A header of every reply: "EPOCH HOST:PORT,HOST:PORT". */
#define RPC_MANAGERS_KEY "atlas-managers"

#define OPTION(name, number)                                                       \
    {                                                                              \
        .type = GRPC_ARG_INTEGER, .key = (char *)(name), .value.integer = (number) \
    }

/* Starts gRPC, once. */
void rpc_core_start(void);

/* Options for channels and servers alike, as an array of grpc_arg. With `rare_pings`, an end that has frozen
 * is noticed only after minutes. One that is cut off is still noticed in seconds, once something is sent to
 * it. */
GArray *rpc_core_options(bool rare_pings);

/* The caller destroys the result. */
grpc_byte_buffer *rpc_core_pack(const void *message);

/* Destroys `buffer`. */
void *rpc_core_unpack(grpc_byte_buffer *buffer, const ProtobufCMessageDescriptor *type, Arena *arena,
                      GError **error);

/* The caller frees the result. */
char *rpc_core_slice_text(grpc_slice slice);

/* The value of a header or a trailer, which the caller frees, or NULL. */
char *rpc_core_find(const grpc_metadata_array *metadata, const char *key);

/* `timeout_us` from now, which may be RPC_NO_TIMEOUT. */
gpr_timespec rpc_core_deadline(int64_t timeout_us);
