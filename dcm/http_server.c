#include "dcm/http.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/metrics.h"

#include <gnutls/gnutls.h>
#include <gnutls/x509.h>
#include <microhttpd.h>
#include <poll.h>
#include <sys/stat.h>

enum {
    MAX_CONNECTIONS = 2048,
    IDLE_SECONDS = 300,
    CONNECTION_BYTES = 256 * 1024
};

struct HttpServer {
    struct MHD_Daemon *daemon;
    const HttpRoute *routes;
    PeerGuard guard;
    void *context;
};

typedef struct {
    const HttpRoute *route;
    GByteArray *body;
} Request;

typedef struct {
    HttpProducer produce;
    void *state;
    GDestroyNotify free;
} Production;

static gnutls_session_t session_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION)->tls_session;
}

static void on_connection(void *unused G_GNUC_UNUSED, struct MHD_Connection *connection, void **peer,
                          enum MHD_ConnectionNotificationCode event)
{
    if (event == MHD_CONNECTION_NOTIFY_CLOSED) {
        g_clear_pointer(peer, g_free);
        return;
    }
    /* Without these the handshake would accept any certificate, or none. */
    gnutls_certificate_server_set_request(session_of(connection), GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert(session_of(connection), NULL, 0);
    *peer = g_new0(Peer, 1);
}

static Peer read_peer(gnutls_session_t session)
{
    char name[128] = "";
    size_t size = sizeof(name);
    unsigned count = 0;
    const gnutls_datum_t *chain = gnutls_certificate_get_peers(session, &count);
    gnutls_x509_crt_t certificate = NULL;
    bool read =
        chain && count && gnutls_session_get_verify_cert_status(session) == 0 &&
        gnutls_x509_crt_init(&certificate) == 0 &&
        gnutls_x509_crt_import(certificate, chain, GNUTLS_X509_FMT_DER) == 0 &&
        gnutls_x509_crt_get_dn_by_oid(certificate, GNUTLS_OID_X520_COMMON_NAME, 0, 0, name, &size) == 0;
    gnutls_x509_crt_deinit(certificate);
    return peer_parse(read ? name : "");
}

static Peer *peer_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

static bool admit(const HttpServer *server, struct MHD_Connection *connection, const char *url,
                  const char *method, Request *request, GError **error)
{
    Peer *peer = peer_of(connection);
    if (peer->role == ROLE_NONE)
        *peer = read_peer(session_of(connection));
    request->route = server->routes;
    while (request->route->route && !g_str_equal(request->route->route, url))
        request->route++;
    if (!request->route->route || !g_str_equal(method, MHD_HTTP_METHOD_POST))
        return fail(error, ENOSYS, "%s %s is unknown to atlasfs " ATLAS_VERSION, method, url);
    if (!peer_check(peer, request->route->roles, url, error) ||
        !server->guard(server->context, peer, url, error))
        return false;
    const char *length =
        MHD_lookup_connection_value(connection, MHD_HEADER_KIND, MHD_HTTP_HEADER_CONTENT_LENGTH);
    guint64 size = 0;
    if (!length || !g_ascii_string_to_unsigned(length, 10, 0, HTTP_MAX_REQUEST_BYTES, &size, NULL))
        return fail(error, EMSGSIZE, "a request needs a length of at most %d bytes", HTTP_MAX_REQUEST_BYTES);
    request->body = g_byte_array_sized_new((guint)size);
    return true;
}

static enum MHD_Result respond(struct MHD_Connection *connection, unsigned status,
                               struct MHD_Response *response)
{
    enum MHD_Result result = MHD_queue_response(connection, status, response);
    MHD_destroy_response(response);
    return result;
}

static unsigned status_for(int code)
{
    switch (code) {
    case ENOENT:
    case ENOSYS:
        return MHD_HTTP_NOT_FOUND;
    case EACCES:
    case EPERM:
    case EKEYREVOKED:
        return MHD_HTTP_FORBIDDEN;
    case EINVAL:
    case EBADMSG:
    case EMSGSIZE:
        return MHD_HTTP_BAD_REQUEST;
    default:
        return MHD_HTTP_INTERNAL_SERVER_ERROR;
    }
}

static enum MHD_Result respond_error(struct MHD_Connection *connection, const GError *error)
{
    struct MHD_Response *response =
        MHD_create_response_from_buffer(strlen(error->message), error->message, MHD_RESPMEM_MUST_COPY);
    g_autofree char *code = g_strdup_printf("%d", error_code(error));
    MHD_add_response_header(response, HTTP_ERRNO_HEADER, code);
    MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, "text/plain");
    return respond(connection, status_for(error_code(error)), response);
}

static ssize_t produce(void *context, uint64_t position G_GNUC_UNUSED, char *buffer, size_t size)
{
    Production *production = context;
    ssize_t count = production->produce(production->state, buffer, size);
    if (count < 0)
        return MHD_CONTENT_READER_END_WITH_ERROR;
    metrics_add(COUNTER_SENT_BYTES, (uint64_t)count);
    return count ? count : MHD_CONTENT_READER_END_OF_STREAM;
}

static void end_production(void *context)
{
    Production *production = context;
    production->free(production->state);
    g_free(production);
}

static struct MHD_Response *make_response(const HttpExchange *exchange)
{
    g_assert(exchange->produce || exchange->bytes || exchange->message);
    if (exchange->produce) {
        Production *production = g_new(Production, 1);
        *production = (Production){exchange->produce, exchange->produce_state, exchange->produce_free};
        return MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, CONNECTION_BYTES, produce, production,
                                                 end_production);
    }
    size_t size = 0;
    void *data =
        g_bytes_unref_to_data(exchange->bytes ? exchange->bytes : message_pack(exchange->message), &size);
    metrics_add(COUNTER_SENT_BYTES, size);
    return MHD_create_response_from_buffer_with_free_callback(size, data, g_free);
}

bool http_caller_has_gone(const HttpExchange *exchange)
{
    return poll(&(struct pollfd){.fd = exchange->socket, .events = POLLRDHUP}, 1, 0) > 0;
}

static enum MHD_Result serve(const HttpServer *server, struct MHD_Connection *connection,
                             const Request *request)
{
    g_autoptr(GError) error = NULL;
    int64_t started_us = clock_now_us();
    metrics_add(COUNTER_RECEIVED_BYTES, request->body->len);
    HttpExchange exchange = {
        .context = server->context,
        .peer = *peer_of(connection),
        .socket = MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd};
    /* An agent that was paused finds requests that are no longer wanted. */
    if (http_caller_has_gone(&exchange))
        return MHD_NO;
    exchange.arena = arena_new();
    exchange.request = message_unpack(exchange.arena, request->route->request_type, request->body->data,
                                      request->body->len, &error);
    enum MHD_Result result = exchange.request && request->route->handle(&exchange, &error)
                                 ? respond(connection, MHD_HTTP_OK, make_response(&exchange))
                                 : respond_error(connection, error);
    g_clear_pointer(&exchange.arena, arena_free);
    metrics_count_call(request->route->route, error, clock_now_us() - started_us);
    return result;
}

/* Called for the headers, for each piece of the body, and once more at its end. */
static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version G_GNUC_UNUSED, const char *data,
                                  size_t *size, void **state)
{
    Request *request = *state;
    if (!request) {
        g_autoptr(GError) error = NULL;
        *state = request = g_new0(Request, 1);
        return admit(context, connection, url, method, request, &error) ? MHD_YES
                                                                        : respond_error(connection, error);
    }
    if (!request->body || request->body->len + *size > HTTP_MAX_REQUEST_BYTES)
        return MHD_NO;
    if (!*size)
        return serve(context, connection, request);
    g_byte_array_append(request->body, (const guint8 *)data, (guint)*size);
    *size = 0;
    return MHD_YES;
}

static void on_completed(void *unused G_GNUC_UNUSED, struct MHD_Connection *connection G_GNUC_UNUSED,
                         void **state, enum MHD_RequestTerminationCode reason G_GNUC_UNUSED)
{
    g_autofree Request *request = g_steal_pointer(state);
    if (request && request->body)
        g_byte_array_unref(request->body);
}

HttpServer *http_serve(const Credentials *credentials, const HttpRoute *routes, PeerGuard guard,
                       void *context, GError **error)
{
    HttpServer *server = g_new(HttpServer, 1);
    *server = (HttpServer){.routes = routes, .guard = guard, .context = context};
    struct MHD_OptionItem options[] = {
        {MHD_OPTION_HTTPS_MEM_KEY, 0, credentials->key_pem},
        {MHD_OPTION_HTTPS_MEM_CERT, 0, credentials->certificate_pem},
        {MHD_OPTION_HTTPS_MEM_TRUST, 0, credentials->authority_pem},
        {MHD_OPTION_HTTPS_PRIORITIES, 0, (char *)"NORMAL:-VERS-ALL:+VERS-TLS1.3"},
        {MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS, NULL},
        {MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, NULL},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BYTES, NULL},
        {MHD_OPTION_END, 0, NULL},
    };
    server->daemon = MHD_start_daemon(
        MHD_USE_TLS | MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_THREAD_PER_CONNECTION |
            MHD_USE_NO_LISTEN_SOCKET | MHD_USE_ITC,
        0, NULL, NULL, on_request, server, MHD_OPTION_NOTIFY_CONNECTION, on_connection, NULL,
        MHD_OPTION_NOTIFY_COMPLETED, on_completed, NULL, MHD_OPTION_ARRAY, options, MHD_OPTION_END);
    if (server->daemon)
        return server;
    g_free(server);
    error_set(error, EIO, "cannot serve HTTPS with these credentials");
    return NULL;
}

bool http_server_take(HttpServer *server, int socket, GError **error)
{
    g_auto(Fd) fd = socket;
    struct sockaddr_storage address;
    socklen_t size = sizeof(address);
    return (getpeername(fd, (struct sockaddr *)&address, &size) == 0 &&
            MHD_add_connection(server->daemon, g_steal_fd(&fd), (struct sockaddr *)&address, size) ==
                MHD_YES) ||
           fail_errno(error, "serve a connection");
}
