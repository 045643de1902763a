#include "dcm/link_meter.h"

#include "base/locks.h"

#include <math.h>

enum {
    KEPT_SAMPLES = 5
};

/* The last few, of which the oldest is overwritten. */
typedef struct {
    double values[KEPT_SAMPLES];
    uint64_t taken;
} Samples;

typedef struct MeteredLink {
    uint64_t crossed[LINK_DIRECTIONS];
    Samples rates[LINK_DIRECTIONS];
    Samples round_trips;
    bool probed;
    int64_t timed_us; /* of the last sample of a rate, or 0 */
} MeteredLink;

struct LinkMeter {
    GMutex lock;
    GHashTable *links; /* a site's name -> MeteredLink; none is ever removed */
};

static void add_sample(Samples *samples, double value)
{
    samples->values[samples->taken++ % KEPT_SAMPLES] = value;
}

/* The value that has `rank` of them before it in order, or 0 if there are none. */
static double sample_at(const Samples *samples, size_t rank)
{
    size_t count = MIN(samples->taken, KEPT_SAMPLES);
    double found = 0;
    for (size_t i = 0; i < count; i++) {
        size_t smaller = 0;
        for (size_t other = 0; other < count; other++)
            smaller += samples->values[other] < samples->values[i];
        if (smaller <= rank)
            found = fmax(found, samples->values[i]);
    }
    return found;
}

static double median(const Samples *samples)
{
    return sample_at(samples, MIN(samples->taken, KEPT_SAMPLES) / 2);
}

LinkMeter *link_meter_new(void)
{
    LinkMeter *meter = g_new0(LinkMeter, 1);
    meter->links = g_hash_table_new(g_str_hash, g_str_equal);
    return meter;
}

static MeteredLink *link_to(LinkMeter *meter, const char *site)
{
    assert_locked(&meter->lock);
    MeteredLink *link = g_hash_table_lookup(meter->links, site);
    if (!link) {
        link = g_new0(MeteredLink, 1);
        g_hash_table_insert(meter->links, g_strdup(site), link);
    }
    return link;
}

LinkTiming link_timing_start(LinkMeter *meter, const char *site)
{
    LOCK(meter);
    LinkTiming timing = {.meter = meter, .link = link_to(meter, site), .started_us = clock_now_us()};
    memcpy(timing.crossed_before, timing.link->crossed, sizeof(timing.crossed_before));
    return timing;
}

void link_timing_advance(LinkTiming *timing, uint64_t sent, uint64_t received)
{
    const uint64_t moved[LINK_DIRECTIONS] = {[LINK_SEND] = sent, [LINK_RECEIVE] = received};
    LOCK(timing->meter);
    for (size_t way = 0; way < LINK_DIRECTIONS; way++) {
        if (moved[way] <= timing->own[way])
            continue;
        timing->link->crossed[way] += moved[way] - timing->own[way];
        timing->own[way] = moved[way];
    }
}

static bool has_expired(const MeteredLink *link)
{
    return !link->timed_us || clock_now_us() - link->timed_us > LINK_LIFETIME_US;
}

void link_timing_finish(const LinkTiming *timing, bool probe)
{
    LinkDirection way = timing->own[LINK_SEND] > timing->own[LINK_RECEIVE] ? LINK_SEND : LINK_RECEIVE;
    if (timing->own[way] < LINK_SAMPLE_BYTES)
        return;
    LOCK(timing->meter);
    MeteredLink *link = timing->link;
    if (probe || link->probed || has_expired(link))
        memset(link->rates, 0, sizeof(link->rates));
    link->probed = probe;
    link->timed_us = clock_now_us();
    double elapsed = (double)MAX(link->timed_us - timing->started_us, 1) / SECOND_US;
    double seconds = fmax(elapsed - sample_at(&link->round_trips, 0), elapsed / 4);
    add_sample(&link->rates[way], (double)(link->crossed[way] - timing->crossed_before[way]) / seconds);
}

void link_meter_note_round_trip(LinkMeter *meter, const char *site, double seconds)
{
    LOCK(meter);
    add_sample(&link_to(meter, site)->round_trips, seconds);
}

static Atlas__SiteLink describe(const MeteredLink *link, const char *site)
{
    Atlas__SiteLink wire = MESSAGE(site_link, .site = (char *)site);
    /* Queues only ever add to a round trip. */
    wire.round_trip_seconds = link ? sample_at(&link->round_trips, 0) : 0;
    if (!link || has_expired(link))
        return wire;
    wire.send_rate = median(&link->rates[LINK_SEND]);
    wire.receive_rate = median(&link->rates[LINK_RECEIVE]);
    wire.probed = link->probed;
    wire.age_s = (uint32_t)((clock_now_us() - link->timed_us) / SECOND_US);
    return wire;
}

Atlas__SiteLink link_meter_get(LinkMeter *meter, const char *site)
{
    LOCK(meter);
    return describe(g_hash_table_lookup(meter->links, site), site);
}

Atlas__SiteLink **link_meter_list(LinkMeter *meter, int64_t since_us, size_t *count, Arena *arena)
{
    LOCK(meter);
    Atlas__SiteLink **list = NULL;
    *count = 0;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, meter->links);
    for (void *site = NULL, *value = NULL; g_hash_table_iter_next(&iterator, &site, &value);) {
        const MeteredLink *link = value;
        if (has_expired(link) || link->timed_us < since_us)
            continue;
        Atlas__SiteLink wire = describe(link, site);
        ARENA_APPEND(arena, list, *count, arena_copy(arena, &wire, sizeof(wire)));
    }
    return list;
}

double link_figure(double value)
{
    return isfinite(value) && value > 0 ? value : 0;
}

Link link_from_wire(const Atlas__SiteLink *link, LinkDirection direction)
{
    if (!link)
        return (Link){.origin = LINK_GUESSED};
    if (link->local)
        return LINK_NONE_TO_CROSS;
    double wanted = link_figure(direction == LINK_SEND ? link->send_rate : link->receive_rate);
    double rate = wanted > 0 ? wanted : fmax(link_figure(link->send_rate), link_figure(link->receive_rate));
    LinkOrigin origin = link->probed ? LINK_PROBED : LINK_TRANSFERS;
    return (Link){.origin = rate > 0 ? origin : LINK_GUESSED,
                  .rate = rate,
                  .round_trip_seconds = link_figure(link->round_trip_seconds)};
}

Link link_of_site(const Atlas__SiteStatus *site)
{
    Link link = {.origin = LINK_GUESSED, .rate = site->resources->link_bandwidth};
    for (size_t i = 0; i < site->n_overridden; i++)
        if (g_str_equal(site->overridden[i], "link_bandwidth"))
            link.origin = LINK_SET;
    return link;
}
