/* Two threads each hold one line to the relay: the one that carries tickets, and the standby. Both are opened
 * for one `round`, and give up within a second when that is over. A round ends when the manager names another
 * relay, or when there is reason to think that the lines are blocked.
 *
 * The site counts as attached from its line's first ticket until an attempt to open a line fails. Replacing a
 * line therefore changes nothing that the manager sees. */
#include "site/reach/dialer.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/process.h"
#include "proto/resources.h"
#include "site/reach/tunnel.h"

#define CONNECT_TIMEOUT_US (10 * SECOND_US)
#define MIN_RETRY_US (200 * MILLISECOND_US)
/* A line that has lasted this long was no failed attempt. */
#define SETTLED_US (2 * SECOND_US)
/* Longer than a relay leaves a line quiet. */
#define DEAD_LINE_US (300 * SECOND_US)

enum {
    MAX_PICK_UPS = 128, /* being dialled */
    /* NATs forget a connection that is idle for four minutes or more. */
    KEEPALIVE_IDLE_S = 200,
    KEEPALIVE_INTERVAL_S = 10,
    KEEPALIVE_COUNT = 6
};

struct Dialer {
    HttpClient *http;
    Monitor *monitor;
    Listener *listener;
    int pick_ups; /* atomic */

    GMutex lock;
    GCond changed;
    const char *relay, *address; /* interned; empty while there is none */
    uint64_t round;
    bool attached;
    char *problem; /* why the last attempt at this relay failed, or NULL */
};

/* One attempt to hold a line. */
typedef struct {
    Dialer *dialer;
    bool standby;
    const char *relay, *address;
    uint64_t round;
    int64_t started_us, heard_us; /* `heard_us` is 0 until its first ticket */
    Ticket ticket;
    size_t ticket_bytes; /* of the next that have arrived */
} Line;

typedef struct {
    Dialer *dialer;
    const char *address;
    Ticket ticket;
} PickUp;

Dialer *dialer_new(const Credentials *credentials, Monitor *monitor)
{
    /* A client of its own never hands a line a connection that other calls have left idle. */
    const char *none = g_intern_static_string("");
    return g_memdup2(
        &(Dialer){.http = http_client_new(credentials), .monitor = monitor, .relay = none, .address = none},
        sizeof(Dialer));
}

static void end_round(Dialer *dialer)
{
    assert_locked(&dialer->lock);
    dialer->round++;
    g_cond_broadcast(&dialer->changed);
}

void dialer_renew(Dialer *dialer)
{
    LOCK(dialer);
    end_round(dialer);
}

void dialer_take_orders(Dialer *dialer, const Atlas__SiteOrders *orders)
{
    const char *relay = g_intern_string(orders->relay);
    const char *address = g_intern_string(orders->relay_address);
    LOCK(dialer);
    if (relay == dialer->relay && address == dialer->address)
        return;
    if (dialer->attached)
        monitor_beat_within(dialer->monitor, 0);
    dialer->relay = relay;
    dialer->address = address;
    dialer->attached = false;
    g_clear_pointer(&dialer->problem, g_free);
    end_round(dialer);
}

void dialer_report(Dialer *dialer, Atlas__SiteReport *report, Arena *arena)
{
    LOCK(dialer);
    report->dials_out = true;
    report->relay = (char *)dialer->relay;
    report->attached = dialer->attached;
    report->relay_problem = arena_text(arena, dialer->problem ? dialer->problem : "");
    if (dialer->attached)
        report->rpc_address = report->http_address = (char *)dialer->address;
}

static void pick_up(void *item)
{
    g_autofree PickUp *call = item;
    uint8_t greeting[PICK_UP_BYTES] = PICK_UP_MAGIC;
    memcpy(greeting + PICK_UP_MAGIC_BYTES, call->ticket.bytes, TICKET_BYTES);
    g_autoptr(GError) error = NULL;
    g_auto(Fd) fd = address_connect(call->address, CONNECT_TIMEOUT_US, &error);
    if (fd >= 0 && tunnel_keep_alive(fd, KEEPALIVE_IDLE_S, KEEPALIVE_INTERVAL_S, KEEPALIVE_COUNT, &error) &&
        io_write(fd, greeting, sizeof(greeting), &error))
        listener_take(call->dialer->listener, g_steal_fd(&fd));
    else
        g_warning("pick up a call at the relay: %s", error->message);
    g_atomic_int_add(&call->dialer->pick_ups, -1);
}

/* Records how an attempt to open the line that carries tickets has turned out. */
static void note_attempt(const Line *line, const GError *error)
{
    Dialer *dialer = line->dialer;
    LOCK(dialer);
    if (line->standby || line->round != dialer->round)
        return;
    bool is_news = error ? !dialer->problem : !dialer->attached;
    dialer->attached = !error;
    g_free(dialer->problem);
    dialer->problem = error ? g_utf8_make_valid(error->message, -1) : NULL;
    if (!is_news)
        return;
    if (error)
        g_warning("attach to the relay: %s; it is tried again", error->message);
    else
        g_message("attached to the relay %s at %s", line->relay, line->address);
    g_cond_broadcast(&dialer->changed);
    monitor_beat_within(dialer->monitor, 0);
}

static void take_ticket(Line *line)
{
    Dialer *dialer = line->dialer;
    if (!line->heard_us)
        note_attempt(line, NULL);
    line->heard_us = clock_now_us();
    if (memcmp(&line->ticket, &(Ticket){{0}}, sizeof(Ticket)) == 0)
        return;
    /* The relay hangs up on a caller whose call is not picked up. */
    if (g_atomic_int_add(&dialer->pick_ups, 1) < MAX_PICK_UPS)
        parallel_start(pick_up, g_memdup2(&(PickUp){dialer, line->address, line->ticket}, sizeof(PickUp)));
    else
        g_atomic_int_add(&dialer->pick_ups, -1);
}

static bool take_tickets(const void *data, size_t size, void *context, GError **error G_GNUC_UNUSED)
{
    Line *line = context;
    for (size_t i = 0; i < size; i++) {
        line->ticket.bytes[line->ticket_bytes] = ((const uint8_t *)data)[i];
        line->ticket_bytes = (line->ticket_bytes + 1) % TICKET_BYTES;
        if (!line->ticket_bytes)
            take_ticket(line);
    }
    return true;
}

static bool is_wanted(void *context, int64_t stalled_us G_GNUC_UNUSED)
{
    const Line *line = context;
    LOCK(line->dialer);
    return line->round == line->dialer->round &&
           (line->heard_us ? clock_now_us() - line->heard_us < DEAD_LINE_US
                           : clock_now_us() - line->started_us < CONNECT_TIMEOUT_US);
}

/* Returns when the line has ended. */
static void hold(Line *line)
{
    Atlas__AttachRequest request = MESSAGE(attach_request, .standby = line->standby);
    HttpCall call = {line->relay,
                     line->address,
                     ROUTE_ATTACH,
                     &request,
                     take_tickets,
                     line,
                     .keep_waiting = is_wanted,
                     .waiting_context = line};
    g_autoptr(GError) error = NULL;
    /* A relay ends a line in good order only to have both replaced. */
    if (http_post(line->dialer->http, &call, &error)) {
        dialer_renew(line->dialer);
        return;
    }
    if (error_is(error, ETIMEDOUT)) {
        g_clear_error(&error);
        error_set(&error, ETIMEDOUT, "site %s at %s does not answer", line->relay, line->address);
    }
    if (!line->heard_us)
        note_attempt(line, error);
}

/* Waits until `due_us` or the end of `round`, and then until there is a relay to attach to. */
static Line await_turn(Dialer *dialer, bool standby, uint64_t round, int64_t due_us)
{
    LOCK(dialer);
    while (dialer->round == round && g_cond_wait_until(&dialer->changed, &dialer->lock, due_us))
        continue;
    while (!*dialer->relay || (standby && !dialer->attached))
        g_cond_wait(&dialer->changed, &dialer->lock);
    return (Line){dialer,          standby,       dialer->relay,
                  dialer->address, dialer->round, .started_us = clock_now_us()};
}

/* The pauses between failed attempts grow, since each costs bytes on a metered link. */
G_GNUC_NORETURN static void keep_line(Dialer *dialer, bool standby)
{
    Line line = {0};
    for (int64_t pause_us = 0;;) {
        uint64_t round = line.round;
        line = await_turn(dialer, standby, round, clock_now_us() + pause_us);
        hold(&line);
        if (line.round != round || (line.heard_us && clock_now_us() - line.started_us > SETTLED_US))
            pause_us = 0;
        pause_us = CLAMP(pause_us * 3 / 2, MIN_RETRY_US, METERED_HEARTBEAT_US);
    }
}

static void *run_line(void *dialer)
{
    keep_line(dialer, false);
}

static void *run_standby(void *dialer)
{
    keep_line(dialer, true);
}

void dialer_start(Dialer *dialer, Listener *listener)
{
    dialer->listener = listener;
    process_start_thread("line", run_line, dialer);
    process_start_thread("standby", run_standby, dialer);
}
