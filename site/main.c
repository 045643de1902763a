/* atlas-site: the agent beside one site's directory. */
#include "base/address.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/process.h"
#include "site/agent.h"

#include <stdlib.h>

enum {
    MAX_SLOTS = 1024
};

static char *credentials_file, *root, *listen_address, *advertise, *pid_file, *apps_file, *cgroup, *metrics;
static int data_port, slots;
static gboolean dial_out;
static AgentOptions options;

static const GOptionEntry entries[] = {
    {"join", 0, 0, G_OPTION_ARG_FILENAME, (void *)&credentials_file,
     "Credentials from 'atlasctl invite --role site'", "FILE"},
    {"root", 0, 0, G_OPTION_ARG_FILENAME, (void *)&root, "The site's directory", "DIR"},
    {"listen", 0, 0, G_OPTION_ARG_FILENAME, (void *)&listen_address,
     "Where the manager calls (default: the address that faces it, and a free port)", "HOST[:PORT]"},
    {"data-port", 0, 0, G_OPTION_ARG_INT, &data_port,
     "Where clients and sites fetch data (default: a free port)", "PORT"},
    {"advertise", 0, 0, G_OPTION_ARG_FILENAME, (void *)&advertise,
     "Where others reach it, as through a forwarded port, which may lead to either of its own",
     "HOST[:PORT]"},
    {"dial-out", 0, 0, G_OPTION_ARG_NONE, &dial_out,
     "Accept no connections, as behind NAT: others reach it through another site", NULL},
    {"apps", 0, 0, G_OPTION_ARG_FILENAME, (void *)&apps_file, "The programs that jobs may run here", "FILE"},
    {"slots", 0, 0, G_OPTION_ARG_INT, &slots, "How many tasks run at once (default: one for each processor)",
     "N"},
    {"task-cgroup", 0, 0, G_OPTION_ARG_FILENAME, (void *)&cgroup, "A control group for tasks to join", "DIR"},
    {"metrics", 0, 0, G_OPTION_ARG_FILENAME, (void *)&metrics, EXPORTER_HELP, "[HOST:]PORT"},
    {"pidfile", 0, 0, G_OPTION_ARG_FILENAME, (void *)&pid_file, "Write the process id there", "FILE"},
    G_OPTION_ENTRY_NULL,
};

static void check_advertised(void)
{
    g_autoptr(GError) error = NULL;
    char *host = NULL;
    if (dial_out)
        process_die(EXIT_MISUSE,
                    "--advertise and --dial-out exclude each other: a site that dials out has no address");
    if (!address_split(advertise, &host, &options.advertised_port, &error))
        process_die(EXIT_MISUSE, "--advertise: %s", error->message);
    if (address_is_wildcard(host))
        process_die(EXIT_MISUSE, "--advertise: %s is not an address that others can connect to", host);
    options.advertised_host = host;
}

static bool choose_host(const Credentials *credentials, GError **error)
{
    static char *host;
    if (listen_address && !address_split(listen_address, &host, &options.rpc_port, error))
        return false;
    if (!host && !dial_out && !address_facing(credentials->manager, &host, error))
        return false;
    bool is_local = host && address_is_loopback(host);
    process_warn_of_option(dial_out && host && !is_local, "the host in --listen",
                           "with --dial-out, which listens only on loopback");
    options.host = dial_out && !is_local ? ADDRESS_LOOPBACK : host;
    return true;
}

static bool start(GError **error)
{
    const Credentials *credentials = credentials_load(credentials_file, ROLE_ADMIN, error);
    if (!credentials)
        return false;
    if (credentials->role != ROLE_SITE)
        return fail(error, EINVAL, "%s has the role '%s': use 'atlasctl invite --role site'",
                    credentials_file, role_name(credentials->role));
    if (!choose_host(credentials, error))
        return false;
    options.dials_out = dial_out;
    options.metrics = metrics;
    options.root = g_canonicalize_filename(root, NULL);
    options.http_port = (uint16_t)data_port;
    options.tasks = (RunnerOptions){apps_file, cgroup, slots ? (unsigned)slots : g_get_num_processors()};
    return (!pid_file || process_lock(pid_file, error)) && agent_start(credentials, &options, error);
}

int main(int argc, char **argv)
{
    process_start("atlas-site");
    process_parse_options("--join FILE --root DIR",
                          "Serves a directory as one site of an atlasfs federation, in the foreground.\n\n"
                          "  atlas-site --join oslo.conf --root /srv/data\n"
                          "  atlas-site --join hut.conf --root /srv/data --dial-out",
                          entries, &argc, &argv);
    if (argc != 1 || !credentials_file || !root)
        process_die(EXIT_MISUSE, "usage: atlas-site --join FILE --root DIR (see --help)");
    if (data_port < 0 || data_port > UINT16_MAX)
        process_die(EXIT_MISUSE, "--data-port %d is not a port", data_port);
    if (slots < 0 || slots > MAX_SLOTS)
        process_die(EXIT_MISUSE, "--slots must be from 1 to %d", MAX_SLOTS);
    if (advertise)
        check_advertised();
    process_log_to_stderr();
    if (options.advertised_port && !listen_address && !data_port)
        g_warning(
            "--advertise names a port, but the agent's own change at each start: fix one with --data-port");
    process_defer_stop();
    g_autoptr(GError) error = NULL;
    if (!start(&error))
        process_die(EXIT_FAILURE, "%s", error->message);
    process_wait_for_stop();
    process_exit(EXIT_SUCCESS);
}
