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

static char *credentials_file, *root, *listen_address, *pid_file, *apps_file, *cgroup, *metrics;
static int data_port, slots;

static const GOptionEntry entries[] = {
    {"join", 0, 0, G_OPTION_ARG_FILENAME, (void *)&credentials_file,
     "Credentials from 'atlasctl invite --role site'", "FILE"},
    {"root", 0, 0, G_OPTION_ARG_FILENAME, (void *)&root, "The site's directory", "DIR"},
    {"listen", 0, 0, G_OPTION_ARG_FILENAME, (void *)&listen_address,
     "Where the manager calls (default: the address that faces it, and a free port)", "HOST[:PORT]"},
    {"data-port", 0, 0, G_OPTION_ARG_INT, &data_port,
     "Where clients and sites fetch data (default: a free port)", "PORT"},
    {"apps", 0, 0, G_OPTION_ARG_FILENAME, (void *)&apps_file, "The programs that jobs may run here", "FILE"},
    {"slots", 0, 0, G_OPTION_ARG_INT, &slots, "How many tasks run at once (default: one for each processor)",
     "N"},
    {"task-cgroup", 0, 0, G_OPTION_ARG_FILENAME, (void *)&cgroup, "A control group for tasks to join", "DIR"},
    {"metrics", 0, 0, G_OPTION_ARG_FILENAME, (void *)&metrics, EXPORTER_HELP, "[HOST:]PORT"},
    {"pidfile", 0, 0, G_OPTION_ARG_FILENAME, (void *)&pid_file, "Write the process id there", "FILE"},
    G_OPTION_ENTRY_NULL,
};

static bool start(GError **error)
{
    static AgentOptions options;
    const Credentials *credentials = credentials_load(credentials_file, ROLE_ADMIN, error);
    if (!credentials)
        return false;
    if (credentials->role != ROLE_SITE)
        return fail(error, EINVAL, "%s has the role '%s': use 'atlasctl invite --role site'",
                    credentials_file, role_name(credentials->role));
    char *host = NULL;
    if (listen_address ? !address_split(listen_address, &host, &options.rpc_port, error)
                       : !address_facing(credentials->manager, &host, error))
        return false;
    options.host = host;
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
                          "  atlas-site --join oslo.conf --root /srv/data",
                          entries, &argc, &argv);
    if (argc != 1 || !credentials_file || !root)
        process_die(EXIT_MISUSE, "usage: atlas-site --join FILE --root DIR (see --help)");
    if (data_port < 0 || data_port > UINT16_MAX)
        process_die(EXIT_MISUSE, "--data-port %d is not a port", data_port);
    if (slots < 0 || slots > MAX_SLOTS)
        process_die(EXIT_MISUSE, "--slots must be from 1 to %d", MAX_SLOTS);
    process_log_to_stderr();
    process_defer_stop();
    g_autoptr(GError) error = NULL;
    if (!start(&error))
        process_die(EXIT_FAILURE, "%s", error->message);
    process_wait_for_stop();
    process_exit(EXIT_SUCCESS);
}
