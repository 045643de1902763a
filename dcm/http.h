/* The data channel: HTTPS with mutual TLS. Every request is a POST of one protobuf message. A failure
 * is answered with its message as the body and its errno value in the header Atlas-Errno. */
#pragma once

#include "proto/rpc.h"

#include <sys/types.h>

#define HTTP_ERRNO_HEADER "Atlas-Errno"
#define HTTP_MAX_REQUEST_BYTES (32 << 20)

/* Calling. Thread-safe; connections are kept and reused. */

typedef struct HttpClient HttpClient;
typedef struct LinkMeter LinkMeter;

/* Counts of requests. One that was sent and not answered may have been carried out all the same. */
typedef struct {
    unsigned sent, answered;
} HttpAttempts;

/* What the time that a call takes says about the link. */
typedef enum {
    HTTP_UNTIMED,  /* nothing: the agent has work to do, or holds the call back */
    HTTP_TRANSFER, /* it only moves bytes */
    HTTP_PROBE
} HttpTiming;

typedef struct {
    const char *site;
    const char *address;
    const char *route;
    const void *request;
    /* Takes the body of a good reply, piece by piece. */
    bool (*receive)(const void *data, size_t size, void *context, GError **error);
    void *context;
    /* The call fails with ETIMEDOUT when no byte has moved for this long, unless `keep_waiting`, if
     * set, says that the site is known to be at work. */
    int64_t stall_us;
    bool (*keep_waiting)(void *context, int64_t stalled_us);
    void *waiting_context;
    HttpAttempts *attempts; /* added to, if set */
    HttpTiming timing;
} HttpCall;

HttpClient *http_client_new(const Credentials *credentials);

/* What its calls have shown of the links. */
LinkMeter *http_client_meter(HttpClient *client);

/* Fails with ENOTCONN if the agent could not be reached or the connection broke. */
bool http_post(HttpClient *client, const HttpCall *call, GError **error);

/* A `receive` that appends to the GByteArray in `context`. Fails with EMSGSIZE past the size of a message. */
bool http_collect(const void *data, size_t size, void *context, GError **error);

/* As http_post(), for a reply that is one message. `call->receive` is not used. */
void *http_post_message(HttpClient *client, const HttpCall *call,
                        const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error);

/* Serving. Each connection has a thread, so handlers may block. */

/* Produces a body of unknown length: the count of bytes, 0 at the end, or -1 to break off. */
typedef ssize_t (*HttpProducer)(void *state, char *buffer, size_t size);

/* What a handler is given, and where it puts one of the three kinds of reply. */
typedef struct {
    void *context; /* as given to http_serve() */
    Peer peer;
    const void *request;
    Arena *arena; /* which holds the request; a handler may take it, and leave NULL */
    int socket;

    const void *message;
    GBytes *bytes;
    HttpProducer produce;
    void *produce_state;
    GDestroyNotify produce_free;
} HttpExchange;

typedef struct {
    const char *route;
    unsigned roles;
    const ProtobufCMessageDescriptor *request_type;
    bool (*handle)(HttpExchange *exchange, GError **error);
} HttpRoute;

/* Whether the caller has given up. It may since have written other bytes to the same place. */
bool http_caller_has_gone(const HttpExchange *exchange);

typedef struct HttpServer HttpServer;

/* A server of `routes`, which end with an empty one, or NULL. It lasts as long as the process. */
HttpServer *http_serve(const Credentials *credentials, const HttpRoute *routes, PeerGuard guard,
                       void *context, GError **error);

/* Has it serve a connection on which the TLS handshake is yet to be read. Takes over the socket, even if it
 * fails. */
bool http_server_take(HttpServer *server, int socket, GError **error);
