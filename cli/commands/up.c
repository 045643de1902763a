/* atlasctl up and down. */
#include "cli/deploy/up.h"
#include "base/address.h"
#include "base/error.h"
#include "cli/output.h"
#include "cli/status_json.h"
#include "proto/resources.h"

static char **site_options;
static char *listen_option, *metrics_option, *catalog_option;

static bool apply_options(Invocation *invocation, Federation *federation, GError **error)
{
    bool changed = false;
    if (catalog_option && !federation_set_catalog(federation, catalog_option, &changed, error))
        return false;
    if (changed && federation->complete)
        return fail(error, EEXIST, "its catalog is elsewhere: 'atlasctl catalog move' moves it");
    changed = false;
    if ((listen_option || !federation->listen) &&
        !federation_set_listen(federation, listen_option ? listen_option : ADDRESS_LOOPBACK, &changed, error))
        return false;
    if (changed && up_has_manager(federation))
        return fail(error, EBUSY, "take the federation down before changing where it listens");
    for (char **option = site_options; option && *option; option++) {
        char *name = NULL;
        char *root = NULL;
        if (!command_split_pair(invocation, *option, &name, &root, error))
            return false;
        if (!*root)
            return fail_misuse(error, "--site %s needs a directory", *option);
        if (!federation_add_site(federation, name, root, error))
            return false;
    }
    return federation_set_metrics(federation, metrics_option, &changed, error) &&
           (!changed || !up_has_manager(federation) ||
            fail(error, EBUSY, "take the federation down before changing where it serves metrics"));
}

static bool create_catalog(Federation *federation, GError **error)
{
    federation->complete = up_run_manager(federation, "--create", NULL, error);
    return federation->complete && federation_save(federation, error);
}

static bool start_all(Invocation *invocation, const Federation *federation, GError **error)
{
    const Atlas__FederationStatus *status = up_start(invocation, federation, error);
    if (!status)
        return false;
    for (size_t i = 0; i < status->n_sites; i++)
        if (status->sites[i]->state != ATLAS__SITE_STATE__UP)
            output_note("site %s is %s: %s", status->sites[i]->name, site_state_name(status->sites[i]->state),
                        status->sites[i]->report->problem);
    if (invocation->json)
        output_json(status_json_of_federation(status, invocation->manager));
    else
        output_line("%s is up on %s with %zu site%s", federation->directory, invocation->credentials->manager,
                    status->n_sites, status->n_sites == 1 ? "" : "s");
    return true;
}

static bool run_up(Invocation *invocation, GError **error)
{
    /* Everything is checked before anything is made, and again once no other run can be making it. */
    const char *directory = invocation->args[0];
    g_autoptr(Federation) trial = federation_open(directory, true, error);
    if (!trial || !apply_options(invocation, trial, error) || !up_lock(trial, error))
        return false;
    g_autoptr(Federation) federation = federation_open(directory, true, error);
    return federation && apply_options(invocation, federation, error) && federation_save(federation, error) &&
           (federation->complete || create_catalog(federation, error)) &&
           start_all(invocation, federation, error);
}

static bool run_down(Invocation *invocation, GError **error)
{
    const char *directory = invocation->count ? invocation->args[0] : invocation->federation;
    if (!directory)
        return fail_misuse(error, "name the federation's directory");
    g_autoptr(Federation) federation = federation_open(directory, false, error);
    if (!federation || !up_lock(federation, error))
        return false;
    bool stopped = up_stop_manager(invocation, federation, error);
    stopped &= up_stop_sites(federation, stopped ? error : NULL);
    if (stopped && invocation->json)
        output_json(json_pack("{s:s, s:b}", "federation", federation->id, "running", false));
    return stopped;
}

const Command command_up = {
    "up",
    "DIR [--site NAME=DIR]...",
    "Create a federation on this machine, or start what is not running of one",
    "It returns when everything is ready. Process ids are in DIR/run and logs in DIR/log.\n\n"
    "  atlasctl up fed --site a=/srv/a --site b=/mnt/nfs/b\n"
    "  atlasctl up fed --listen 192.0.2.1:7400     # for other machines to join",
    .arguments = {1, 1},
    .options = OPTIONS(
        OPTION("site", FILENAME_ARRAY, &site_options, "Add a site: a directory that exists", "NAME=DIR"),
        OPTION("listen", FILENAME, &listen_option, "Where to listen (default: loopback, on free ports)",
               "HOST[:PORT]"),
        OPTION("catalog", FILENAME, &catalog_option, "Make a new one's catalog in PostgreSQL", "URL"),
        OPTION("metrics", FILENAME, &metrics_option,
               "Where the manager serves /metrics and /health, and the sites on the next ports; or off",
               "[HOST:]PORT")),
    .run = run_up,
};

const Command command_down = {
    "down",
    "DIR",
    "Stop the manager and the sites that 'up' started",
    "Mounts that stay wait for it to come up again.\n\n  atlasctl down fed",
    .arguments = {0, 1},
    .run = run_down,
};
