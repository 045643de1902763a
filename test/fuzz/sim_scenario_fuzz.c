/* A scenario is refused, or can be run and reported. */
#include "sim/report.h"
#include "test/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GKeyFile) file = fuzz_key_file(data, size);
    g_autoptr(Arena) arena = arena_new();
    GError *error = NULL;
    Scenario scenario;
    if (!file || !fuzz_outcome(scenario_parse(file, &scenario, arena, &error), &error, EINVAL, EINVAL) ||
        scenario.site_count > 100)
        return 0;
    scenario.draws = 1;
    for (size_t i = 0; i < scenario.job_count; i++)
        scenario.jobs[i].count = MIN(scenario.jobs[i].count, 2);
    const Results *results = simulation_run(&scenario, arena);
    g_free(report_tables(&scenario, results, true));
    g_free(report_csv(&scenario, results, true));
    g_free(report_chart(&scenario, results));
    return 0;
}
