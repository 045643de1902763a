/* A site is dialled back for each call, rather than keeping spare connections open, so no connection that a
 * caller gets can have died unnoticed, and an idle site has only its lines to keep alive.
 *
 * - A ticket is secret until it is used, since the line is TLS, and is good for one call.
 * - A site's newest line replaces the one before. Callers that wait meanwhile are announced again.
 * - A line ends once its site has been revoked.
 *
 * A ticket that is sent into a cut link is sent again by TCP at ever longer intervals, so the line would stay
 * blocked for long after the link had returned. The site has sent nothing, and does not know. It therefore
 * keeps a second, standby line that carries no tickets. While the first is blocked, the relay has the kernel
 * probe the standby every second, and ends it as soon as a probe is answered. That tells the site to attach
 * anew.
 *
 * `Relay.lock` guards every Guest and Caller. */
#include "site/reach/relay.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/random.h"
#include "base/revocations.h"
#include "proto/site.pb-c.h"
#include "site/reach/tunnel.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

#define STEP_US (500 * MILLISECOND_US)
#define PICK_UP_TIMEOUT_US (15 * SECOND_US)
/* Callers wait this long for a site whose line has ended to attach again. */
#define REATTACH_US (2 * SECOND_US)
/* The HTTPS server closes a connection that has been idle for five minutes. */
#define QUIET_US (240 * SECOND_US)

enum {
    MAX_WAITING = 64, /* for each site */
    MAX_CALLS = 1024,
    /* A line counts as blocked once TCP has sent the same bytes again this often. */
    BLOCKED_RETRIES = 2,
    MAX_KEEPALIVE_PROBES = 127,
    /* The site's own probes keep a NAT's entry. These only find a site that has gone. */
    RARE_PROBE_S = 900,
    RARE_PROBE_INTERVAL_S = 30,
    RARE_PROBE_COUNT = 4
};

typedef struct Line Line;

/* A site that has attached since the start. None is ever removed. */
typedef struct {
    GCond changed;
    Line *line, *standby; /* the newest of each, or NULL */
    int64_t detached_us;
    GQueue waiting; /* of Caller */
} Guest;

typedef struct {
    Guest *guest;
    Ticket ticket;
    bool announced; /* on the present line */
    int picked_up;  /* the site's connection, or -1 */
} Caller;

struct Line {
    Relay *relay;
    Guest *guest;
    Peer peer;
    int socket;         /* a duplicate of the server's */
    int64_t sent_us;    /* 0 until its first ticket */
    int64_t probing_us; /* of a standby: since when it is being probed, or 0 */
};

struct Relay {
    const char *site;
    GMutex lock;
    GHashTable *guests;  /* by name, in lower case as in a host name */
    GHashTable *callers; /* those that wait, by ticket */
    unsigned calls;      /* waiting or joined */
};

static guint hash_ticket(const void *ticket)
{
    guint hash = 0;
    memcpy(&hash, ticket, sizeof(hash));
    return hash;
}

static gboolean tickets_equal(const void *one, const void *other)
{
    return memcmp(one, other, sizeof(Ticket)) == 0;
}

Relay *relay_new(const char *site)
{
    return g_memdup2(&(Relay){.site = site,
                              .guests = g_hash_table_new(g_str_hash, g_str_equal),
                              .callers = g_hash_table_new(hash_ticket, tickets_equal)},
                     sizeof(Relay));
}

static bool has_closed(int socket)
{
    return poll(&(struct pollfd){.fd = socket, .events = POLLRDHUP}, 1, 0) > 0;
}

static bool read_tcp_info(const Line *line, struct tcp_info *info)
{
    return getsockopt(line->socket, IPPROTO_TCP, TCP_INFO, info, &(socklen_t){sizeof(*info)}) == 0;
}

static bool probe_rarely(int socket, GError **error)
{
    return tunnel_keep_alive(socket, RARE_PROBE_S, RARE_PROBE_INTERVAL_S, RARE_PROBE_COUNT, error);
}

/* Whether the standby is to end: the site's line is blocked although its link works again. */
static bool watch_for_return(Line *standby)
{
    assert_locked(&standby->relay->lock);
    struct tcp_info info;
    const Line *line = standby->guest->line;
    bool blocked = line && read_tcp_info(line, &info) && info.tcpi_retransmits >= BLOCKED_RETRIES;
    if (blocked && standby->probing_us)
        return read_tcp_info(standby, &info) &&
               info.tcpi_last_ack_recv * MILLISECOND_US < clock_now_us() - standby->probing_us;
    if (!blocked && !standby->probing_us)
        return false;
    standby->probing_us = blocked ? clock_now_us() : 0;
    /* A standby that cannot be probed is of no use, and is replaced too. */
    return blocked ? !tunnel_keep_alive(standby->socket, 1, 1, MAX_KEEPALIVE_PROBES, NULL)
                   : !probe_rarely(standby->socket, NULL);
}

static size_t announce_callers(Guest *guest, char *buffer, size_t size)
{
    size_t used = 0;
    for (const GList *link = guest->waiting.head; link && used + sizeof(Ticket) <= size; link = link->next) {
        Caller *caller = link->data;
        if (caller->announced)
            continue;
        caller->announced = true;
        memcpy(buffer + used, &caller->ticket, sizeof(Ticket));
        used += sizeof(Ticket);
    }
    return used;
}

static ssize_t produce_tickets(void *state, char *buffer, size_t size)
{
    Line *line = state;
    Guest *guest = line->guest;
    g_assert(size >= sizeof(Ticket));
    LOCK(line->relay);
    while (line->sent_us && clock_now_us() - line->sent_us < QUIET_US) {
        if ((line != guest->line && line != guest->standby) || has_closed(line->socket) ||
            !revocations_admit(&line->peer, NULL))
            return -1;
        if (line == guest->standby && watch_for_return(line))
            return 0;
        size_t used = line == guest->line ? announce_callers(guest, buffer, size) : 0;
        if (used) {
            line->sent_us = clock_now_us();
            return (ssize_t)used;
        }
        g_cond_wait_until(&guest->changed, &line->relay->lock, clock_now_us() + STEP_US);
    }
    line->sent_us = clock_now_us();
    memset(buffer, 0, sizeof(Ticket));
    return sizeof(Ticket);
}

static void end_line(void *state)
{
    g_autofree Line *line = state;
    Guest *guest = line->guest;
    LOCK(line->relay);
    if (guest->standby == line)
        guest->standby = NULL;
    if (guest->line == line) {
        guest->line = NULL;
        guest->detached_us = clock_now_us();
    }
    fd_clear(&line->socket);
}

static Guest *add_guest(Relay *relay, const char *site)
{
    assert_locked(&relay->lock);
    g_autofree char *name = g_ascii_strdown(site, -1);
    Guest *guest = g_hash_table_lookup(relay->guests, name);
    if (guest)
        return guest;
    guest = g_new0(Guest, 1);
    g_hash_table_insert(relay->guests, g_steal_pointer(&name), guest);
    g_message("relaying for site %s", site);
    return guest;
}

bool route_attach(Relay *relay, HttpExchange *exchange, GError **error)
{
    if (g_ascii_strcasecmp(exchange->peer.name, relay->site) == 0)
        return fail(error, EINVAL, "site %s cannot relay for a site of its own name", relay->site);
    g_auto(Fd) socket = fcntl(exchange->socket, F_DUPFD_CLOEXEC, 0);
    if (socket < 0)
        return fail_errno(error, "attach site %s", exchange->peer.name);
    LOCK(relay);
    Guest *guest = add_guest(relay, exchange->peer.name);
    Line *line = g_new(Line, 1);
    *line = (Line){.relay = relay, .guest = guest, .peer = exchange->peer, .socket = g_steal_fd(&socket)};
    if (((const Atlas__AttachRequest *)exchange->request)->standby) {
        guest->standby = line;
    } else {
        guest->line = line;
        for (const GList *link = guest->waiting.head; link; link = link->next)
            ((Caller *)link->data)->announced = false;
    }
    g_cond_broadcast(&guest->changed);
    exchange->produce = produce_tickets;
    exchange->produce_state = line;
    exchange->produce_free = end_line;
    return true;
}

static Ticket new_ticket(void)
{
    Ticket ticket;
    const uint64_t random[] = {random_id(), random_id()};
    G_STATIC_ASSERT(sizeof(random) == sizeof(ticket));
    memcpy(&ticket, random, sizeof(ticket));
    return ticket;
}

static bool may_pick_up(const Guest *guest)
{
    return guest->line || clock_now_us() - guest->detached_us < REATTACH_US;
}

/* Returns the site's connection, or -1. Releases the lock while it waits. */
static int await_pick_up(Relay *relay, Guest *guest, int socket)
{
    assert_locked(&relay->lock);
    Caller caller = {.guest = guest, .ticket = new_ticket(), .picked_up = -1};
    g_hash_table_insert(relay->callers, &caller.ticket, &caller);
    g_queue_push_tail(&guest->waiting, &caller);
    g_cond_broadcast(&guest->changed);
    for (int64_t deadline_us = clock_now_us() + PICK_UP_TIMEOUT_US;
         caller.picked_up < 0 && may_pick_up(guest) && !has_closed(socket) && clock_now_us() < deadline_us;)
        g_cond_wait_until(&guest->changed, &relay->lock, clock_now_us() + STEP_US);
    g_queue_remove(&guest->waiting, &caller);
    g_hash_table_remove(relay->callers, &caller.ticket);
    return caller.picked_up;
}

bool relay_forward(Relay *relay, const char *host, int socket)
{
    g_autofree char *site = credentials_site_of_host(host);
    LOCK(relay);
    Guest *guest = site ? g_hash_table_lookup(relay->guests, site) : NULL;
    if (!guest || guest->waiting.length >= MAX_WAITING || relay->calls >= MAX_CALLS)
        return guest;
    relay->calls++;
    g_auto(Fd) picked_up = await_pick_up(relay, guest, socket);
    g_mutex_unlock(&relay->lock);
    g_autoptr(GError) error = NULL;
    if (picked_up >= 0 && probe_rarely(picked_up, &error) && probe_rarely(socket, &error))
        tunnel_run(socket, picked_up);
    if (error)
        g_warning("relay a call to site %s: %s", site, error->message);
    g_mutex_lock(&relay->lock);
    relay->calls--;
    return true;
}

void relay_pick_up(Relay *relay, const Ticket *ticket, int socket)
{
    g_auto(Fd) fd = socket;
    LOCK(relay);
    Caller *caller = g_hash_table_lookup(relay->callers, ticket);
    if (!caller || caller->picked_up >= 0)
        return;
    caller->picked_up = g_steal_fd(&fd);
    g_cond_broadcast(&caller->guest->changed);
}
