#include "client/session/uplink.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/process.h"
#include "proto/manager.pb-c.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

/* A call that has waited this long is worth a probe, and so is any call after this long a silence. */
#define SLOW_CALL_US (150 * MILLISECOND_US)
#define SILENCE_US (500 * MILLISECOND_US)
/* A probe is late after this, or after several round trips where those take longer. */
#define LATE_US (650 * MILLISECOND_US)
#define PROBE_TIMEOUT_US (8 * SECOND_US)
#define SHORTEST_PAUSE_US (100 * MILLISECOND_US)
#define LONGEST_PAUSE_US (10 * SECOND_US)
#define TEST_POLL_US (10 * MILLISECOND_US)

enum {
    LATE_ROUND_TRIPS = 3,
    /* The pause between probes is this part of the time that the station has been cut off. */
    PAUSE_DIVISOR = 16
};

struct Uplink {
    RpcChannel *manager;
    GMutex lock;
    GCond changed;
    bool failed;       /* the last probe has */
    int64_t wanted_us; /* when the probe under way was asked for, or 0 */
    int64_t heard_us, failed_us, reconnected_us;
    int64_t moved_us, looked_us; /* see look_for_traffic() */
    int64_t round_trip_us;
    uint64_t probes; /* that have ended */
};

/* When a connection to this port last showed that bytes are moving, or 0. */
static int64_t last_moved_us(int fd, uint16_t port)
{
    /* The port lies at the same place in both kinds of address. */
    struct sockaddr_in6 peer = {0};
    struct tcp_info info;
    if (getpeername(fd, (struct sockaddr *)&peer, &(socklen_t){sizeof(peer)}) != 0 ||
        ntohs(peer.sin6_port) != port ||
        getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof(info)}) != 0 ||
        info.tcpi_state != TCP_ESTABLISHED)
        return 0;
    uint32_t silence_ms =
        info.tcpi_unacked ? MIN(info.tcpi_last_data_recv, info.tcpi_last_ack_recv) : info.tcpi_last_data_recv;
    return clock_now_us() - silence_ms * MILLISECOND_US;
}

/* On a slow link, a probe may be waiting behind a large message. gRPC does not say so, but the kernel does.
 */
static void look_for_traffic(Uplink *uplink)
{
    g_autofree char *address = rpc_channel_address(uplink->manager);
    g_autofree char *host = NULL;
    uint16_t port = 0;
    g_autoptr(GDir) fds =
        address_split(address, &host, &port, NULL) ? g_dir_open("/proc/self/fd", 0, NULL) : NULL;
    for (const char *name = NULL; fds && (name = g_dir_read_name(fds));) {
        int64_t moved_us = last_moved_us((int)g_ascii_strtoll(name, NULL, 10), port);
        uplink->moved_us = MAX(uplink->moved_us, moved_us);
    }
    uplink->looked_us = clock_now_us();
}

static bool is_late(const Uplink *uplink)
{
    int64_t since_us = MAX(uplink->wanted_us, MAX(uplink->heard_us, uplink->moved_us));
    return uplink->wanted_us &&
           clock_now_us() - since_us > MAX(LATE_US, LATE_ROUND_TRIPS * uplink->round_trip_us);
}

static bool is_cut_off(Uplink *uplink)
{
    assert_locked(&uplink->lock);
    if (!uplink->failed && is_late(uplink) && clock_now_us() - uplink->looked_us > SLOW_CALL_US)
        look_for_traffic(uplink);
    return uplink->failed || is_late(uplink);
}

static void want_probe(Uplink *uplink)
{
    assert_locked(&uplink->lock);
    if (uplink->wanted_us)
        return;
    uplink->wanted_us = clock_now_us();
    g_cond_broadcast(&uplink->changed);
}

/* A connection that has lost packets for long is slow to try again, and a NAT may have forgotten it. */
static void reconnect(Uplink *uplink)
{
    assert_locked(&uplink->lock);
    rpc_channel_reconnect(uplink->manager);
    uplink->reconnected_us = clock_now_us();
}

static void await_turn(Uplink *uplink)
{
    LOCK(uplink);
    int64_t now_us = clock_now_us();
    int64_t due_us = uplink->failed
                         ? now_us + MIN((now_us - uplink->failed_us) / PAUSE_DIVISOR, LONGEST_PAUSE_US)
                         : INT64_MAX;
    while (!uplink->wanted_us && g_cond_wait_until(&uplink->changed, &uplink->lock, due_us))
        continue;
    want_probe(uplink);
}

/* Even a refusal shows that the link works. */
static bool probe(Uplink *uplink)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    int64_t started_us = clock_now_us();
    rpc_call(uplink->manager, "Probe", MESSAGE_NEW(arena, probe_request), RPC_NO_TIMEOUT, arena, &error);
    LOCK(uplink);
    int64_t now_us = clock_now_us();
    bool answered = !rpc_unanswered(error) && !error_is(error, EHOSTUNREACH);
    if (answered) {
        /* One probe that sat out a short outage, or made a new connection, must not make every later call
         * wait as long. */
        int64_t sample_us = MIN(now_us - started_us, MAX(LATE_US, LATE_ROUND_TRIPS * uplink->round_trip_us));
        uplink->round_trip_us +=
            uplink->reconnected_us > uplink->heard_us ? 0 : (sample_us - uplink->round_trip_us) / 8;
        uplink->heard_us = now_us;
    } else {
        reconnect(uplink);
    }
    if (!answered && !uplink->failed) {
        g_message("%s; work in this station's homes goes on, and is sent when the link is back",
                  error->message);
        uplink->failed_us = now_us;
    }
    uplink->failed = !answered;
    uplink->wanted_us = 0;
    uplink->probes++;
    g_cond_broadcast(&uplink->changed);
    return answered;
}

static void *run_probes(void *uplink)
{
    for (;;) {
        await_turn(uplink);
        if (!probe(uplink))
            g_usleep(SHORTEST_PAUSE_US);
    }
    return NULL;
}

bool uplink_is_patient(Uplink *uplink, int64_t waited_us)
{
    LOCK(uplink);
    /* A call that the manager is known to be working on is probed for ever more seldom. */
    int64_t bearable_us = waited_us < SLOW_CALL_US ? SILENCE_US : waited_us / 2;
    if (clock_now_us() - uplink->heard_us > bearable_us)
        want_probe(uplink);
    return !is_cut_off(uplink);
}

static bool is_call_patient(void *context, const char *method, int64_t waited_us)
{
    Uplink *uplink = context;
    if (g_str_equal(method, "UpdateHomes"))
        return true;
    if (g_str_equal(method, "Probe"))
        return waited_us < PROBE_TIMEOUT_US || !uplink_is_cut_off(uplink);
    if (!g_str_equal(method, "WatchHomes") && !g_str_equal(method, "Attend"))
        return uplink_is_patient(uplink, waited_us);
    /* These wait when all is well. They end only if their connection has been given up. */
    LOCK(uplink);
    return clock_now_us() - waited_us >= uplink->reconnected_us;
}

Uplink *uplink_start(RpcChannel *manager)
{
    Uplink *uplink = g_new(Uplink, 1);
    *uplink = (Uplink){.manager = manager};
    rpc_channel_set_metered(manager);
    rpc_channel_set_patience(manager, is_call_patient, uplink);
    process_start_thread("uplink", run_probes, uplink);
    return uplink;
}

bool uplink_check(Uplink *uplink, GError **error)
{
    return !uplink || uplink_is_patient(uplink, 0) ||
           fail(error, EHOSTUNREACH, "this machine is cut off from the manager");
}

bool uplink_is_cut_off(Uplink *uplink)
{
    LOCK(uplink);
    return is_cut_off(uplink);
}

bool uplink_test(Uplink *uplink)
{
    LOCK(uplink);
    want_probe(uplink);
    while (uplink->wanted_us && !is_cut_off(uplink))
        g_cond_wait_until(&uplink->changed, &uplink->lock, clock_now_us() + TEST_POLL_US);
    return !is_cut_off(uplink);
}

void uplink_note_answer(Uplink *uplink)
{
    LOCK(uplink);
    uplink->heard_us = clock_now_us();
    uplink->failed = false;
    g_cond_broadcast(&uplink->changed);
}

bool uplink_recover(Uplink *uplink)
{
    LOCK(uplink);
    int64_t started_us = clock_now_us();
    uint64_t before = uplink->probes;
    if (started_us - MAX(uplink->heard_us, uplink->reconnected_us) > SILENCE_US)
        reconnect(uplink);
    want_probe(uplink);
    while (uplink->heard_us < started_us)
        g_cond_wait(&uplink->changed, &uplink->lock);
    return uplink->probes <= before + 1;
}
