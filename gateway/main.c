/* atlas-gateway: the namespace as HDFS, WebHDFS and HTTP, and a web console.
 *
 * It is a client with leases, as a mount is. But no change is acknowledged while it is only in the journal,
 * so the cache directory is a temporary one, and a gateway that crashes has nothing to replay. */
#include "base/address.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/io.h"
#include "base/process.h"
#include "base/text.h"
#include "client/metrics.h"
#include "gateway/console/console.h"
#include "gateway/hdfs/hdfs.h"
#include "gateway/networks.h"
#include "gateway/tokens.h"
#include "gateway/web/web.h"

#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>

#define DEBIAN_LEAFLET "/usr/share/javascript/leaflet"
#define MIN_BLOCK_BYTES (64 * KIB)
#define MAX_BLOCK_BYTES GIB

enum {
    HTTP_PORT = 9870,
    HDFS_PORT = 8020,
    MAX_CONNECTIONS = 16384,
    MAX_IDLE_SECONDS = 86400,
    MAX_CACHED_FILES = 100000000,
    /* So that a connection's buffers are not mapped and faulted in afresh each time. */
    MMAP_THRESHOLD_BYTES = 8 << 20
};

static const char summary[] = "Serves a federation as HDFS, WebHDFS and plain HTTP, until it is stopped. "
                              "With neither --http nor --hdfs it\n"
                              "serves both, on 127.0.0.1:9870 and 127.0.0.1:8020. Port 0 is any free one.\n\n"
                              "  atlas-gateway -f fed --writable\n"
                              "  curl 'http://127.0.0.1:9870/quakes/+time=2020-02.csv'\n"
                              "  hdfs dfs -ls hdfs://127.0.0.1:8020/";

/* A listening socket, or -1, and its address for people. */
typedef struct {
    int socket;
    char *address;
} Listener;

static Gateway gateway;
static ClientOptions client_options;
static Listener http, hdfs;
static char *cache_directory;

static struct {
    char *federation, *http, *hdfs, *guest, *tokens, *certificate, *key, *cache, *block_size, *metrics,
        *leaflet;
    GStrv origins, networks, peers, sites;
    gboolean writable, is_public, agent_only;
    int connections, idle_seconds, cached_files;
} given = {.connections = 1024, .idle_seconds = 300, .cached_files = 1000000};

#define TEXT G_OPTION_ARG_FILENAME
#define TEXTS G_OPTION_ARG_FILENAME_ARRAY

static const GOptionEntry entries[] = {
    {"federation", 'f', 0, TEXT, &given.federation,
     "A directory made by 'atlasctl up', or a credentials file ($ATLAS_FEDERATION)", "FEDERATION"},
    {"http", 0, 0, TEXT, &given.http, "Serve HTTP, WebHDFS and the console here", "ADDR:PORT"},
    {"hdfs", 0, 0, TEXT, &given.hdfs, "Serve Hadoop's own protocols here", "ADDR:PORT"},
    {"writable", 0, 0, G_OPTION_ARG_NONE, &given.writable, "Let callers change what their rights allow",
     NULL},
    {"guest", 0, 0, TEXT, &given.guest, "Who a caller is with no name, an unknown one or root's (nobody)",
     "USER"},
    {"tokens", 0, 0, TEXT, &given.tokens, "HTTP needs one of these: lines of 'USER TOKEN [write]'", "FILE"},
    {"public", 0, 0, G_OPTION_ARG_NONE, &given.is_public, "HTTP lets the guest read without a token", NULL},
    {"tls-cert", 0, 0, TEXT, &given.certificate, "Serve HTTPS with this certificate chain, in PEM", "FILE"},
    {"tls-key", 0, 0, TEXT, &given.key, "And this key", "FILE"},
    {"cors", 0, 0, TEXTS, &given.origins, "Let pages from here read, or with '*' all; may repeat", "ORIGIN"},
    {"leaflet", 0, 0, TEXT, &given.leaflet, "Where the console's map library is (" DEBIAN_LEAFLET ")", "DIR"},
    {"allow", 0, 0, TEXTS, &given.networks, "Serve HDFS to this network, believing any name; may repeat",
     "CIDR"},
    {"peer", 0, 0, TEXTS, &given.peers, "The gateway beside a site, which serves its blocks; may repeat",
     "SITE=HOST:PORT"},
    {"block-size", 0, 0, TEXT, &given.block_size, "Of HDFS blocks (128Mi)", "BYTES"},
    {"connections", 0, 0, G_OPTION_ARG_INT, &given.connections, "The most at once on each port (1024)", "N"},
    {"idle", 0, 0, G_OPTION_ARG_INT, &given.idle_seconds, "Drop a silent connection or writer after (300)",
     "SECONDS"},
    {"cache", 0, 0, TEXT, &given.cache, "Gather views in a new directory here ($TMPDIR)", "DIR"},
    {"cached-files", 0, 0, G_OPTION_ARG_INT, &given.cached_files, "Keep this many names in memory (1000000)",
     "N"},
    {"site", 0, 0, TEXTS, &given.sites, "Where this machine has a site mounted; may repeat", "NAME=PATH"},
    {"metrics", 0, 0, TEXT, &given.metrics, EXPORTER_HELP, "[HOST:]PORT"},
    {"agent", 0, 0, G_OPTION_ARG_NONE, &given.agent_only, "Reach every site through its agent", NULL},
    G_OPTION_ENTRY_NULL};

static bool check_range(const char *option, int value, int most, GError **error)
{
    return (value >= 1 && value <= most) || fail(error, EINVAL, "--%s must be from 1 to %d", option, most);
}

static bool read_limits(GError **error)
{
    double bytes = 0;
    if (!check_range("connections", given.connections, MAX_CONNECTIONS, error) ||
        !check_range("idle", given.idle_seconds, MAX_IDLE_SECONDS, error) ||
        !check_range("cached-files", given.cached_files, MAX_CACHED_FILES, error) ||
        !text_parse_quantity(given.block_size ? given.block_size : "128Mi", &bytes, error))
        return false;
    if (bytes < MIN_BLOCK_BYTES || bytes > MAX_BLOCK_BYTES || (uint64_t)bytes % MIN_BLOCK_BYTES)
        return fail(error, EINVAL, "--block-size must be a multiple of 64Ki, up to 1Gi");
    gateway.block_bytes = (uint64_t)bytes;
    gateway.max_connections = (unsigned)given.connections;
    gateway.idle_seconds = (unsigned)given.idle_seconds;
    client_options.cache_items = 2 * (size_t)given.cached_files;
    return true;
}

static bool read_pairs(const char *option, GStrv pairs, GHashTable **table, GError **error)
{
    *table = g_hash_table_new(g_str_hash, g_str_equal);
    for (char **pair = pairs; pair && *pair; pair++) {
        char *equals = strchr(*pair, '=');
        if (!equals || !equals[1])
            return fail(error, EINVAL, "--%s %s: expected a site's name, '=' and where it is", option, *pair);
        *equals = '\0';
        if (!text_check_name(*pair, error))
            return fail_prefix(error, "--%s", option);
        g_hash_table_insert(*table, *pair, equals + 1);
    }
    return true;
}

static bool read_hdfs(GError **error)
{
    gateway.networks = g_array_new(FALSE, FALSE, sizeof(Network));
    for (char **network = given.networks; network && *network; network++)
        if (!networks_add(gateway.networks, *network, error))
            return fail_prefix(error, "--allow");
    if (!read_pairs("peer", given.peers, &gateway.peers, error))
        return false;
    for (char **site = given.peers; site && *site; site++) {
        g_autofree char *host = NULL;
        uint16_t port = 0;
        if (!address_split(g_hash_table_lookup(gateway.peers, *site), &host, &port, NULL) || !port)
            return fail(error, EINVAL, "--peer %s: expected SITE=HOST:PORT", *site);
    }
    return true;
}

static bool read_http(GError **error)
{
    gateway.is_public = given.is_public;
    gateway.origins = given.origins;
    gateway.leaflet_directory = given.leaflet ? given.leaflet : DEBIAN_LEAFLET;
    if (!given.certificate != !given.key)
        return fail(error, EINVAL, "--tls-cert and --tls-key go together");
    return (!given.tokens || (gateway.tokens = tokens_load(given.tokens, error))) &&
           (!given.key || (g_file_get_contents(given.certificate, &gateway.certificate_pem, NULL, error) &&
                           g_file_get_contents(given.key, &gateway.key_pem, NULL, error)));
}

/* Returns whether other machines can connect to it. */
static bool listen_at(const char *address, uint16_t usual_port, Listener *listener)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *host = NULL;
    uint16_t port = 0;
    listener->socket = -1;
    if (!address)
        return false;
    g_autofree char *whole =
        g_strconcat(address[0] == ':' && address[1] != ':' ? ADDRESS_LOOPBACK : "", address, NULL);
    if (!address_split(whole, &host, &port, &error))
        process_die(EXIT_MISUSE, "%s", error->message);
    if (!port && !g_str_has_suffix(address, ":0"))
        port = usual_port;
    if ((listener->socket = address_listen(host, &port, &error)) < 0)
        process_die(EXIT_FAILURE, "%s", error->message);
    listener->address = address_join(host, port);
    Endpoint bound = endpoint_near(listener->socket);
    return !ip_is_loopback(&bound.ip);
}

static bool open_listeners(GError **error)
{
    bool both = !given.http && !given.hdfs;
    if (listen_at(both ? ADDRESS_LOOPBACK : given.hdfs, HDFS_PORT, &hdfs) && !given.networks)
        return fail(error, EINVAL, "HDFS believes any user's name, so beyond loopback it needs --allow CIDR");
    if (!listen_at(both ? ADDRESS_LOOPBACK : given.http, HTTP_PORT, &http))
        return true;
    if (!given.key)
        return fail(error, EINVAL, "beyond loopback, HTTP needs TLS: give --tls-cert and --tls-key");
    return given.tokens || given.is_public ||
           fail(error, EINVAL, "beyond loopback, HTTP needs --tokens FILE, or --public to let anybody read");
}

static void warn_of_idle_options(void)
{
    const char *no_http = "without --http", *no_hdfs = "without --hdfs";
    bool only_hdfs = given.hdfs && !given.http, only_http = given.http && !given.hdfs;
    process_warn_of_option(only_hdfs && given.tokens, "--tokens", no_http);
    process_warn_of_option(only_hdfs && given.is_public, "--public", no_http);
    process_warn_of_option(only_hdfs && given.key, "--tls-key", no_http);
    process_warn_of_option(only_hdfs && given.origins, "--cors", no_http);
    process_warn_of_option(only_hdfs && given.leaflet, "--leaflet", no_http);
    process_warn_of_option(only_http && given.networks, "--allow", no_hdfs);
    process_warn_of_option(only_http && given.peers, "--peer", no_hdfs);
    process_warn_of_option(given.agent_only && given.sites, "--site", "with --agent");
}

/* Also reads the files that the options name, and binds the listeners. On misuse or failure, and rather than
 * be open to more callers than was asked for, says why and exits. */
static void read_options(int argc, char **argv)
{
    process_parse_options("-f FEDERATION", summary, entries, &argc, &argv);
    given.federation = given.federation ? given.federation : getenv("ATLAS_FEDERATION");
    gateway.writable = given.writable;
    client_options = client_default_options();
    client_options.agent_only = given.agent_only;
    if (argc > 1)
        process_die(EXIT_MISUSE, "unexpected argument '%s' (see --help)", argv[1]);
    if (!given.federation)
        process_die(EXIT_MISUSE, "name a federation with -f or ATLAS_FEDERATION (see --help)");
    g_autoptr(GError) error = NULL;
    if (!user_find(given.guest ? given.guest : "nobody", &gateway.guest, &error))
        process_die(EXIT_MISUSE, "--guest: %s", error->message);
    if (!read_limits(&error) || !read_pairs("site", given.sites, &client_options.site_paths, &error) ||
        !read_hdfs(&error) || !read_http(&error) || !open_listeners(&error))
        process_die(EXIT_MISUSE, "%s", error->message);
    warn_of_idle_options();
}

static bool start(GError **error)
{
    static const Credentials *credentials;
    if (!(credentials = credentials_load(given.federation, ROLE_ADMIN, error)))
        return false;
    if (!(credentials->role & ROLES_MOUNTING))
        return fail(error, EACCES, "%s has the role '%s': use 'atlasctl invite --role client'",
                    given.federation, role_name(credentials->role));
    const char *parent = given.cache ? given.cache : g_get_tmp_dir();
    cache_directory = g_mkdtemp(g_build_filename(parent, "atlas-gateway-XXXXXX", NULL));
    if (!cache_directory)
        return fail_errno(error, "make a directory in %s", parent);
    client_options.cache_directory = cache_directory;
    gateway.client = client_start(credentials, &client_options, error);
    if (!gateway.client || !client_metrics(gateway.client, given.metrics, error) ||
        (http.socket >= 0 && !web_serve(&gateway, http.socket, error)))
        return false;
    if (hdfs.socket >= 0)
        hdfs_serve(&gateway, hdfs.socket);
    return true;
}

int main(int argc, char **argv)
{
    process_start("atlas-gateway");
    process_log_to_stderr();
    read_options(argc, argv);
    mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES);
    mallopt(M_TRIM_THRESHOLD, 2 * MMAP_THRESHOLD_BYTES);
    process_defer_stop();
    g_autoptr(GError) error = NULL;
    if (start(&error)) {
        const char *scheme = gateway.key_pem ? "https" : "http";
        if (http.address)
            printf("%s://%s\n", scheme, http.address);
        if (hdfs.address)
            printf("hdfs://%s\n", hdfs.address);
        if (http.address)
            printf("console: %s://%s" CONSOLE_PREFIX "/\n", scheme, http.address);
        (void)fflush(stdout);
        process_wait_for_stop();
    }
    if (gateway.client)
        client_stop(gateway.client, error ? NULL : &error);
    if (cache_directory)
        io_remove_tree(AT_FDCWD, cache_directory);
    if (error)
        process_die(EXIT_FAILURE, "%s", error->message);
    process_exit(EXIT_SUCCESS);
}
