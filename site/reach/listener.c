#include "site/reach/listener.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "base/process.h"
#include "site/reach/tunnel.h"

#define CONNECT_TIMEOUT_US (5 * SECOND_US)
#define RETRY_US (100 * MILLISECOND_US)

enum {
    /* Each has a thread while it greets, waits or is tunnelled. The HTTPS server counts its own. */
    MAX_CONNECTIONS = 2048,
    GREETING_TIMEOUT_S = 20
};

struct Listener {
    HttpServer *http;
    const char *rpc_address;
    Relay *relay;
    int connections; /* atomic */
    int troubled;    /* atomic: a failure has been logged, and nothing has succeeded since */
};

typedef struct {
    Listener *listener;
    int socket;
} Connection;

Listener *listener_new(HttpServer *http, const char *rpc_address, Relay *relay)
{
    return g_memdup2(&(Listener){.http = http, .rpc_address = rpc_address, .relay = relay}, sizeof(Listener));
}

/* Logs the first failure of a run, so that a flood of connections cannot fill the log. */
static void note_outcome(Listener *listener, const GError *error)
{
    if (!g_atomic_int_exchange(&listener->troubled, error != NULL) && error)
        g_warning("%s", error->message);
}

static bool limit_waiting(int socket, int seconds)
{
    struct timeval limit = {.tv_sec = seconds};
    return setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof(limit)) == 0;
}

static bool receive(int socket, uint8_t *buffer, size_t size, int flags)
{
    ssize_t count = 0;
    while ((count = recv(socket, buffer, size, flags | MSG_WAITALL)) < 0 && errno == EINTR)
        continue;
    return count == (ssize_t)size;
}

/* Returns false if the caller hangs up or says too little. Only the greeting of a pick-up is consumed. */
static bool read_greeting(int socket, Greeting *greeting)
{
    uint8_t data[GREETING_MAX_BYTES];
    if (!limit_waiting(socket, GREETING_TIMEOUT_S) || !receive(socket, data, GREETING_MIN_BYTES, MSG_PEEK))
        return false;
    size_t size = greeting_size(data);
    if (!receive(socket, data, size, MSG_PEEK))
        return false;
    *greeting = greeting_parse(data, size);
    return (greeting->kind != GREETING_PICK_UP || receive(socket, data, size, 0)) && limit_waiting(socket, 0);
}

static bool dispatch(Listener *listener, int socket, const Greeting *greeting, GError **error)
{
    g_auto(Fd) fd = socket;
    if (greeting->kind == GREETING_PICK_UP) {
        if (listener->relay)
            relay_pick_up(listener->relay, &greeting->ticket, g_steal_fd(&fd));
        return true;
    }
    if (listener->relay && relay_forward(listener->relay, greeting->host, fd))
        return true;
    if (greeting->kind == GREETING_HTTPS)
        return http_server_take(listener->http, g_steal_fd(&fd), error);
    g_auto(Fd) server = address_connect(listener->rpc_address, CONNECT_TIMEOUT_US, error);
    if (server >= 0)
        tunnel_run(fd, server);
    return server >= 0;
}

static void serve(void *item)
{
    g_autofree Connection *connection = item;
    Listener *listener = connection->listener;
    g_auto(Fd) fd = connection->socket;
    g_autoptr(GError) error = NULL;
    Greeting greeting;
    if (read_greeting(fd, &greeting)) {
        dispatch(listener, g_steal_fd(&fd), &greeting, &error);
        note_outcome(listener, error);
    }
    g_atomic_int_add(&listener->connections, -1);
}

void listener_take(Listener *listener, int socket)
{
    if (g_atomic_int_add(&listener->connections, 1) < MAX_CONNECTIONS) {
        parallel_start(serve, g_memdup2(&(Connection){listener, socket}, sizeof(Connection)));
        return;
    }
    g_atomic_int_add(&listener->connections, -1);
    fd_clear(&socket);
    g_autoptr(GError) error = NULL;
    error_set(&error, EBUSY, "connections are refused while %d are open", MAX_CONNECTIONS);
    note_outcome(listener, error);
}

static void *run_accepting(void *context)
{
    for (const Connection *listening = context;;) {
        int socket = accept4(listening->socket, NULL, NULL, SOCK_CLOEXEC);
        if (socket >= 0) {
            listener_take(listening->listener, socket);
        } else if (errno != EINTR && errno != ECONNABORTED) {
            g_autoptr(GError) error = NULL;
            error_set_errno(&error, "accept a connection");
            note_outcome(listening->listener, error);
            g_usleep(RETRY_US);
        }
    }
    return NULL;
}

void listener_start(Listener *listener, int socket)
{
    process_start_thread("accept", run_accepting,
                         g_memdup2(&(Connection){listener, socket}, sizeof(Connection)));
}
