/* atlas-mdm: the metadata manager of one federation. */
#include "base/authority.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/process.h"
#include "mdm/catalog/policies.h"
#include "mdm/integrity/leftovers.h"
#include "mdm/integrity/reaper.h"
#include "mdm/integrity/scrubber.h"
#include "mdm/jobs/jobs.h"
#include "mdm/organize/watcher.h"
#include "mdm/packs/packer.h"
#include "mdm/recovery/backups.h"
#include "mdm/recovery/catalog_location.h"
#include "mdm/recovery/recovery.h"
#include "mdm/replication/replicator.h"
#include "mdm/service/service.h"
#include "mdm/service/sessions.h"
#include "mdm/service/standby.h"
#include "mdm/service/status.h"
#include "mdm/sites/members.h"
#include "mdm/sites/sites.h"
#include "mdm/views/ledgers.h"

#include <stdlib.h>

static Manager manager;
static char *federation, *catalog, *listen_address, *advertise, *pid_file, *backup, *move_target, *metrics;
static char **arguments;
static gboolean create;

static const GOptionEntry entries[] = {
    {"federation", 'f', 0, G_OPTION_ARG_FILENAME, (void *)&federation, "The same as the argument", "DIR"},
    {"catalog", 0, 0, G_OPTION_ARG_FILENAME, (void *)&catalog,
     "A file, or postgresql://USER@HOST/DATABASE (default: as 'atlasctl up' set it)", "CATALOG"},
    {"listen", 0, 0, G_OPTION_ARG_FILENAME, (void *)&listen_address,
     "Where to listen (default: the address in its credentials)", "HOST:PORT"},
    {"advertise", 0, 0, G_OPTION_ARG_FILENAME, (void *)&advertise,
     "With PostgreSQL: where callers reach it, if not where it listens", "HOST[:PORT]"},
    {"create", 0, 0, G_OPTION_ARG_NONE, &create, "Make an empty catalog if there is none, and exit", NULL},
    {"unpack", 0, 0, G_OPTION_ARG_FILENAME, (void *)&backup,
     "Make a backup ready to be the catalog from the next start, and exit", "FILE"},
    {"move-to", 0, 0, G_OPTION_ARG_FILENAME, (void *)&move_target,
     "Move the catalog to a URL or to 'sqlite', and exit", "CATALOG"},
    {"metrics", 0, 0, G_OPTION_ARG_FILENAME, (void *)&metrics, EXPORTER_HELP, "[HOST:]PORT"},
    {"pidfile", 0, 0, G_OPTION_ARG_FILENAME, (void *)&pid_file,
     "Write the process id there once it is listening or standing by", "FILE"},
    G_OPTION_ENTRY_NULL,
};

static bool serves(void)
{
    return !create && !move_target;
}

static bool open_catalog(GError **error)
{
    bool restoring = restore_is_waiting(manager.directory, catalog);
    StandbyOptions options = {catalog, listen_address, advertise, pid_file, arguments};
    if ((manager.shared && serves() && !standby_await_leadership(&manager, &options, !restoring, error)) ||
        (restoring && !restore_install(&manager, catalog, error))) {
        /* Another manager may go on with the catalog, and a later start must not turn that back. */
        if (restoring && manager.shared) {
            restore_cancel(manager.directory, catalog);
            error_prefix(error,
                         "nothing was restored, which needs the database and every other manager stopped");
        }
        return false;
    }
    manager.catalog = catalog_open(catalog, create, manager.credentials->federation, error);
    return manager.catalog;
}

static void start_workers(void)
{
    sealer_start(&manager);
    scrubber_start(&manager);
    collector_start(&manager);
    replicator_start(manager.replicator);
    watcher_start(&manager);
    packer_start(manager.packer);
    ledgers_start(manager.ledgers);
    backups_start(&manager);
    jobs_start(manager.jobs);
}

static bool start(GError **error)
{
    manager.certificate_expiry_s = authority_expiry_s(manager.credentials);
    manager.workers = workers_new();
    manager.events = events_new();
    manager.leases = leases_new();
    manager.stations = stations_new();
    manager.ledgers = ledgers_new(&manager);
    manager.claims = claims_new();
    manager.packer = packer_new(&manager);
    manager.replicator = replicator_new(&manager);
    manager.recovery = recovery_new(&manager);
    manager.settings = settings_load(manager.catalog, error);
    if (!manager.settings)
        return false;
    Store *store = catalog_begin_read(manager.catalog);
    manager.members = members_load(store);
    manager.sites = sites_load(&manager, store);
    g_atomic_int_or(&manager.policy_keys, policies_keys_in_use(store));
    if (!catalog_end_read(manager.catalog, store, error) || !sessions_start(&manager, error))
        return false;
    manager.jobs = jobs_load(&manager, error);
    if (!manager.jobs)
        return false;
    manager.reaper = reaper_start(&manager);
    __atomic_store_n(&manager.serving, true, __ATOMIC_RELEASE);
    if (!service_start(&manager, listen_address, error) || (pid_file && !process_lock(pid_file, error)))
        return false;
    g_message("serving federation %s on %s", manager.credentials->federation, listen_address);
    recovery_start(manager.recovery, start_workers);
    return true;
}

static bool run(GError **error)
{
    manager.credentials = credentials_load(manager.directory, ROLE_MANAGER, error);
    if (!manager.credentials)
        return false;
    listen_address = listen_address ? listen_address : manager.credentials->manager;
    if ((serves() && !status_export(&manager, metrics, error)) || !open_catalog(error))
        return false;
    if (move_target)
        return catalog_location_move(&manager, catalog, move_target, error);
    if (serves() && !start(error))
        return false;
    if (serves())
        process_wait_for_stop();
    g_autoptr(GError) cause = NULL;
    if (serves() && !sites_save(manager.sites, &cause))
        g_warning("record when the sites were last heard: %s", cause->message);
    catalog_stop(manager.catalog);
    return true;
}

static void warn_of_idle_options(void)
{
    const char *exits = "with --create, --unpack or --move-to, which exit";
    bool brief = backup || !serves();
    process_warn_of_option(brief && listen_address, "--listen", exits);
    process_warn_of_option(brief && metrics, "--metrics", exits);
    process_warn_of_option(brief && pid_file, "--pidfile", exits);
    process_warn_of_option(advertise && (brief || !manager.shared), "--advertise",
                           brief ? exits : "unless the catalog is in PostgreSQL");
    process_warn_of_option(backup && create, "--create", "with --unpack");
    process_warn_of_option(backup && move_target, "--move-to", "with --unpack");
}

int main(int argc, char **argv)
{
    process_start("atlas-mdm");
    arguments = g_strdupv(argv);
    process_parse_options(
        "DIR",
        "Serves the namespace of the federation that 'atlasctl up' made in DIR, in the foreground.\n"
        "If another manager has its catalog in PostgreSQL, this one stands by to take over.",
        entries, &argc, &argv);
    if (argc != (federation ? 1 : 2))
        process_die(EXIT_MISUSE, "usage: atlas-mdm DIR (see --help)");
    if (!federation)
        federation = argv[1];
    process_log_to_stderr();
    process_defer_stop();
    g_autoptr(GError) error = NULL;
    umask(S_IRWXG | S_IRWXO);
    manager.directory = g_canonicalize_filename(federation, NULL);
    if (!catalog)
        catalog = catalog_location_find(manager.directory);
    manager.shared = store_is_shared(catalog);
    warn_of_idle_options();
    if (backup && !restore_unpack(backup, manager.directory, catalog, &error))
        process_die(EXIT_FAILURE, "%s", error->message);
    if (backup)
        process_exit(EXIT_SUCCESS);
    if (!run(&error))
        process_die(EXIT_FAILURE, "%s", error->message);
    process_exit(EXIT_SUCCESS);
}
