/* Takes an agent's connections, and sends each where its greeting says: to the agent's HTTPS server, to its
 * gRPC server, or through its relay to a site that dials out. One port can therefore serve all of them. The
 * listener only peeks at a TLS greeting, and leaves the handshake to whoever gets the connection.
 * Thread-safe. */
#pragma once

#include "site/reach/relay.h"

typedef struct Listener Listener;

/* `rpc_address` is where this process reaches its gRPC server, and `relay` may be NULL. The arguments must
 * outlive the process. */
Listener *listener_new(HttpServer *http, const char *rpc_address, Relay *relay);

/* Accepts connections on a listening socket until the process ends. */
void listener_start(Listener *listener, int socket);

/* Takes over a connection that this process has made, as if it had accepted it. Does not wait. */
void listener_take(Listener *listener, int socket);
