#include "cli/commands/flags.h"

#include "base/mounts.h"
#include "cli/output.h"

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

void flags_warn_of_idle(const Command *command, const Invocation *invocation, char *const *words,
                        const char *federation)
{
    for (size_t i = 0; i < G_N_ELEMENTS(actions); i++)
        if (actions[i].command == command && is_given(words, actions[i].flag) &&
            !g_str_equal(invocation->args[0], actions[i].action))
            output_note("warning: %s has no effect here: it is for '%s %s'", actions[i].flag, command->name,
                        actions[i].action);
    bool prints_bytes = (command == &command_query && !is_given(words, "--explain")) ||
                        (command == &command_get && g_str_equal(invocation->args[1], "-"));
    if (invocation->json && prints_bytes)
        output_note("warning: --json has no effect here: the bytes are printed as they are");
    bool takes_directory = command == &command_up || command == &command_down || command == &command_recover;
    if (federation && takes_directory && invocation->count && !is_same_place(federation, invocation->args[0]))
        output_note("warning: -f has no effect here: '%s' acts on %s", command->name, invocation->args[0]);
}
