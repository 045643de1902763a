/* atlasctl policy. */
#include "base/error.h"
#include "cli/command.h"
#include "cli/output.h"
#include "client/namespace/names.h"
#include "client/namespace/xattrs.h"

static gboolean force;

static bool parse_change(Invocation *invocation, const char *argument, bool remove, Atlas__Xattr *xattr,
                         GError **error)
{
    char *name = (char *)argument;
    char *value = NULL;
    PolicyKey key = 0;
    g_autoptr(GError) cause = NULL;
    if (!remove && !command_split_pair(invocation, argument, &name, &value, error))
        return false;
    if (!policy_find_key(name, &key, &cause) || (value && !policy_check_value(key, value, &cause)))
        return fail_misuse(error, "%s", cause->message);
    xattr->name = bytes_of(arena_take(invocation->arena, g_strconcat(POLICY_PREFIX, name, NULL)));
    xattr->value = bytes_of(value ? value : "");
    xattr->remove = remove;
    return true;
}

static bool change(Invocation *invocation, const char *path, bool remove, GError **error)
{
    Atlas__SetXattrs *set = MESSAGE_NEW(invocation->arena, set_xattrs);
    bool of_home = false;
    for (char **argument = invocation->args + 2; *argument; argument++) {
        Atlas__Xattr *xattr = MESSAGE_NEW(invocation->arena, xattr);
        if (!parse_change(invocation, *argument, remove, xattr, error))
            return false;
        MESSAGE_APPEND(invocation->arena, set, xattrs, xattr);
        of_home |= g_str_equal(bytes_text(xattr->name) + strlen(POLICY_PREFIX), policy_key_name(POLICY_HOME));
    }
    if (force && !of_home)
        return fail_misuse(error, "--force is only for a change of the key home");
    set->force = force;
    /* A file that has just been closed must not be taken for one that is still being written. */
    if (of_home && !command_call(invocation, "Flush", MESSAGE_NEW(invocation->arena, empty), error))
        return false;
    Client *client = command_client(invocation, error);
    Attr dir;
    if (!client || !names_resolve(client, path, &dir, error))
        return false;
    set->ino = dir.ino;
    return (xattrs_set(client, set, error) && names_sync(client, dir.ino, error)) ||
           fail_prefix(error, "%s", path);
}

static void show(const Invocation *invocation, const Atlas__Policy *policy)
{
    json_auto_t *json = json_object();
    Grid *grid = grid_new();
    for (size_t i = 0; i < policy->n_values; i++) {
        const Atlas__PolicyValue *value = policy->values[i];
        const char *origin = bytes_text(value->origin);
        if (!*value->value)
            continue;
        g_autofree char *pair = g_strconcat(value->key, "=", value->value, NULL);
        g_autofree char *note = *origin ? g_strconcat("(set on ", origin, ")", NULL) : g_strdup("(default)");
        json_object_set_new(json, value->key, output_text(value->value));
        if (!invocation->json)
            grid_add(grid, pair, note, NULL);
    }
    grid_print(grid);
    if (invocation->json)
        output_json(json_incref(json));
}

static bool list(Invocation *invocation, GError **error)
{
    Atlas__PathRequest request = ATLAS__PATH_REQUEST__INIT;
    const Atlas__Policy *policy = command_path_argument(invocation, 1, &request.path, error)
                                      ? command_call(invocation, "ListPolicies", &request, error)
                                      : NULL;
    if (!policy)
        return false;
    json_auto_t *directories = json_array();
    Grid *grid = grid_new();
    for (size_t i = 0; i < policy->n_values;) {
        const char *path = bytes_text(policy->values[i]->origin);
        g_autoptr(GString) pairs = g_string_new(NULL);
        json_t *keys = json_object();
        for (; i < policy->n_values && g_str_equal(bytes_text(policy->values[i]->origin), path); i++) {
            const Atlas__PolicyValue *value = policy->values[i];
            g_string_append_printf(pairs, "%s%s=%s", pairs->len ? " " : "", value->key, value->value);
            json_object_set_new(keys, value->key, output_text(value->value));
            if (*value->warning)
                output_note("warning: %s: %s", path, value->warning);
        }
        json_array_append_new(directories,
                              json_pack("{s:o, s:o}", "path", output_text(path), "policy", keys));
        if (!invocation->json)
            grid_add(grid, path, pairs->str, NULL);
    }
    grid_print(grid);
    if (invocation->json)
        output_json(json_pack("{s:O}", "directories", directories));
    return true;
}

static bool run_policy(Invocation *invocation, GError **error)
{
    const char *action = invocation->args[0];
    if (g_str_equal(action, "list") && invocation->count <= 2 && !force)
        return list(invocation, error);
    bool get = g_str_equal(action, "get");
    bool unset = g_str_equal(action, "unset");
    if (get ? invocation->count != 2 || force
            : invocation->count < 3 || (!unset && !g_str_equal(action, "set")))
        return fail_misuse(error, "use 'policy set PATH KEY=VALUE...', 'policy unset PATH KEY...', 'policy "
                                  "get PATH' or 'policy list [PATH]'");
    const char *path = command_path(invocation, invocation->args[1], error);
    if (!path || (!get && !change(invocation, path, unset, error)))
        return false;
    Atlas__PathRequest request = MESSAGE(path_request, .path = bytes_of(path));
    const Atlas__Policy *policy = command_call(invocation, "GetPolicy", &request, error);
    if (!policy)
        return false;
    if (get || invocation->json)
        show(invocation, policy);
    for (size_t i = 0; i < policy->n_values; i++)
        if (*policy->values[i]->warning)
            output_note("warning: %s", policy->values[i]->warning);
    return true;
}

const Command command_policy = {
    "policy",
    "set PATH KEY=VALUE... | unset PATH KEY... | get PATH | list [PATH]",
    "Set or show a directory's policy, which those below it inherit",
    "  layout=plain|records    records: CSV files are cut into chunks, and have views\n"
    "  layout=packed|tiles     small files and map tiles share packs, and have versions\n"
    "  layout=raster           scenes are cut into bricks, and have views\n"
    "  access=blocks|lines|columns|diagonal    how rasters will mostly be read\n"
    "  sites=all|A,B           where new files may go\n"
    "  replicas=N              how many sites keep each file\n"
    "  keep=none|A,B           sites that always get one of those replicas\n"
    "  evict_after=off|30d     a file unchanged for that long stays on those sites alone\n"
    "  home=SITE               only that site's station writes here, connected or not\n"
    "  trash=off|7d            how long removed files are kept\n"
    "  quota=, quota_files=    the most bytes and names below the directory, or none\n"
    "  lat=, lon=, time=       columns, where they are not detected; time=date,hour joins two\n"
    "  time_format=            as for strptime, or epoch or epoch_ms\n"
    "  ignore=GLOB,GLOB        files that are not data\n"
    "A key that has no effect in the directory is kept for those below it, with a warning.\n"
    "'list' shows the directories at or below PATH that set any key.\n\n"
    "  atlasctl -f fed policy set /quakes layout=records sites=a,b\n"
    "  atlasctl policy get /mnt/atlas/quakes",
    .arguments = {1, ANY_NUMBER},
    .options = OPTIONS(FLAG("force", &force, "Take a home from a station that is gone")),
    .run = run_policy,
};
