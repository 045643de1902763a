/* The calls that read the namespace, and grant shared leases on what they return. */
#pragma once

#include "mdm/core/manager.h"
#include "proto/rpc.h"

/* A read that sees every change that any client had made when it began. */
typedef struct {
    RpcCall *call;
    GArray *dirs; /* of uint64_t: those whose leases cover the answer */
    uint64_t ticket;
} Read;

/* Runs `work` with a Read as its context, and again, with an empty reply, if it may have missed something.
 * The caller frees `read->dirs`. */
bool reads_run(Read *read, uint64_t session, CatalogWork work, GError **error);

/* Fills in the reply to a call of Lookup, GetAttr, List or GetXattrs, from the caller's transaction. */
bool reads_answer(Store *store, RpcCall *call, GError **error);

bool handle_lookup(RpcCall *call, GError **error);
bool handle_get_attr(RpcCall *call, GError **error);
bool handle_list(RpcCall *call, GError **error);
bool handle_map_tiles(RpcCall *call, GError **error);
bool handle_get_xattrs(RpcCall *call, GError **error);

/* This one grants nothing. */
bool handle_await_closes(RpcCall *call, GError **error);
