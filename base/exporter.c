#include "base/exporter.h"

#include "base/address.h"
#include "base/authority.h"
#include "base/error.h"
#include "base/text.h"

#include <microhttpd.h>

enum {
    MAX_CONNECTIONS = 16,
    IDLE_SECONDS = 10
};

bool exporter_parse_address(const char *address, char **host, uint16_t *port, GError **error)
{
    const char *bare = address + (*address == ':');
    bool port_only = !bare[strspn(bare, "0123456789")];
    g_autofree char *whole = port_only ? g_strconcat(ADDRESS_LOOPBACK ":", bare, NULL) : g_strdup(address);
    *host = NULL;
    *port = 0;
    if (address_split(whole, host, port, NULL) && *port)
        return true;
    g_clear_pointer(host, g_free);
    return fail(error, EINVAL, "metrics need a port from 1 to 65535, or HOST:PORT, and not '%s'", address);
}

static unsigned write_health(const Exporter *exporter, GString *out)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *cause =
        exporter->check_health(exporter->context, &error) ? NULL : text_printable(error->message);
    g_string_append_printf(out, "%s\n", cause ? cause : "ok");
    return cause ? MHD_HTTP_SERVICE_UNAVAILABLE : MHD_HTTP_OK;
}

static unsigned write_metrics(const Exporter *exporter, GString *out)
{
    metrics_gauge(out, "healthy", "Whether /health says ok.",
                  exporter->check_health(exporter->context, NULL));
    metrics_gauge(out, "certificate_expiry_timestamp_seconds",
                  "When its certificate or the authority's ends.",
                  (double)authority_expiry_s(exporter->credentials));
    metrics_write_common(out);
    if (exporter->write_metrics)
        exporter->write_metrics(exporter->context, out);
    return MHD_HTTP_OK;
}

static enum MHD_Result on_request(void *exporter, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version G_GNUC_UNUSED,
                                  const char *data G_GNUC_UNUSED, size_t *size G_GNUC_UNUSED,
                                  void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) out = g_string_new(NULL);
    bool reads = g_str_equal(method, MHD_HTTP_METHOD_GET) || g_str_equal(method, MHD_HTTP_METHOD_HEAD);
    unsigned status = MHD_HTTP_NOT_FOUND;
    if (reads && g_str_equal(url, "/metrics"))
        status = write_metrics(exporter, out);
    else if (reads && g_str_equal(url, "/health"))
        status = write_health(exporter, out);
    else
        g_string_append(out, "there are only GET /metrics and GET /health\n");
    struct MHD_Response *response =
        MHD_create_response_from_buffer(out->len, out->str, MHD_RESPMEM_MUST_COPY);
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE,
                            "text/plain; version=0.0.4; charset=utf-8");
    enum MHD_Result result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

bool exporter_start(const char *address, Exporter exporter, GError **error)
{
    if (!address)
        return true;
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (!exporter_parse_address(address, &host, &port, error))
        return false;
    int socket = address_listen(host, &port, error);
    if (socket < 0)
        return fail_prefix(error, "metrics");
    /* The process has one, and it lasts. */
    static Exporter own;
    static struct MHD_Daemon *daemon;
    own = exporter;
    daemon = MHD_start_daemon(MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_THREAD_PER_CONNECTION, 0, NULL, NULL,
                              on_request, &own, MHD_OPTION_LISTEN_SOCKET, socket, MHD_OPTION_CONNECTION_LIMIT,
                              MAX_CONNECTIONS, MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
    return daemon || fail(error, EIO, "cannot serve metrics on %s", address);
}
