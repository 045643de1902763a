#include "client/metrics.h"

#include "base/error.h"
#include "base/exporter.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/home.h"

static void write_metrics(void *context, GString *out)
{
    const Session *session = ((Client *)context)->session;
    g_autoptr(Arena) arena = arena_new();
    Unsent unsent = batcher_unsent(session->batcher);
    uint64_t in_homes =
        session->station ? session->station->describe(session->station->station, false, arena)->unsent : 0;
    metrics_gauge(out, "unsent_changes", "Operations that the manager has not committed.",
                  (double)(unsent.count + in_homes));
    metrics_gauge(out, "unsent_bytes", "Their size, with the small files among them.", (double)unsent.bytes);
}

/* Being cut off is no fault of a station's. */
static bool check_station(const StationCalls *calls, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    const Atlas__StationStatus *status = calls->describe(calls->station, false, arena);
    return !status->n_problems || fail(error, EIO, "%s", status->problems[0]);
}

static bool check_health(void *context, GError **error)
{
    Client *client = context;
    if (client->session->station)
        return check_station(client->session->station, error);
    return batcher_check(client->session->batcher, error) &&
           (cache_lease_runs(client->session->cache) ||
            fail(error, ENOTCONN, "the manager at %s does not answer",
                 client->session->credentials->manager));
}

bool client_metrics(Client *client, const char *address, GError **error)
{
    return exporter_start(
        address, (Exporter){client->session->credentials, write_metrics, check_health, client}, error);
}
