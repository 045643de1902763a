/* A route is the address that a channel's calls go to. A channel to a site has only one. A channel to the
 * manager learns the addresses of the standby managers from each reply, and probes them to find which is
 * in charge:
 *
 * - Before its first call, and after a call that got no answer, it takes whichever manager answers first.
 * - While a call has been waiting for long, it probes the others, and takes one that has a later epoch.
 *
 * Only the manager in charge can answer, since a standby does not listen and a frozen manager completes no
 * handshake. */
#pragma once

#include "proto/rpc_core.h"

typedef struct {
    grpc_channel *channel;
    char *address;
    char *server;   /* for messages */
    uint64_t epoch; /* of the manager that last answered there; under its RpcChannel's lock */
} Route;

void route_unref(Route *route);

const ProtobufCServiceDescriptor *rpc_channel_service(const RpcChannel *channel);

/* The route for a new call, found within part of its `timeout_us`. The caller unrefs it. */
Route *rpc_channel_route(RpcChannel *channel, int64_t timeout_us);

/* Call with the headers of each reply, and with NULL when a call goes unanswered. */
void rpc_channel_note_reply(RpcChannel *channel, Route *route, const grpc_metadata_array *headers);

/* Asks the channel's RpcPatience, if it has one. A call that waits asks again after each step. */
bool rpc_channel_is_patient(const RpcChannel *channel, const char *method, int64_t waited_us);
int64_t rpc_channel_wait_step_us(const RpcChannel *channel);

/* Call now and then while a call waits. Returns false once another manager has taken over. */
bool rpc_channel_keep_waiting(RpcChannel *channel, const Route *route, int64_t waited_us);
