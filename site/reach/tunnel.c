#include "site/reach/tunnel.h"

#include "base/error.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

enum {
    BUFFER_BYTES = 128 * 1024,
    ENDS = 2
};

/* The bytes on their way from one end to the other. */
typedef struct {
    int from, to;
    size_t start, end;
    bool closed; /* `from` has, and all its bytes have been passed on */
    char buffer[BUFFER_BYTES];
} Flow;

static bool set_option(int socket, int level, int name, int value)
{
    return setsockopt(socket, level, name, &value, sizeof(value)) == 0;
}

bool tunnel_keep_alive(int socket, int idle_s, int interval_s, int count, GError **error)
{
    return (set_option(socket, SOL_SOCKET, SO_KEEPALIVE, true) &&
            set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, interval_s) &&
            set_option(socket, IPPROTO_TCP, TCP_KEEPCNT, count) &&
            set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, idle_s)) ||
           fail_errno(error, "keep a connection alive");
}

static bool is_empty(const Flow *flow)
{
    return flow->start == flow->end;
}

static bool would_wait(void)
{
    return errno == EAGAIN || errno == EINTR;
}

/* Moves what can be moved without waiting. Returns false if an end has closed or failed. */
static bool advance(Flow *flow)
{
    if (is_empty(flow)) {
        ssize_t count = recv(flow->from, flow->buffer, sizeof(flow->buffer), MSG_DONTWAIT);
        flow->closed = count == 0;
        if (count <= 0)
            return count < 0 && would_wait();
        flow->start = 0;
        flow->end = (size_t)count;
    }
    ssize_t count =
        send(flow->to, flow->buffer + flow->start, flow->end - flow->start, MSG_DONTWAIT | MSG_NOSIGNAL);
    flow->start += (size_t)MAX(count, 0);
    return count >= 0 || would_wait();
}

/* Waits until a flow can advance. Returns false if an end has failed, even one that is not being read. */
static bool await_progress(const Flow *flows)
{
    struct pollfd ends[ENDS];
    for (int i = 0; i < ENDS; i++) {
        const Flow *out = &flows[i], *in = &flows[1 - i];
        int events = (is_empty(out) ? POLLIN : 0) | (is_empty(in) ? 0 : POLLOUT);
        ends[i] = (struct pollfd){.fd = out->from, .events = (short)events};
    }
    if (poll(ends, ENDS, -1) < 0)
        return errno == EINTR;
    return !((ends[0].revents | ends[1].revents) & (POLLERR | POLLHUP));
}

/* Returns whether it ended in good order. */
static bool copy(Flow *flows)
{
    /* Otherwise the kernel would take megabytes for a slow link, and the sender would seem to have stalled.
     */
    for (int i = 0; i < ENDS; i++)
        if (!set_option(flows[i].to, IPPROTO_TCP, TCP_NOTSENT_LOWAT, BUFFER_BYTES))
            return false;
    while (advance(&flows[0]) && advance(&flows[1]) && await_progress(flows))
        continue;
    return flows[0].closed || flows[1].closed;
}

void tunnel_run(int one, int other)
{
    g_autofree Flow *flows = g_new0(Flow, ENDS);
    flows[0].from = flows[1].to = one;
    flows[0].to = flows[1].from = other;
    if (copy(flows))
        return;
    for (int i = 0; i < ENDS; i++)
        if (setsockopt(flows[i].to, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1},
                       sizeof(struct linger)) != 0)
            g_warning("reset a connection: %s", g_strerror(errno));
}
