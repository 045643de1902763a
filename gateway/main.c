/* atlas-gateway: the namespace as HDFS, WebHDFS and HTTP, and a web console.
 *
 * It is a client with leases, as a mount is. But no change is acknowledged while it is only in the journal,
 * so the cache directory is a temporary one, and a gateway that crashes has nothing to replay. */
#include "base/error.h"
#include "base/io.h"
#include "base/process.h"
#include "client/metrics.h"
#include "gateway/console/console.h"
#include "gateway/hdfs/listener.h"
#include "gateway/options.h"
#include "gateway/web/web.h"

#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>

enum {
    /* So that a connection's buffers are not mapped and faulted in afresh each time. */
    MMAP_THRESHOLD_BYTES = 8 << 20
};

static GatewayOptions options;
static char *cache_directory;

static bool start(GError **error)
{
    static const Credentials *credentials;
    Gateway *gateway = &options.gateway;
    if (!(credentials = credentials_load(options.federation, ROLE_ADMIN, error)))
        return false;
    if (!(credentials->role & ROLES_MOUNTING))
        return fail(error, EACCES, "%s has the role '%s': use 'atlasctl invite --role client'",
                    options.federation, role_name(credentials->role));
    cache_directory =
        g_mkdtemp(g_build_filename(options.client.cache_directory, "atlas-gateway-XXXXXX", NULL));
    if (!cache_directory)
        return fail_errno(error, "make a directory in %s", options.client.cache_directory);
    options.client.cache_directory = cache_directory;
    gateway->client = client_start(credentials, &options.client, error);
    if (!gateway->client || !client_metrics(gateway->client, options.metrics, error) ||
        (options.http.socket >= 0 && !web_serve(gateway, options.http.socket, error)))
        return false;
    if (options.hdfs.socket >= 0)
        hdfs_serve(gateway, options.hdfs.socket);
    return true;
}

int main(int argc, char **argv)
{
    process_start("atlas-gateway");
    process_log_to_stderr();
    gateway_options_parse(&options, argc, argv);
    mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD_BYTES);
    mallopt(M_TRIM_THRESHOLD, 2 * MMAP_THRESHOLD_BYTES);
    process_defer_stop();
    g_autoptr(GError) error = NULL;
    if (start(&error)) {
        const char *scheme = options.gateway.key_pem ? "https" : "http";
        if (options.http.address)
            printf("%s://%s\n", scheme, options.http.address);
        if (options.hdfs.address)
            printf("hdfs://%s\n", options.hdfs.address);
        if (options.http.address)
            printf("console: %s://%s" CONSOLE_PREFIX "/\n", scheme, options.http.address);
        (void)fflush(stdout);
        process_wait_for_stop();
    }
    if (options.gateway.client)
        client_stop(options.gateway.client, error ? NULL : &error);
    if (cache_directory)
        io_remove_tree(AT_FDCWD, cache_directory);
    if (error)
        process_die(EXIT_FAILURE, "%s", error->message);
    process_exit(EXIT_SUCCESS);
}
