#include "mdm/core/stations.h"

#include "base/locks.h"
#include "base/random.h"

#define OVERDUE_US (STATION_WATCH_US + 10 * SECOND_US)
#define BRIEF_SILENCE_US (2 * SECOND_US)
#define BRIEF_WAIT_US (4 * SECOND_US)
#define RECALL_LAPSE_US (2 * SECOND_US)
#define RECALL_SILENCE_US (8 * SECOND_US)

typedef struct {
    int64_t heard_us, heard_ns;
    bool missed; /* it has left a request unanswered since then */
    uint64_t catalog, seq;

    uint64_t flush_wanted, flush_taken;
    uint64_t flush_seq; /* the batch that completes `flush_taken` */
    int64_t asked_us;   /* for the earliest flush that it has not taken */

    /* One home is recalled at a time. */
    uint64_t recalled;
    int64_t recalled_us, repeated_us;
    bool busy;
} Station;

struct Stations {
    GMutex lock;
    GCond news, heard;
    GHashTable *by_site;
    uint64_t announcements;
    /* Flushes are numbered from here, so that an answer to an earlier manager is not taken for one to this.
     */
    uint64_t first_flush;
};

Stations *stations_new(void)
{
    Stations *stations = g_new0(Stations, 1);
    stations->by_site = g_hash_table_new(NULL, NULL);
    stations->first_flush = random_id();
    return stations;
}

static Station *find(Stations *stations, uint32_t site)
{
    assert_locked(&stations->lock);
    Station *station = g_hash_table_lookup(stations->by_site, GUINT_TO_POINTER(site));
    if (!station) {
        station = g_new0(Station, 1);
        station->flush_wanted = station->flush_taken = stations->first_flush;
        g_hash_table_insert(stations->by_site, GUINT_TO_POINTER(site), station);
    }
    return station;
}

static void announce(Stations *stations)
{
    stations->announcements++;
    g_cond_broadcast(&stations->news);
}

void stations_hear(Stations *stations, uint32_t site, const Atlas__HomeWatch *watch, uint64_t seq)
{
    LOCK(stations);
    Station *station = find(stations, site);
    station->heard_us = clock_now_us();
    station->heard_ns = clock_wall_ns();
    station->missed = false;
    if (watch && watch->station->catalog != station->catalog) {
        station->catalog = watch->station->catalog;
        station->seq = 0;
    }
    station->seq = MAX(station->seq, seq);
    g_cond_broadcast(&stations->heard);
    if (!watch)
        return;
    if (watch->flushed > station->flush_taken && watch->flushed <= station->flush_wanted) {
        station->flush_taken = watch->flushed;
        station->flush_seq = watch->last_seq;
    }
    station->busy = false;
    for (size_t i = 0; i < watch->n_busy; i++)
        station->busy |= watch->busy[i] == station->recalled;
}

uint64_t stations_ticket(Stations *stations, uint32_t site, uint64_t *flush)
{
    LOCK(stations);
    *flush = find(stations, site)->flush_wanted;
    return stations->announcements + *flush;
}

bool stations_await_news(Stations *stations, uint32_t site, uint64_t ticket, int64_t deadline_us)
{
    LOCK(stations);
    for (const Station *station = find(stations, site);
         stations->announcements + station->flush_wanted == ticket;)
        if (!g_cond_wait_until(&stations->news, &stations->lock, deadline_us))
            return false;
    return true;
}

void stations_announce(Stations *stations)
{
    LOCK(stations);
    announce(stations);
}

static bool is_silent(const Station *station)
{
    return !station->heard_us || station->missed || clock_now_us() - station->heard_us > OVERDUE_US;
}

int64_t stations_heard_ns(Stations *stations, uint32_t site, bool *silent)
{
    LOCK(stations);
    const Station *station = find(stations, site);
    *silent = is_silent(station);
    return station->heard_ns;
}

uint64_t stations_ask_flush(Stations *stations, uint32_t site)
{
    LOCK(stations);
    Station *station = find(stations, site);
    if (station->flush_taken == station->flush_wanted || station->missed)
        station->asked_us = clock_now_us();
    g_cond_broadcast(&stations->news);
    return ++station->flush_wanted;
}

FlushProgress stations_await_flush(Stations *stations, uint32_t site, uint64_t flush, FlushProgress goal,
                                   int64_t silence_us, int64_t wait_us)
{
    LOCK(stations);
    Station *station = find(stations, site);
    for (int64_t deadline_us = clock_now_us() + wait_us;;) {
        FlushProgress progress = station->flush_taken < flush        ? FLUSH_WAITING
                                 : station->seq < station->flush_seq ? FLUSH_SENDING
                                                                     : FLUSH_DONE;
        int64_t silent_us = MAX(station->heard_us, station->asked_us) + silence_us;
        if (progress > goal && clock_now_us() >= silent_us) {
            station->missed = true;
            return FLUSH_SILENT;
        }
        if (progress <= goal || clock_now_us() >= deadline_us)
            return progress;
        g_cond_wait_until(&stations->heard, &stations->lock, MIN(deadline_us, silent_us));
    }
}

bool stations_flush(Stations *stations, uint32_t site, FlushProgress goal)
{
    bool silent = false;
    stations_heard_ns(stations, site, &silent);
    return !silent && stations_await_flush(stations, site, stations_ask_flush(stations, site), goal,
                                           BRIEF_SILENCE_US, BRIEF_WAIT_US) <= goal;
}

static bool is_recalling(const Station *station)
{
    return station->recalled && clock_now_us() - station->repeated_us < RECALL_LAPSE_US;
}

RecallProgress stations_recall(Stations *stations, uint32_t site, uint64_t dir)
{
    LOCK(stations);
    Station *station = find(stations, site);
    int64_t now_us = clock_now_us();
    if (!is_recalling(station)) {
        station->recalled = dir;
        station->recalled_us = now_us;
        station->busy = false;
        announce(stations);
    }
    if (station->recalled != dir)
        return RECALL_PENDING;
    station->repeated_us = now_us;
    if (now_us - MAX(station->heard_us, station->recalled_us) > RECALL_SILENCE_US)
        return RECALL_UNANSWERED;
    return station->busy ? RECALL_BUSY : RECALL_PENDING;
}

void stations_end_recall(Stations *stations, uint32_t site)
{
    LOCK(stations);
    find(stations, site)->recalled = 0;
}

bool stations_is_recalled(Stations *stations, uint32_t site, uint64_t dir)
{
    LOCK(stations);
    const Station *station = find(stations, site);
    return is_recalling(station) && station->recalled == dir;
}
