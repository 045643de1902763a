#include "gateway/web/web.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/metrics.h"
#include "base/parallel.h"
#include "base/text.h"
#include "gateway/console/console.h"
#include "gateway/refusals.h"
#include "gateway/web/admission.h"
#include "gateway/web/pages.h"
#include "gateway/web/webhdfs.h"

/* For a request's line and headers, and then for each piece of its body. */
#define CONNECTION_BYTES (32 * KIB)
#define WRITE_BYTES MIB

static int connections; /* atomic */

static void answer_error(Exchange *exchange, const GError *error)
{
    const Refusal *refusal = refusal_of(error);
    g_autofree char *text = text_printable(error->message);
    if (refusal->status >= MHD_HTTP_INTERNAL_SERVER_ERROR)
        g_warning("http: %s %s: %s", exchange->method, exchange->path, error->message);
    g_clear_pointer(&exchange->response, MHD_destroy_response);
    exchange_answer_json(exchange, exchange->is_webhdfs
                                       ? json_pack("{s{ssssss}}", "RemoteException", "exception",
                                                   strrchr(refusal->exception, '.') + 1, "javaClassName",
                                                   refusal->exception, "message", text)
                                       : json_pack("{ss}", "error", text));
    exchange->status = refusal->status;
    if (error_is(error, ENOKEY))
        exchange_add_header(exchange, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Basic realm=\"atlasfs\"");
    if (error_is(error, ENOSYS))
        exchange_add_header(exchange, MHD_HTTP_HEADER_ALLOW, "GET, HEAD, OPTIONS");
}

static enum MHD_Result send_answer(Exchange *exchange)
{
    if (exchange->error)
        answer_error(exchange, exchange->error);
    /* Whatever a browser makes of a stored file, it runs nothing, and not in the gateway's origin. */
    exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_SECURITY_POLICY,
                        exchange->content_policy ? exchange->content_policy : "sandbox");
    exchange_add_header(exchange, MHD_HTTP_HEADER_X_CONTENT_TYPE_OPTIONS, "nosniff");
    exchange_add_header(exchange, MHD_HTTP_HEADER_CACHE_CONTROL,
                        exchange->gateway->tokens ? "private, no-cache" : "no-cache");
    const char *origin = admission_origin(exchange);
    if (exchange->gateway->origins)
        exchange_add_header(exchange, MHD_HTTP_HEADER_VARY, MHD_HTTP_HEADER_ORIGIN);
    if (origin) {
        exchange_add_header(exchange, MHD_HTTP_HEADER_ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        exchange_add_header(exchange, MHD_HTTP_HEADER_ACCESS_CONTROL_EXPOSE_HEADERS, "*");
    }
    metrics_count_call("http", exchange->status >= MHD_HTTP_BAD_REQUEST,
                       clock_now_us() - exchange->started_us);
    return MHD_queue_response(exchange->connection, exchange->status, exchange->response);
}

/* What follows the prefix, if the URL's path is that or below it. */
static const char *below(const char *url, const char *prefix)
{
    const char *rest = g_str_has_prefix(url, prefix) ? url + strlen(prefix) : NULL;
    return rest && (!*rest || *rest == '/') ? rest : NULL;
}

/* In a path, '+' stands for itself. */
static bool read_path(Exchange *exchange, const char *url, GError **error)
{
    const char *of_webhdfs = below(url, WEBHDFS_PREFIX);
    const char *of_console = below(url, CONSOLE_PREFIX);
    exchange->is_webhdfs = of_webhdfs;
    exchange->is_console = of_console;
    if (of_webhdfs)
        url = *of_webhdfs ? of_webhdfs : "/";
    exchange->path = g_uri_unescape_string(of_console ? of_console : url, NULL);
    return exchange->path || fail(error, EINVAL, "in a URL, '%%' needs two hexadecimal digits, and not 00");
}

static bool answer_options(Exchange *exchange)
{
    exchange_answer_nothing(exchange, MHD_HTTP_NO_CONTENT);
    exchange_add_header(exchange, MHD_HTTP_HEADER_ALLOW, "GET, HEAD, OPTIONS");
    exchange_add_header(exchange, MHD_HTTP_HEADER_ACCESS_CONTROL_ALLOW_HEADERS,
                        "Authorization, Range, If-Match, If-None-Match, If-Modified-Since, If-Range");
    return true;
}

static bool has_body(const Exchange *exchange)
{
    const char *length = exchange_header(exchange, MHD_HTTP_HEADER_CONTENT_LENGTH);
    return (length && !g_str_equal(length, "0")) ||
           exchange_header(exchange, MHD_HTTP_HEADER_TRANSFER_ENCODING);
}

static void look_at(void *item)
{
    Exchange *exchange = item;
    if (exchange->is_console)
        console_answer(exchange, &exchange->error);
    else if (admission_check(exchange, &exchange->error))
        (exchange->is_webhdfs ? webhdfs_begin : pages_answer)(exchange, &exchange->error);
}

static void write_received(void *item)
{
    Exchange *exchange = item;
    Upload *upload = exchange->upload;
    upload_write(upload, exchange->received->data, exchange->received->len, upload->size, &exchange->error);
    g_byte_array_set_size(exchange->received, 0);
}

static void finish_upload(void *item)
{
    Exchange *exchange = item;
    if (exchange->received && !exchange->error)
        write_received(exchange);
    if (!exchange->error)
        webhdfs_finish(exchange, &exchange->error);
    /* Its lock must be gone before the caller can ask for it again. */
    g_clear_pointer(&exchange->upload, upload_free);
}

/* Returns false if it has been left to a worker. */
static bool begin(Exchange *exchange, const char *url)
{
    if (g_str_equal(exchange->method, MHD_HTTP_METHOD_OPTIONS))
        return answer_options(exchange);
    if (!read_path(exchange, url, &exchange->error) ||
        (!exchange->is_webhdfs && !exchange->is_console &&
         (!admission_check(exchange, &exchange->error) || pages_answer_at_once(exchange))))
        return true;
    connection_defer(exchange->connection, look_at, exchange);
    return false;
}

/* An answer before the end of a request costs the connection, and a caller that is still sending may never
 * see it. So it is given early only to one that waits to be asked for its body, or that may write nothing. */
static enum MHD_Result ask_for_body(Exchange *exchange)
{
    exchange->stage = STAGE_RECEIVING;
    bool early = !exchange->upload &&
                 (!exchange->visitor.may_write || exchange_header(exchange, MHD_HTTP_HEADER_EXPECT));
    return early ? send_answer(exchange) : MHD_YES;
}

static void receive(Exchange *exchange, const char *data, size_t *size)
{
    bool wanted = exchange->upload && !exchange->error;
    if (wanted && !exchange->received)
        exchange->received = g_byte_array_new();
    if (wanted && exchange->received->len + CONNECTION_BYTES > WRITE_BYTES) {
        connection_defer(exchange->connection, write_received, exchange);
        return;
    }
    if (wanted)
        g_byte_array_append(exchange->received, (const guint8 *)data, (guint)*size);
    *size = 0;
}

/* Called for the headers, for each piece of the body, and once more at its end. */
static enum MHD_Result on_request(void *gateway, struct MHD_Connection *connection, const char *url,
                                  const char *method, const char *version G_GNUC_UNUSED, const char *data,
                                  size_t *size, void **state)
{
    Exchange *exchange = *state;
    if (!exchange) {
        *state = exchange = g_new(Exchange, 1);
        *exchange = (Exchange){gateway, connection, .method = method, .started_us = clock_now_us()};
        exchange->stage = has_body(exchange) ? STAGE_BEGUN : STAGE_BODILESS;
        if (exchange->stage == STAGE_BODILESS || !begin(exchange, url))
            return MHD_YES;
    }
    if (exchange->stage == STAGE_BEGUN)
        return ask_for_body(exchange);
    if (exchange->stage == STAGE_BODILESS) {
        exchange->stage = STAGE_RECEIVING;
        if (!begin(exchange, url))
            return MHD_YES;
    }
    if (*size)
        receive(exchange, data, size);
    else if (exchange->upload)
        connection_defer(connection, finish_upload, exchange);
    else
        return send_answer(exchange);
    return MHD_YES;
}

static void drop_upload(void *upload)
{
    upload_free(upload);
}

static void on_completed(void *unused G_GNUC_UNUSED, struct MHD_Connection *connection G_GNUC_UNUSED,
                         void **state, enum MHD_RequestTerminationCode reason G_GNUC_UNUSED)
{
    g_autofree Exchange *exchange = g_steal_pointer(state);
    if (!exchange)
        return;
    if (exchange->upload)
        parallel_start(drop_upload, exchange->upload);
    g_clear_pointer(&exchange->response, MHD_destroy_response);
    g_clear_pointer(&exchange->received, g_byte_array_unref);
    g_clear_pointer(&exchange->arena, arena_free);
    g_clear_error(&exchange->error);
    g_free(exchange->named);
    g_free(exchange->path);
}

/* At its own limit, the library would leave callers waiting. */
static enum MHD_Result has_room(void *gateway, const struct sockaddr *address G_GNUC_UNUSED,
                                socklen_t size G_GNUC_UNUSED)
{
    return (unsigned)g_atomic_int_get(&connections) < ((const Gateway *)gateway)->max_connections ? MHD_YES
                                                                                                  : MHD_NO;
}

static void on_connection(void *unused G_GNUC_UNUSED, struct MHD_Connection *connection G_GNUC_UNUSED,
                          void **state G_GNUC_UNUSED, enum MHD_ConnectionNotificationCode event)
{
    g_atomic_int_add(&connections, event == MHD_CONNECTION_NOTIFY_STARTED ? 1 : -1);
}

/* The library's own decoding would end a name at %00. */
static size_t leave_escaped(void *unused G_GNUC_UNUSED, struct MHD_Connection *connection G_GNUC_UNUSED,
                            char *text)
{
    return strlen(text);
}

bool web_serve(const Gateway *gateway, int socket, GError **error)
{
    static struct MHD_Daemon *daemon;
    intptr_t loops = (intptr_t)parallel_processors();
    struct MHD_OptionItem options[] = {
        {MHD_OPTION_LISTEN_SOCKET, socket, NULL},
        {MHD_OPTION_THREAD_POOL_SIZE, loops > 1 ? loops : 0, NULL},
        {MHD_OPTION_CONNECTION_LIMIT, loops * (gateway->max_connections + loops), NULL},
        {MHD_OPTION_CONNECTION_TIMEOUT, gateway->idle_seconds, NULL},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, CONNECTION_BYTES, NULL},
        {gateway->key_pem ? MHD_OPTION_HTTPS_MEM_KEY : MHD_OPTION_END, 0, gateway->key_pem},
        {MHD_OPTION_HTTPS_MEM_CERT, 0, gateway->certificate_pem},
        {MHD_OPTION_HTTPS_PRIORITIES, 0, (char *)"NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"},
        {MHD_OPTION_END, 0, NULL},
    };
    /* With epoll, version 0.9.75 misses a hang-up that comes along with the last bytes. */
    unsigned flags = MHD_USE_POLL_INTERNAL_THREAD | MHD_ALLOW_SUSPEND_RESUME;
    daemon = MHD_start_daemon(flags | (gateway->key_pem ? MHD_USE_TLS : 0), 0, has_room, (void *)gateway,
                              on_request, (void *)gateway, MHD_OPTION_UNESCAPE_CALLBACK, leave_escaped, NULL,
                              MHD_OPTION_NOTIFY_COMPLETED, on_completed, NULL, MHD_OPTION_NOTIFY_CONNECTION,
                              on_connection, NULL, MHD_OPTION_ARRAY, options, MHD_OPTION_END);
    return daemon || fail(error, EINVAL, "cannot serve HTTP%s",
                          gateway->key_pem ? "S: the certificate and the key must be a pair, in PEM" : "");
}
