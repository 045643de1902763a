#include "dcm/http.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/metrics.h"
#include "dcm/link_meter.h"

#include <curl/curl.h>
#include <linux/tcp.h>
#include <netinet/in.h>

enum {
    MAX_IDLE_CONNECTIONS = 16, /* for each site */
    BUFFER_BYTES = 256 * 1024,
    MAX_ERROR_BYTES = 4096,
    /* A call that has stalled is asked this often whether it goes on. */
    POLL_MS = 100,
    HTTP_OK = 200
};

struct HttpClient {
    const Credentials *credentials;
    struct curl_slist *headers;
    LinkMeter *meter;
    GMutex lock;
    GHashTable *idle; /* address -> GPtrArray of Connection */
};

/* curl keeps a connection open in the multi handle that has used it. */
typedef struct {
    CURL *curl;
    CURLM *multi;
} Connection;

typedef struct {
    const HttpCall *call;
    CURL *curl;
    GError *error;
    GString *error_text;
    curl_off_t moved;
    int64_t moved_at_us;
    LinkTiming timing;    /* has no meter until a timed call has its connection */
    int64_t receiving_us; /* spent in the call's `receive` */
    LinkMeter *meter;
} Transfer;

HttpClient *http_client_new(const Credentials *credentials)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
    HttpClient *client = g_new0(HttpClient, 1);
    client->credentials = credentials;
    client->headers =
        curl_slist_append(curl_slist_append(NULL, "Content-Type: application/x-protobuf"), "Expect:");
    client->idle = g_hash_table_new(g_str_hash, g_str_equal);
    client->meter = link_meter_new();
    return client;
}

LinkMeter *http_client_meter(HttpClient *client)
{
    return client->meter;
}

static size_t on_body(char *data, size_t one G_GNUC_UNUSED, size_t size, void *context)
{
    Transfer *transfer = context;
    long status = 0;
    curl_easy_getinfo(transfer->curl, CURLINFO_RESPONSE_CODE, &status);
    metrics_add(COUNTER_RECEIVED_BYTES, size);
    if (status == HTTP_OK) {
        int64_t started_us = clock_now_us();
        bool taken = transfer->call->receive(data, size, transfer->call->context, &transfer->error);
        transfer->receiving_us += clock_now_us() - started_us;
        return taken ? size : 0;
    }
    g_string_append_len(transfer->error_text, data,
                        (gssize)MIN(size, MAX_ERROR_BYTES - transfer->error_text->len));
    return size;
}

static int on_progress(void *context, curl_off_t down_total G_GNUC_UNUSED, curl_off_t down,
                       curl_off_t up_total G_GNUC_UNUSED, curl_off_t up)
{
    Transfer *transfer = context;
    const HttpCall *call = transfer->call;
    int64_t now_us = clock_now_us();
    if (down + up != transfer->moved) {
        transfer->moved = down + up;
        transfer->moved_at_us = now_us;
        if (transfer->timing.meter)
            link_timing_advance(&transfer->timing, (uint64_t)up, (uint64_t)down);
    }
    if (now_us - transfer->moved_at_us < call->stall_us ||
        (call->keep_waiting && call->keep_waiting(call->waiting_context, now_us - transfer->moved_at_us)))
        return 0;
    if (!transfer->error)
        error_set(&transfer->error, ETIMEDOUT, "site %s at %s has not answered for %d seconds", call->site,
                  call->address, (int)((now_us - transfer->moved_at_us) / SECOND_US));
    return 1;
}

/* curl sends a request again by itself if a connection that it had kept turns out to be dead. */
static int on_sending(void *context, char *remote G_GNUC_UNUSED, char *local G_GNUC_UNUSED,
                      int remote_port G_GNUC_UNUSED, int local_port G_GNUC_UNUSED)
{
    Transfer *transfer = context;
    const HttpCall *call = transfer->call;
    if (call->attempts)
        call->attempts->sent++;
    if (call->timing != HTTP_UNTIMED)
        transfer->timing = link_timing_start(transfer->meter, call->site);
    return CURL_PREREQFUNC_OK;
}

/* Otherwise the kernel would go on delivering a request that has been given up. */
static int discard_on_close(void *unused G_GNUC_UNUSED, curl_socket_t socket, curlsocktype type G_GNUC_UNUSED)
{
    struct linger none = {.l_onoff = 1};
    return setsockopt(socket, SOL_SOCKET, SO_LINGER, &none, sizeof(none)) == 0 ? CURL_SOCKOPT_OK
                                                                               : CURL_SOCKOPT_ERROR;
}

static void set_pem(CURL *curl, CURLoption option, char *pem)
{
    curl_easy_setopt(curl, option, (&(struct curl_blob){pem, strlen(pem), CURL_BLOB_COPY}));
}

static Connection *take_connection(HttpClient *client, const char *address)
{
    g_mutex_lock(&client->lock);
    GPtrArray *idle = g_hash_table_lookup(client->idle, address);
    Connection *connection = idle && idle->len ? g_ptr_array_steal_index(idle, idle->len - 1) : NULL;
    g_mutex_unlock(&client->lock);
    if (connection)
        return connection;
    CURL *curl = curl_easy_init();
    set_pem(curl, CURLOPT_CAINFO_BLOB, client->credentials->authority_pem);
    set_pem(curl, CURLOPT_SSLCERT_BLOB, client->credentials->certificate_pem);
    set_pem(curl, CURLOPT_SSLKEY_BLOB, client->credentials->key_pem);
    /* Only the federation's authority is trusted, not the system's. */
    curl_easy_setopt(curl, CURLOPT_CAINFO, NULL);
    curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    curl_easy_setopt(curl, CURLOPT_PROXY, "");
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_3);
    curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, (long)BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, (long)BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, client->headers);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_PREREQFUNCTION, on_sending);
    curl_easy_setopt(curl, CURLOPT_SOCKOPTFUNCTION, discard_on_close);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
    connection = g_new(Connection, 1);
    *connection = (Connection){curl, curl_multi_init()};
    /* The sites behind one relay share its address. */
    curl_multi_setopt(connection->multi, CURLMOPT_MAXCONNECTS, (long)MAX_IDLE_CONNECTIONS);
    return connection;
}

static void keep_connection(HttpClient *client, const char *address, Connection *connection)
{
    curl_multi_remove_handle(connection->multi, connection->curl);
    g_mutex_lock(&client->lock);
    GPtrArray *idle = g_hash_table_lookup(client->idle, address);
    if (!idle) {
        idle = g_ptr_array_new();
        g_hash_table_insert(client->idle, g_strdup(address), idle);
    }
    if (idle->len < MAX_IDLE_CONNECTIONS)
        g_ptr_array_add(idle, g_steal_pointer(&connection));
    g_mutex_unlock(&client->lock);
    if (!connection)
        return;
    curl_easy_cleanup(connection->curl);
    curl_multi_cleanup(connection->multi);
    g_free(connection);
}

/* curl_easy_perform() would look at a stalled call only once a second. */
static CURLcode perform(const Connection *connection)
{
    CURLMcode code = curl_multi_add_handle(connection->multi, connection->curl);
    for (int running = 1; code == CURLM_OK && running;) {
        code = curl_multi_perform(connection->multi, &running);
        if (code == CURLM_OK && running)
            code = curl_multi_poll(connection->multi, NULL, 0, POLL_MS, NULL);
    }
    const CURLMsg *outcome = curl_multi_info_read(connection->multi, &(int){0});
    return outcome ? outcome->data.result : CURLE_FAILED_INIT;
}

static bool check_outcome(Transfer *transfer, CURLcode outcome, GError **error)
{
    const HttpCall *call = transfer->call;
    if (transfer->error)
        return error_move(error, &transfer->error);
    if (outcome != CURLE_OK)
        return fail(error, ENOTCONN, "cannot reach site %s at %s: %s", call->site, call->address,
                    curl_easy_strerror(outcome));
    if (call->attempts)
        call->attempts->answered++;
    long status = 0;
    curl_easy_getinfo(transfer->curl, CURLINFO_RESPONSE_CODE, &status);
    if (status == HTTP_OK)
        return true;
    struct curl_header *header = NULL;
    bool coded =
        curl_easy_header(transfer->curl, HTTP_ERRNO_HEADER, 0, CURLH_HEADER, -1, &header) == CURLHE_OK;
    return fail(error, coded ? (int)g_ascii_strtoll(header->value, NULL, 10) : EIO, "site %s: %s", call->site,
                transfer->error_text->str);
}

/* The kernel knows the connection's round trip, without the time that the agent takes to answer. */
static void note_round_trip(const Transfer *transfer)
{
    curl_socket_t socket = CURL_SOCKET_BAD;
    struct tcp_info info = {0};
    if (curl_easy_getinfo(transfer->curl, CURLINFO_ACTIVESOCKET, &socket) == CURLE_OK &&
        getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof(info)}) == 0 &&
        info.tcpi_min_rtt)
        link_meter_note_round_trip(transfer->meter, transfer->call->site,
                                   (double)info.tcpi_min_rtt / SECOND_US);
}

/* A call that spent most of its time in its receiver shows how fast that is, and not the link. */
static void finish_timing(const Transfer *transfer)
{
    note_round_trip(transfer);
    if (transfer->receiving_us < (clock_now_us() - transfer->timing.started_us) / 2)
        link_timing_finish(&transfer->timing, transfer->call->timing == HTTP_PROBE);
}

bool http_post(HttpClient *client, const HttpCall *call, GError **error)
{
    g_autoptr(GBytes) body = message_pack(call->request);
    g_autofree char *server = credentials_server_name(ROLE_SITE, call->site);
    g_autofree char *url = g_strconcat("https://", server, call->route, NULL);
    g_autofree char *redirection = g_strconcat("::", call->address, NULL);
    g_autoptr(GString) error_text = g_string_new(NULL);
    Connection *connection = take_connection(client, call->address);
    CURL *curl = connection->curl;
    Transfer transfer = {.call = call,
                         .curl = curl,
                         .error_text = error_text,
                         .moved_at_us = clock_now_us(),
                         .meter = client->meter};
    struct curl_slist *connect_to = curl_slist_append(NULL, redirection);

    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_CONNECT_TO, connect_to);
    curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)g_bytes_get_size(body));
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, g_bytes_get_data(body, NULL));
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, &transfer);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, &transfer);
    curl_easy_setopt(curl, CURLOPT_PREREQDATA, &transfer);
    bool ok = check_outcome(&transfer, perform(connection), error);
    metrics_add(COUNTER_SENT_BYTES, ok ? g_bytes_get_size(body) : 0);
    if (ok && transfer.timing.meter)
        finish_timing(&transfer);

    curl_easy_setopt(curl, CURLOPT_CONNECT_TO, NULL);
    curl_slist_free_all(connect_to);
    keep_connection(client, call->address, connection);
    return ok;
}

bool http_collect(const void *data, size_t size, void *context, GError **error)
{
    GByteArray *body = context;
    if (body->len + size > MESSAGE_MAX_BYTES)
        return fail(error, EMSGSIZE, "a reply is larger than %d bytes", MESSAGE_MAX_BYTES);
    g_byte_array_append(body, data, (guint)size);
    return true;
}

void *http_post_message(HttpClient *client, const HttpCall *call,
                        const ProtobufCMessageDescriptor *reply_type, Arena *arena, GError **error)
{
    g_autoptr(GByteArray) body = g_byte_array_new();
    HttpCall collecting = *call;
    collecting.receive = http_collect;
    collecting.context = body;
    return http_post(client, &collecting, error)
               ? message_unpack(arena, reply_type, body->data, body->len, error)
               : NULL;
}
