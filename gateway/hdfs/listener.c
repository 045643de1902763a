#include "gateway/hdfs/hdfs.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "base/process.h"
#include "gateway/hdfs/writers.h"
#include "gateway/networks.h"

#include <netinet/tcp.h>

#define ACCEPT_PAUSE_US (100 * MILLISECOND_US)

static struct {
    const Gateway *gateway;
    int socket;
    int connections; /* atomic */
    int64_t refused_us;
} listener;

static bool converse(Wire *wire, GError **error)
{
    const uint8_t *start = wire_take(wire, sizeof(uint16_t), error);
    if (!start)
        return false;
    bool is_rpc = *start == (uint8_t)NAMENODE_MAGIC[0];
    wire->start -= sizeof(uint16_t);
    return (is_rpc ? namenode_converse : transfer_converse)(listener.gateway, wire, error);
}

static void serve_connection(void *item)
{
    g_auto(Fd) socket = GPOINTER_TO_INT(item);
    g_auto(Wire) wire = {socket, .patience_us = listener.gateway->idle_seconds * SECOND_US};
    struct timeval idle = {.tv_sec = listener.gateway->idle_seconds};
    setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &idle, sizeof(idle));
    setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &idle, sizeof(idle));
    setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    Endpoint caller = endpoint_far(socket);
    g_autoptr(GError) error = NULL;
    /* A reader that seeks just hangs up. */
    if (!converse(&wire, &error) && !error_is(error, ECONNRESET) && !error_is(error, EPIPE) &&
        !error_is(error, ETIMEDOUT))
        g_warning("hdfs: %s: %s", caller.text, error->message);
    g_atomic_int_add(&listener.connections, -1);
}

static bool admit(int socket)
{
    Endpoint caller = endpoint_far(socket);
    bool allowed = ip_is_loopback(&caller.ip) || networks_hold(listener.gateway->networks, &caller.ip);
    if (allowed && (unsigned)g_atomic_int_get(&listener.connections) < listener.gateway->max_connections)
        return true;
    if (clock_now_us() - listener.refused_us > SECOND_US) {
        listener.refused_us = clock_now_us();
        g_warning("hdfs: refused %s: %s", caller.text,
                  allowed ? "there are as many connections as --connections allows"
                          : "it is in no --allow network");
    }
    return false;
}

static void *accept_connections(void *unused)
{
    for (;;) {
        g_auto(Fd) socket = accept4(listener.socket, NULL, NULL, SOCK_CLOEXEC);
        if (socket < 0) {
            g_usleep(ACCEPT_PAUSE_US);
        } else if (admit(socket)) {
            g_atomic_int_inc(&listener.connections);
            parallel_start(serve_connection, GINT_TO_POINTER(g_steal_fd(&socket)));
        }
    }
    return unused;
}

void hdfs_serve(const Gateway *gateway, int socket)
{
    listener.gateway = gateway;
    listener.socket = socket;
    writers_start(gateway->idle_seconds * SECOND_US);
    process_start_thread("hdfs", accept_connections, NULL);
}
