/* atlas-sim: the placement engine against simulated federations. */
#include "base/error.h"
#include "base/keyfile.h"
#include "base/process.h"
#include "sim/dispersal.h"
#include "sim/report.h"

#include <stdio.h>

#define SCENARIO_FORMAT 1

static char *directory;
static gboolean timed;

static const GOptionEntry entries[] = {
    {"output", 'o', 0, G_OPTION_ARG_FILENAME, (void *)&directory, "Also write NAME.csv and NAME.svg there",
     "DIR"},
    {"time", 0, 0, G_OPTION_ARG_NONE, &timed, "Show how long each plan took to make", NULL},
    G_OPTION_ENTRY_NULL,
};

/* Frees the text. */
static bool save(const char *scenario_path, const char *extension, char *text, GError **error)
{
    g_autofree char *contents = text;
    g_autofree char *name = g_path_get_basename(scenario_path);
    *strchrnul(name + 1, '.') = '\0';
    g_autofree char *path = g_strdup_printf("%s/%s.%s", directory, name, extension);
    return (g_mkdir_with_parents(directory, 0777) == 0 || fail_errno(error, "make %s", directory)) &&
           g_file_set_contents(path, contents, -1, error);
}

static bool simulate_dispersal(const char *path, GKeyFile *file, GError **error)
{
    g_autofree char *table = NULL;
    g_autofree char *csv = NULL;
    process_warn_of_option(timed, "--time", "on a scenario of dispersion");
    if (!dispersal_run(file, &table, &csv, error))
        return fail_prefix(error, "%s", path);
    (void)puts(table);
    return !directory || save(path, "csv", g_steal_pointer(&csv), error);
}

static bool simulate(const char *path, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GKeyFile) file = keyfile_load(path, "scenario", SCENARIO_FORMAT, error);
    if (file && g_key_file_has_group(file, DISPERSAL_GROUP))
        return simulate_dispersal(path, file, error);
    Scenario scenario;
    if (!file || !scenario_parse(file, &scenario, arena, error))
        return file && fail_prefix(error, "%s", path);
    const Results *results = simulation_run(&scenario, arena);
    g_autofree char *tables = report_tables(&scenario, results, timed);
    (void)puts(tables);
    return !directory || (save(path, "csv", report_csv(&scenario, results, timed), error) &&
                          save(path, "svg", report_chart(&scenario, results), error));
}

int main(int argc, char **argv)
{
    process_start("atlas-sim");
    process_parse_options(
        "SCENARIO...",
        "Compares JRAP with other strategies, or measures dispersion and gossip, as scenario files say.\n\n"
        "  atlas-sim -o results sim/scenarios/*.conf",
        entries, &argc, &argv);
    process_log_to_stderr();
    if (argc < 2)
        process_die(EXIT_MISUSE, "usage: atlas-sim SCENARIO... (see --help)");
    g_autoptr(GError) error = NULL;
    for (int i = 1; i < argc; i++)
        if (!simulate(argv[i], &error))
            process_die(EXIT_FAILURE, "%s", error->message);
    process_exit(EXIT_SUCCESS);
}
