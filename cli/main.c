/* atlasctl: the admin's command. */
#include "base/mounts.h"
#include "base/process.h"
#include "cli/command.h"
#include "cli/output.h"

#include <stdio.h>

static const Command *const commands[] = {
    &command_up,       &command_down,    &command_status,  &command_site,      &command_invite,
    &command_revoke,   &command_renew,   &command_policy,  &command_put,       &command_get,
    &command_where,    &command_explain, &command_migrate, &command_sync,      &command_query,
    &command_describe, &command_job,     &command_adopt,   &command_rebalance, &command_scrub,
    &command_fsck,     &command_trash,   &command_quota,   &command_backup,    &command_restore,
    &command_recover,  &command_catalog, &command_config,  &command_versions,  &command_unpack,
    &command_find,     &command_raster,  &command_top,     &command_doctor,    &command_links,
    &command_backlog,
};

static Invocation invocation;
static gboolean json;

static const GOptionEntry common_options[] = {
    {"federation", 'f', 0, G_OPTION_ARG_FILENAME, (void *)&invocation.federation,
     "A directory made by 'up', or a credentials file", "FEDERATION"},
    {"json", 0, 0, G_OPTION_ARG_NONE, &json, "Print JSON", NULL},
};

static void print_usage(FILE *out)
{
    (void)fputs(
        "Usage: atlasctl [-f FEDERATION] [--json] COMMAND [ARGUMENT...]\n\n"
        "Sets up, inspects and uses an atlasfs federation.\n\n"
        "FEDERATION is a directory made by 'up', or a credentials file. The default is $ATLAS_FEDERATION,\n"
        "else the mount that holds the path. A PATH is a federation path or a path inside a mount.\n\n"
        "Commands:\n",
        out);
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        (void)fprintf(out, "  %-9s %s\n", commands[i]->name, commands[i]->brief);
    (void)fputs("\nExamples:\n"
                "  atlasctl up fed --site a=/srv/a --site b=/mnt/nfs/b\n"
                "  atlasctl -f fed policy set /quakes layout=records\n"
                "  atlasctl -f fed migrate /quakes --geohash 9 --to b\n\n"
                "'atlasctl COMMAND --help' says more. Exit status: 0 done, 1 failed, 2 misuse.\n",
                out);
}

/* Finds the command's name among the options that may come before it, and takes it out. */
static const Command *take_command(int *argc, char **argv)
{
    int at = 1;
    bool help = false;
    for (; at < *argc && (*argv[at] == '-' || g_str_equal(argv[at], "help")); at++) {
        if (g_str_equal(argv[at], "--version"))
            process_parse_options("", "", NULL, &(int){2}, &(char **){(char *[]){argv[0], argv[at], NULL}});
        if (g_str_equal(argv[at], "help"))
            argv[at] = (char *)"--help";
        help |= g_str_equal(argv[at], "--help") || g_str_equal(argv[at], "-h");
        at += g_str_equal(argv[at], "-f") || g_str_equal(argv[at], "--federation");
    }
    if (at >= *argc) {
        print_usage(help ? stdout : stderr);
        process_exit(help ? EXIT_SUCCESS : EXIT_MISUSE);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        if (g_str_equal(argv[at], commands[i]->name)) {
            memmove((void *)(argv + at), (void *)(argv + at + 1), (size_t)((*argc)-- - at) * sizeof(char *));
            return commands[i];
        }
    }
    process_die(EXIT_MISUSE, "unknown command '%s' (see --help)", argv[at]);
}

/* Flags that belong to one action of their command. */
static const struct {
    const Command *command;
    const char *flag, *action;
} actions[] = {
    {&command_site, "--wait", "drain"},   {&command_site, "--rate", "drain"},
    {&command_site, "--force", "remove"}, {&command_job, "--app", "run"},
    {&command_job, "--put", "run"},       {&command_job, "--beta", "run"},
    {&command_job, "--shares", "run"},    {&command_job, "--detach", "run"},
};

static bool is_given(char *const *words, const char *flag)
{
    g_autofree char *with_value = g_strconcat(flag, "=", NULL);
    for (; *words && !g_str_equal(*words, "--"); words++)
        if (g_str_equal(*words, flag) || g_str_has_prefix(*words, with_value))
            return true;
    return false;
}

static bool is_same_place(const char *one, const char *other)
{
    g_autofree char *first = mounts_resolve(one, true);
    g_autofree char *second = mounts_resolve(other, true);
    return g_str_equal(first, second);
}

/* Warns of flags that are accepted where they can have no effect. `words` is the command line as it was
 * given, and `federation` the value of -f, or NULL. */
static void warn_of_idle_flags(const Command *command, char *const *words, const char *federation)
{
    for (size_t i = 0; i < G_N_ELEMENTS(actions); i++)
        if (actions[i].command == command && is_given(words, actions[i].flag) &&
            !g_str_equal(invocation.args[0], actions[i].action))
            output_note("warning: %s has no effect here: it is for '%s %s'", actions[i].flag, command->name,
                        actions[i].action);
    bool prints_bytes = (command == &command_query && !is_given(words, "--explain")) ||
                        (command == &command_get && g_str_equal(invocation.args[1], "-"));
    if (invocation.json && prints_bytes)
        output_note("warning: --json has no effect here: the bytes are printed as they are");
    bool takes_directory = command == &command_up || command == &command_down || command == &command_recover;
    if (federation && takes_directory && invocation.count && !is_same_place(federation, invocation.args[0]))
        output_note("warning: -f has no effect here: '%s' acts on %s", command->name, invocation.args[0]);
}

static void parse(const Command *command, int argc, char **argv)
{
    g_autoptr(GArray) options = g_array_new(TRUE, TRUE, sizeof(GOptionEntry));
    for (const GOptionEntry *option = command->options; option && option->long_name; option++)
        g_array_append_vals(options, option, 1);
    g_array_append_vals(options, common_options, G_N_ELEMENTS(common_options));
    g_autofree char *usage = g_strconcat(command->name, " ", command->parameters, NULL);
    g_autofree char *summary = g_strconcat(command->brief, ".\n\n", command->details, NULL);
    g_auto(GStrv) words = g_strdupv(argv);
    process_parse_options(usage, summary, (const GOptionEntry *)options->data, &argc, &argv);
    invocation.args = argv + 1;
    invocation.count = (unsigned)argc - 1;
    invocation.args[invocation.count] = NULL;
    invocation.json = json;
    const char *named = invocation.federation;
    const char *environment = g_getenv("ATLAS_FEDERATION");
    if (!invocation.federation && environment && *environment)
        invocation.federation = g_strdup(environment);
    if (invocation.count < command->arguments.least || invocation.count > command->arguments.most)
        process_die(EXIT_MISUSE, "usage: atlasctl %s (see 'atlasctl %s --help')", usage, command->name);
    warn_of_idle_flags(command, words, named);
}

int main(int argc, char **argv)
{
    process_start("atlasctl");
    process_log_to_stderr();
    const Command *command = take_command(&argc, argv);
    parse(command, argc, argv);
    invocation.arena = arena_new();
    g_autoptr(GError) error = NULL;
    bool done = command->run(&invocation, &error);
    output_end_progress();
    if (invocation.client)
        client_stop(invocation.client, NULL);
    if (!done)
        process_die(error->domain == G_OPTION_ERROR ? EXIT_MISUSE : EXIT_FAILURE, "%s: %s", command->name,
                    error->message);
    process_exit(EXIT_SUCCESS);
}
