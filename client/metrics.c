#include "client/metrics.h"

#include "base/error.h"
#include "base/exporter.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"

static void write_metrics(void *context, GString *out)
{
    Unsent unsent = batcher_unsent(((Client *)context)->session->batcher);
    metrics_gauge(out, "unsent_changes", "Operations that the manager has not committed.", unsent.count);
    metrics_gauge(out, "unsent_bytes", "Their size, with the small files among them.", (double)unsent.bytes);
}

static bool check_health(void *context, GError **error)
{
    Client *client = context;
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
