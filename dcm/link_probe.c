#include "dcm/link_probe.h"

#include "base/parallel.h"
#include "dcm/link_meter.h"

#include <math.h>
#include <stdlib.h>

#define STALL_US (3 * SECOND_US)
/* No further rate is probed after this long. */
#define ROUND_US (3 * SECOND_US)

enum {
    MAX_RATES = 4
};

typedef struct {
    HttpClient *http;
    ProbeTarget target;
    double round_trip_seconds; /* INFINITY if it did not answer */
} Probe;

static bool send_padding(const Probe *probe, size_t size)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__LinkProbe request = MESSAGE(link_probe, .padding = {size, arena_alloc(arena, size + 1)});
    HttpCall call = {.site = probe->target.site,
                     .address = probe->target.address,
                     .route = ROUTE_PROBE,
                     .request = &request,
                     .stall_us = STALL_US,
                     .timing = HTTP_PROBE};
    return http_post_message(probe->http, &call, &atlas__empty__descriptor, arena, NULL);
}

static void find_round_trip(void *item)
{
    Probe *probe = item;
    probe->round_trip_seconds =
        send_padding(probe, 0)
            ? link_meter_get(http_client_meter(probe->http), probe->target.site).round_trip_seconds
            : INFINITY;
}

static int compare_round_trips(const void *a, const void *b)
{
    double first = ((const Probe *)a)->round_trip_seconds;
    double second = ((const Probe *)b)->round_trip_seconds;
    return (first > second) - (first < second);
}

void link_probe(HttpClient *http, const ProbeTarget *targets, size_t count)
{
    if (!count)
        return;
    g_autofree Probe *probes = g_new(Probe, count);
    for (size_t i = 0; i < count; i++)
        probes[i] = (Probe){.http = http, .target = targets[i]};
    parallel_each(find_round_trip, probes, count, sizeof(Probe), count);
    qsort(probes, count, sizeof(Probe), compare_round_trips);
    /* One at a time, since they may share this machine's link. */
    int64_t deadline_us = clock_now_us() + ROUND_US;
    for (size_t i = 0; i < MIN(count, MAX_RATES) && clock_now_us() < deadline_us; i++)
        if (isfinite(probes[i].round_trip_seconds))
            send_padding(&probes[i], LINK_SAMPLE_BYTES);
}

bool route_probe(HttpExchange *exchange, GError **error G_GNUC_UNUSED)
{
    exchange->message = MESSAGE_NEW(exchange->arena, empty);
    return true;
}
