/* What the calling and the serving half of proto/rpc.h share. */
#pragma once

#include "proto/rpc.h"

#include <grpc/grpc.h>

#define RPC_ERRNO_KEY "atlas-errno"

/* Starts gRPC, once. */
void rpc_core_start(void);

/* Options for channels and servers alike. The result is static. */
const grpc_channel_args *rpc_core_options(void);

/* The caller destroys the result. */
grpc_byte_buffer *rpc_core_pack(const void *message);

/* Destroys `buffer`. */
void *rpc_core_unpack(grpc_byte_buffer *buffer, const ProtobufCMessageDescriptor *type, Arena *arena,
                      GError **error);

/* The caller frees the result. */
char *rpc_core_slice_text(grpc_slice slice);
