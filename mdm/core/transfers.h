/* The lists of objects that the mover is working through, and the last that it has finished, for whoever
 * watches. They are kept in memory alone. Thread-safe. */
#pragma once

#include "proto/rpc.h"

typedef struct Transfer Transfer;

/* `purpose` is a string literal, and `path` may be NULL. */
Transfer *transfer_begin(const char *purpose, const char *path, uint64_t objects, uint64_t bytes);

/* Lists it, if it is not listed yet. Most lists that are checked for replicas need no copy, and never are. */
void transfer_reveal(Transfer *transfer);

/* Counts bytes that have gone from one site to another, as work done until transfer_correct_bytes() says
 * otherwise.
 */
void transfer_carry(Transfer *transfer, uint32_t from, uint32_t to, uint64_t bytes);

/* Counts objects that have been dealt with or given up, and corrects the bytes that are done. */
void transfer_correct_bytes(Transfer *transfer, uint64_t done, uint64_t failed, int64_t bytes);

/* The caller may not use it again. */
void transfer_end(Transfer *transfer);

bool handle_list_transfers(RpcCall *call, GError **error);
