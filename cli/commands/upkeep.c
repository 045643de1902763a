/* atlasctl scrub, fsck, rebalance, adopt and config. */
#include "base/error.h"
#include "base/text.h"
#include "cli/output.h"
#include "cli/watch.h"

static gboolean accept_option, repair_option, own_option;

static bool run_scrub(Invocation *invocation, GError **error)
{
    Atlas__ScrubRequest request = MESSAGE(scrub_request, .accept = accept_option);
    if (accept_option && !invocation->count)
        return fail_misuse(error, "--accept needs the path of what is to be taken as it is");
    return watch_rate(&request.rate, error) && command_path_argument(invocation, 0, &request.path, error) &&
           watch_and_sum_up(invocation, "Scrub", &request, "verified", "object", error);
}

static bool run_fsck(Invocation *invocation, GError **error)
{
    Atlas__FsckRequest request = MESSAGE(fsck_request, .repair = repair_option);
    return watch_and_sum_up(invocation, "Fsck", &request, "clean,", "object", error);
}

static bool run_rebalance(Invocation *invocation, GError **error)
{
    Atlas__RebalanceRequest request = ATLAS__REBALANCE_REQUEST__INIT;
    return watch_rate(&request.rate, error) &&
           watch_and_sum_up(invocation, "Rebalance", &request, "moved", "object", error);
}

/* Drops empty names and ".", as a shell's completion leaves them. */
static const char *tidy_path(const char *path, Arena *arena)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    GString *tidy = g_string_new(NULL);
    for (char **name = names; *name; name++)
        if (**name && !g_str_equal(*name, "."))
            g_string_append(tidy->len ? g_string_append_c(tidy, '/') : tidy, *name);
    return arena_take(arena, g_string_free(tidy, FALSE));
}

/* An absolute path is taken from the site's root if it lies there, and otherwise as below it. */
static const char *below_root(Invocation *invocation, const char *site, const char *path, GError **error)
{
    const Atlas__FederationStatus *status = command_fetch_status(invocation, error);
    for (size_t i = 0; status && i < status->n_sites; i++) {
        const char *root = bytes_text(status->sites[i]->report->root);
        if (g_str_equal(status->sites[i]->name, site) && *root && text_path_is_within(path, root))
            return tidy_path(path + strlen(root), invocation->arena);
    }
    return status ? tidy_path(path, invocation->arena) : NULL;
}

static bool run_adopt(Invocation *invocation, GError **error)
{
    const char *source = invocation->args[0];
    const char *colon = strchr(source, ':');
    Atlas__AdoptedTree tree = ATLAS__ADOPTED_TREE__INIT;
    Atlas__AdoptRequest request =
        MESSAGE(adopt_request,
                .site = colon ? arena_copy(invocation->arena, source, (size_t)(colon - source)) : NULL);
    if (!colon || !text_check_name(request.site, NULL))
        return fail_misuse(error, "'%s' is not of the form SITE:SUBDIR", source);
    const char *path = command_path_argument(invocation, 1, &request.path, error)
                           ? below_root(invocation, request.site, colon + 1, error)
                           : NULL;
    if (!path)
        return false;
    tree.path = bytes_of(path);
    tree.owned = own_option;
    request.tree = &tree;
    return watch_and_sum_up(invocation, "Adopt", &request, "found", "file", error);
}

static double seconds_of(const Atlas__Settings *all, const char *key)
{
    double seconds = -1;
    for (size_t i = 0; i < all->n_settings; i++)
        if (g_str_equal(all->settings[i]->key, key))
            text_parse_duration(all->settings[i]->value, &seconds, NULL);
    return seconds;
}

static void warn_if_idle(const Atlas__Setting *setting, const Atlas__Settings *all)
{
    bool rate = g_str_equal(setting->key, "scrub_rate");
    bool scrubs = seconds_of(all, "scrub_every") > 0;
    if (!*setting->value || (!rate && !(scrubs && g_str_equal(setting->key, "scrub_every"))))
        return;
    if (!scrubs || seconds_of(all, "check_every") == 0)
        output_note("warning: %s=%s has no effect while %s=0", setting->key, setting->value,
                    scrubs ? "check_every" : "scrub_every");
}

static bool run_config(Invocation *invocation, GError **error)
{
    Atlas__Settings *request = MESSAGE_NEW(invocation->arena, settings);
    for (char **pair = invocation->args; *pair; pair++) {
        Atlas__Setting *setting = MESSAGE_NEW(invocation->arena, setting);
        if (!g_utf8_validate(*pair, -1, NULL))
            return fail_misuse(error, "'%s' is not UTF-8", *pair);
        if (!command_split_pair(invocation, *pair, &setting->key, &setting->value, error))
            return false;
        MESSAGE_APPEND(invocation->arena, request, settings, setting);
    }
    g_autoptr(GError) cause = NULL;
    const Atlas__Settings *all = command_call(invocation, "Configure", request, &cause);
    if (!all)
        return error_is(cause, EINVAL) ? fail_misuse(error, "%s", cause->message) : error_move(error, &cause);
    for (size_t i = 0; i < request->n_settings; i++)
        warn_if_idle(request->settings[i], all);
    json_auto_t *json = json_object();
    for (size_t i = 0; i < all->n_settings; i++) {
        json_object_set_new(json, all->settings[i]->key, output_text(all->settings[i]->value));
        if (!invocation->json)
            output_line("%s=%s", all->settings[i]->key, all->settings[i]->value);
    }
    if (invocation->json)
        output_json(json_incref(json));
    return true;
}

const Command command_scrub = {
    "scrub",
    "[PATH]",
    "Read every replica, verify its checksum, and replace those that are damaged",
    "It fails, naming the file, for each that has no good copy. Such a file gives EIO until it is written "
    "anew,\n"
    "its object is put back, or --accept takes what is left of it.\n\n"
    "  atlasctl -f fed scrub\n"
    "  atlasctl -f fed scrub --accept /survey/2019.bin",
    .arguments = {0, 1},
    .options = OPTIONS(WATCH_RATE_OPTION,
                       FLAG("accept", &accept_option, "Take files that have no good copy as they now are")),
    .run = run_scrub,
};

const Command command_fsck = {
    "fsck",
    "[--repair]",
    "Compare the catalog with itself and with the sites, while they are in use",
    "It looks at names and sizes; 'scrub' reads the bytes. --repair replaces "
    "missing replicas, and moves what the\n"
    "catalog does not know to the site's atlasfs-quarantine.\n\n"
    "  atlasctl -f fed fsck --repair",
    .options = OPTIONS(FLAG("repair", &repair_option, "Mend what can be mended")),
    .run = run_fsck,
};

const Command command_rebalance = {
    "rebalance",
    "",
    "Move files until each site holds the same share of its space",
    "Chunks and adopted files stay where they are, and no file leaves its sites policy.\n\n"
    "  atlasctl -f fed rebalance --rate 50M",
    .options = OPTIONS(WATCH_RATE_OPTION),
    .run = run_rebalance,
};

const Command command_adopt = {
    "adopt",
    "SITE:SUBDIR PATH [--own]",
    "Take in files that already lie on a site, without copying them",
    "Run again, it brings in what has changed there. The originals are never changed or removed: a file is "
    "copied\n"
    "when it is first written. With --own they are treated as any other of the federation's files, for "
    "good.\n\n"
    "  atlasctl -f fed adopt a:survey/2019 /survey/2019\n"
    "  atlasctl -f fed adopt b:. /oslo --own",
    .arguments = {2, 2},
    .options = OPTIONS(FLAG("own", &own_option, "Let the federation write, move and remove the originals")),
    .run = run_adopt,
};

const Command command_config = {
    "config",
    "[KEY=VALUE...]",
    "Show or change the settings of the whole federation",
    "  repair_after    how long a site may be away before its replicas are made again elsewhere\n"
    "  repair_rate     bytes a second for unaided copying; 0 for no limit\n"
    "  check_every     the pause between rounds of looking for every replica; 0 for no rounds\n"
    "  scrub_every     how often those rounds read and verify each replica; 0 for never\n"
    "  scrub_rate      bytes a second for that, on each site\n"
    "  collect_after   how often leftovers are looked for, and how old a mount's must be\n"
    "  backup_every    how often a changed catalog is copied to the sites; 0 for never\n"
    "  job_output      the most bytes of result that a job may have\n"
    "  graph_memory    the most that a site's copy of the feature graph takes\n"
    "  feature_order   the features that come first in its paths, with commas\n"
    "An empty value goes back to the default.\n\n"
    "  atlasctl -f fed config repair_after=10m repair_rate=25M",
    .arguments = {0, ANY_NUMBER},
    .run = run_config,
};
