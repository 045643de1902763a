#include "gateway/web/exchange.h"

#include "base/address.h"
#include "base/error.h"
#include "base/parallel.h"
#include "base/text.h"
#include "gateway/networks.h"

#include <inttypes.h>

typedef struct {
    struct MHD_Connection *connection;
    void (*run)(void *item);
    void *item;
} Deferred;

static void run_deferred(void *item)
{
    g_autofree Deferred *deferred = item;
    deferred->run(deferred->item);
    MHD_resume_connection(deferred->connection);
}

void connection_defer(struct MHD_Connection *connection, void (*run)(void *item), void *item)
{
    MHD_suspend_connection(connection);
    parallel_start(run_deferred, g_memdup2(&(Deferred){connection, run, item}, sizeof(Deferred)));
}

bool exchange_only_reads(const Exchange *exchange)
{
    return g_str_equal(exchange->method, MHD_HTTP_METHOD_GET) ||
           g_str_equal(exchange->method, MHD_HTTP_METHOD_HEAD);
}

const char *exchange_header(const Exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND, name);
}

const char *exchange_parameter(Exchange *exchange, const char *name, const char *fallback)
{
    const char *raw = MHD_lookup_connection_value(exchange->connection, MHD_GET_ARGUMENT_KIND, name);
    if (!raw || !strchr(raw, '%'))
        return raw ? raw : fallback;
    char *decoded = g_uri_unescape_string(raw, NULL);
    if (!exchange->arena)
        exchange->arena = arena_new();
    return decoded ? arena_take(exchange->arena, decoded) : "%";
}

bool exchange_number(Exchange *exchange, const char *name, unsigned base, int64_t least, int64_t most,
                     int64_t *value, GError **error)
{
    const char *text = exchange_parameter(exchange, name, NULL);
    return !text || g_ascii_string_to_signed(text, base, least, most, value, NULL) ||
           fail(error, EINVAL,
                base == 8 ? "%s=%s: expected an octal number from %" PRIo64 " to %" PRIo64
                          : "%s=%s: expected a whole number from %" PRId64 " to %" PRId64,
                name, text, least, most);
}

bool exchange_flag(Exchange *exchange, const char *name, bool *value, GError **error)
{
    const char *text = exchange_parameter(exchange, name, *value ? "true" : "false");
    *value = g_ascii_strcasecmp(text, "true") == 0;
    return *value || g_ascii_strcasecmp(text, "false") == 0 ||
           fail(error, EINVAL, "%s=%s: expected true or false", name, text);
}

char *url_escape(const char *path)
{
    return g_uri_escape_string(path, "/", FALSE);
}

char *exchange_url(const Exchange *exchange, const char *path)
{
    const char *host = exchange_header(exchange, MHD_HTTP_HEADER_HOST);
    g_autofree char *escaped = url_escape(path);
    g_autofree char *own = NULL;
    if (!host) {
        Endpoint self = endpoint_near(
            MHD_get_connection_info(exchange->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd);
        host = own = address_join(self.text, self.port);
    }
    return g_strconcat(exchange->gateway->key_pem ? "https://" : "http://", host, escaped, NULL);
}

json_t *json_text(const char *text)
{
    json_t *string = json_string(text);
    g_autofree char *printable = string ? NULL : text_printable(text);
    return string ? string : json_string(printable);
}

bool exchange_answer(Exchange *exchange, unsigned status, Response *response)
{
    exchange->status = status;
    exchange->response = response;
    return true;
}

bool exchange_answer_nothing(Exchange *exchange, unsigned status)
{
    return exchange_answer(exchange, status,
                           MHD_create_response_from_buffer(0, NULL, MHD_RESPMEM_PERSISTENT));
}

bool exchange_answer_json(Exchange *exchange, json_t *value)
{
    g_autofree char *text = json_dumps(value, JSON_COMPACT | JSON_REAL_PRECISION(12));
    json_decref(value);
    char *line = g_strconcat(text, "\n", NULL);
    exchange_answer(exchange, MHD_HTTP_OK,
                    MHD_create_response_from_buffer_with_free_callback(strlen(line), line, g_free));
    exchange_add_header(exchange, MHD_HTTP_HEADER_CONTENT_TYPE, "application/json");
    return true;
}

void exchange_add_header(const Exchange *exchange, const char *name, const char *value)
{
    MHD_add_response_header(exchange->response, name, value);
}
