#include "test/simulation/station.h"

#include "base/error.h"
#include "base/root.h"
#include "client/session/home.h"
#include "proto/manager.pb-c.h"
#include "station/station.h"
#include "test/simulation/disk.h"
#include "test/simulation/run.h"
#include "test/simulation/wrap.h"

#define POLL_US (200 * MILLISECOND_US)
/* Once the faults are over, a station needs no longer to find a connection dead and to send its changes. */
#define SENDING_US (90 * SECOND_US)

enum {
    /* The first makes the site known, and the second active. */
    HEARTBEATS = 2
};

static bool has_had_home;

/* A station sends everything again if the manager lacks a batch that it has acknowledged, as after a restore.
 */
WRAP(void, outbox_restate, Station *station)
{
    (void)station;
    run_fail("the manager has acknowledged a batch that was not on its disk");
}

void station_add_site(const Credentials *site)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    g_autoptr(RpcChannel) manager = session_channel(site);
    Atlas__SiteReport report = MESSAGE(
        site_report, .state = ATLAS__SITE_STATE__UP, .root = bytes_of(STATION_SITE), .boot = 1,
        .rpc_address = (char *)"127.0.0.1:1", .http_address = (char *)"127.0.0.1:2", .dials_out = true);
    g_mkdir_with_parents(STATION_SITE, 0700);
    bool joined = root_mark(
        &(Root){.path = STATION_SITE, .federation = site->federation, .site = STATION_SITE}, &error);
    for (int i = 0; joined && i < HEARTBEATS; i++)
        joined = rpc_call(manager, "Heartbeat", &report, RPC_NO_TIMEOUT, arena, &error);
    if (!joined)
        run_fail("add the site: %s", error->message);
}

static const Atlas__StationStatus *describe(Client *client, Arena *arena)
{
    const StationCalls *calls = client->session->station;
    return calls->describe(calls->station, false, arena);
}

bool station_mount(Client *client)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) error = NULL;
    if (!station_start(client, &error)) {
        if (has_had_home || !(rpc_unanswered(error) || error_is(error, EHOSTUNREACH) ||
                              strstr(error->message, "does not answer")))
            run_fail("the station does not start: %s", error->message);
        return false;
    }
    for (; !describe(client, arena)->n_homes; scheduler_sleep(POLL_US))
        if (has_had_home)
            run_fail("the station has lost its home");
    has_had_home = true;
    return true;
}

void station_await_sent(Client *client)
{
    for (int64_t deadline_us = scheduler_now_us() + SENDING_US;; scheduler_sleep(POLL_US)) {
        g_autoptr(Arena) arena = arena_new();
        const Atlas__StationStatus *status = describe(client, arena);
        if (!status->unsent && !status->n_problems)
            return;
        if (scheduler_now_us() > deadline_us)
            run_fail("with no fault under way, the station %s",
                     status->n_problems ? status->problems[0] : "does not send its changes");
    }
}

void station_cut_power(const char *cache_directory)
{
    g_autofree char *directory = g_build_filename(cache_directory, "home", NULL);
    g_autofree char *catalog = g_build_filename(directory, "catalog.db", NULL);
    disk_cut_catalog(catalog);
    disk_cut_journal(directory);
}
