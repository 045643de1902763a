/* gRPC over mutual TLS for the services that protobuf-c describes. Messages are passed as pointers to
 * protobuf-c structs of the method's types. Fork before the first channel or server is made.
 *
 * A server's error arrives with its errno value, which travels in the trailer "atlas-errno". A server
 * that cannot be reached is ENOTCONN, and a deadline that passed is ETIMEDOUT. */
#pragma once

#include "base/credentials.h"
#include "proto/message.h"

#define RPC_NO_TIMEOUT 0
/* Within this, a standby has taken over from a manager that has died or frozen. */
#define TAKEOVER_US ((int64_t)10 * G_USEC_PER_SEC)

/* Calling. A channel is thread-safe and counted; a stream belongs to one thread. */

typedef struct RpcChannel RpcChannel;
typedef struct RpcStream RpcStream;

/* A channel to the manager, or to the site `name`, at `address`. It connects when first used, and
 * follows the manager to whichever has taken over. */
RpcChannel *rpc_channel_new(const Credentials *credentials, const ProtobufCServiceDescriptor *service,
                            Role server, const char *name, const char *address);
RpcChannel *rpc_channel_ref(RpcChannel *channel);
void rpc_channel_unref(RpcChannel *channel);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(RpcChannel, rpc_channel_unref)

/* Where its calls go now; and all managers, with commas between, or "" if no other is known. The caller frees
 * the result. */
char *rpc_channel_address(RpcChannel *channel);
char *rpc_channel_managers(RpcChannel *channel);

/* For a channel over a link that is paid for by the byte: a call that waits sends no pings. */
void rpc_channel_set_metered(RpcChannel *channel);

/* Makes later calls use a new connection. One that has lost packets for long is slow to try again. */
void rpc_channel_reconnect(RpcChannel *channel);

/* Is asked as a call starts, and often while it waits. If it returns false, the call fails with EHOSTUNREACH,
 * and may have been carried out. Set it before the first call. */
typedef bool (*RpcPatience)(void *context, const char *method, int64_t waited_us);
void rpc_channel_set_patience(RpcChannel *channel, RpcPatience patience, void *context);

/* Returns the reply, in `arena`, or NULL. */
void *rpc_call(RpcChannel *channel, const char *method, const void *request, int64_t timeout_us, Arena *arena,
               GError **error);

/* For a method whose replies stream. Each lasts only while `take` has it. */
bool rpc_call_streaming(RpcChannel *channel, const char *method, const void *request, MessageSink take,
                        void *context, GError **error);

/* Whether the error says nothing about what the server did, so that the call may be made again. */
bool rpc_unanswered(const GError *error);

RpcStream *rpc_stream_open(RpcChannel *channel, const char *method, int64_t timeout_us);
/* A failure to send shows at the next receive. */
void rpc_stream_send(RpcStream *stream, const void *message, bool last);
/* The next message, in `arena`. NULL at the end, with `*error` set unless the call succeeded. */
void *rpc_stream_receive(RpcStream *stream, Arena *arena, GError **error);
/* Cancels the call if it is still running. */
void rpc_stream_free(RpcStream *stream);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(RpcStream, rpc_stream_free)

/* Serving. Handlers may block: threads are added as they are needed. */

typedef struct RpcExchange RpcExchange;

/* What a handler is given. */
typedef struct {
    void *context; /* as given to rpc_serve() */
    Peer peer;
    Arena *arena;        /* freed when the call ends */
    const void *request; /* the first, where they stream */
    void *reply;         /* empty, for the handler to fill; NULL where replies stream */
    bool compress;       /* set by the handler for a reply that is worth it on a slow link */
    RpcExchange *exchange;
} RpcCall;

typedef struct {
    const char *name;
    unsigned roles; /* who may call */
    bool (*handle)(RpcCall *call, GError **error);
    bool streams; /* the handler sends its replies with rpc_send() */
} RpcMethod;

/* Decides whether a peer whose certificate is good is still welcome. */
typedef bool (*PeerGuard)(void *context, const Peer *peer, const char *call, GError **error);

/* Serves `methods`, which end with an empty one, on `address` until the process ends. */
bool rpc_serve(const Credentials *credentials, const char *address, const ProtobufCServiceDescriptor *service,
               const RpcMethod *methods, PeerGuard guard, void *context, GError **error);

/* From now on, tells every caller this manager's epoch, and where all of them are reached. */
void rpc_announce(uint64_t epoch, const char *addresses);

/* Fails with ECANCELED when the caller has gone. One thread at a time. */
bool rpc_send(RpcCall *call, const void *message, GError **error);

/* The next request of a stream, in `arena`, or NULL when there are no more. */
void *rpc_receive(RpcCall *call, Arena *arena);

/* The address that the call came from, without its port, in the call's arena. */
const char *rpc_peer_host(RpcCall *call);

/* rpc_send() as a MessageSink, whose context is the call. */
static inline bool rpc_sink(const void *message, void *call, GError **error)
{
    return rpc_send(call, message, error);
}
