#include "site/registry.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/locks.h"
#include "base/text.h"
#include "geo/apps/app.h"
#include "proto/message.h"

#include <sys/stat.h>
#include <unistd.h>

#define APPS_FORMAT 1
#define DEFAULTS                                                   \
    {                                                              \
        .user = "nobody", .memory_bytes = 2 * GIB, .seconds = 3600 \
    }

enum {
    MAX_PROGRAMS = 256
};

struct Registry {
    const char *path;
    GMutex lock;
    int64_t changed_ns; /* the file's, as it was read; 0 for none */
    GArray *programs;
    Arena *arena;
    GError *error;
};

Registry *registry_new(const char *path)
{
    Registry *registry = g_new(Registry, 1);
    *registry = (Registry){.path = path, .programs = g_array_new(FALSE, FALSE, sizeof(Program))};
    return registry;
}

static char **copy_words(char **words, Arena *arena)
{
    char **copy = (char **)arena_alloc(arena, (g_strv_length(words) + 1) * sizeof(char *));
    for (size_t i = 0; words[i]; i++)
        copy[i] = arena_text(arena, words[i]);
    return copy;
}

static bool parse_choice(const char *value, const char *no, const char *yes, bool *choice, GError **error)
{
    *choice = g_ascii_strcasecmp(value, yes) == 0;
    return *choice || g_ascii_strcasecmp(value, no) == 0 ||
           fail(error, EINVAL, "it must be %s or %s", no, yes);
}

static bool parse_key(Program *program, const char *key, const char *value, Arena *arena, GError **error)
{
    if (g_str_equal(key, "command")) {
        g_auto(GStrv) words = NULL;
        if (!g_shell_parse_argv(value, NULL, &words, NULL) || !g_path_is_absolute(*words))
            return fail(error, EINVAL,
                        "it must be a program's absolute path and its arguments, with quotes in pairs");
        program->command = copy_words(words, arena);
        return true;
    }
    if (g_str_equal(key, "user")) {
        program->user = arena_text(arena, value);
        return true;
    }
    if (g_str_equal(key, "memory"))
        return text_parse_quantity(value, &program->memory_bytes, error);
    if (g_str_equal(key, "time"))
        return text_parse_duration(value, &program->seconds, error);
    if (g_str_equal(key, "input"))
        return parse_choice(value, "lines", "files", &program->whole_files, error);
    if (g_str_equal(key, "arguments"))
        return parse_choice(value, "no", "yes", &program->takes_arguments, error);
    return fail(error, EINVAL, "the keys are command, input, arguments, user, memory and time");
}

static bool parse_program(GKeyFile *file, Program *program, Arena *arena, GError **error)
{
    if (!text_check_name(program->name, error))
        return false;
    if (app_find(program->name))
        return fail(error, EINVAL, "that app is built in");
    g_auto(GStrv) keys = g_key_file_get_keys(file, program->name, NULL, NULL);
    for (char **key = keys; *key; key++) {
        g_autofree char *value = g_key_file_get_value(file, program->name, *key, NULL);
        if (!parse_key(program, *key, value, arena, error))
            return fail_prefix(error, "%s", *key);
    }
    return program->command || fail(error, EINVAL, "it lacks 'command'");
}

bool registry_parse(GKeyFile *file, GArray *programs, Arena *arena, GError **error)
{
    g_auto(GStrv) names = g_key_file_get_groups(file, NULL);
    for (char **name = names; *name; name++) {
        if (g_str_equal(*name, KEYFILE_GROUP))
            continue;
        Program program = DEFAULTS;
        program.name = arena_text(arena, *name);
        if (!parse_program(file, &program, arena, error))
            return fail_prefix(error, "[%s]", *name);
        g_array_append_val(programs, program);
    }
    return programs->len <= MAX_PROGRAMS ||
           fail(error, EINVAL, "it may register at most %d programs", MAX_PROGRAMS);
}

static bool load(Registry *registry, const struct stat *info, GError **error)
{
    if (info->st_mode & (S_IWGRP | S_IWOTH) || (info->st_uid && info->st_uid != geteuid()))
        return fail(error, EPERM, "%s can be written by other users than the agent's", registry->path);
    g_autoptr(GKeyFile) file = keyfile_load(registry->path, "apps", APPS_FORMAT, error);
    return file && (registry_parse(file, registry->programs, registry->arena, error) ||
                    fail_prefix(error, "%s", registry->path));
}

static void refresh(Registry *registry)
{
    struct stat info;
    bool present = registry->path && stat(registry->path, &info) == 0;
    int64_t changed_ns = present ? timespec_to_ns(info.st_ctim) + info.st_size : 0;
    if (changed_ns == registry->changed_ns)
        return;
    registry->changed_ns = changed_ns;
    g_array_set_size(registry->programs, 0);
    g_clear_pointer(&registry->arena, arena_free);
    g_clear_error(&registry->error);
    registry->arena = arena_new();
    if (!present || load(registry, &info, &registry->error))
        return;
    g_array_set_size(registry->programs, 0);
    g_warning("no programs are registered: %s", registry->error->message);
}

bool registry_find(Registry *registry, const char *name, Program *program, Arena *arena, GError **error)
{
    *program = (Program)DEFAULTS;
    program->name = name;
    program->takes_arguments = true;
    if (app_find(name))
        return true;
    LOCK(registry);
    refresh(registry);
    for (unsigned i = 0; i < registry->programs->len; i++) {
        const Program *known = &g_array_index(registry->programs, Program, i);
        if (!g_str_equal(known->name, name))
            continue;
        *program = *known;
        program->name = name;
        program->command = copy_words(known->command, arena);
        program->user = arena_text(arena, known->user);
        return true;
    }
    return fail(error, ENOENT, "%s is not registered there", name);
}

void registry_report(Registry *registry, Atlas__SiteReport *report, Arena *arena)
{
    LOCK(registry);
    refresh(registry);
    for (unsigned i = 0; i < registry->programs->len; i++) {
        const Program *program = &g_array_index(registry->programs, Program, i);
        Atlas__RegisteredApp *app = MESSAGE_NEW(arena, registered_app);
        app->name = arena_text(arena, program->name);
        app->whole_files = program->whole_files;
        app->takes_arguments = program->takes_arguments;
        MESSAGE_APPEND(arena, report, apps, app);
    }
    if (registry->error)
        report->apps_problem = message_error_text(arena, registry->error);
}
