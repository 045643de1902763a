/* atlasctl doctor. */
#include "cli/commands/doctor.h"

#include "base/error.h"
#include "base/mounts.h"
#include "cli/output.h"

static const char *member(const json_t *finding, const char *key)
{
    return json_string_value(json_object_get(finding, key));
}

static bool run_doctor(Invocation *invocation, GError **error)
{
    json_auto_t *findings = json_array();
    g_autofree char *here = mounts_resolve(".", true);
    g_autoptr(Mount) mount = mounts_find(here, NULL);
    doctor_check_machine(findings);
    if (invocation->federation || mount)
        doctor_check_federation(findings, invocation);
    else
        doctor_note(findings, FINDING_WARNING, "federation", "none was looked at: name one with -f");
    size_t problems = 0;
    Grid *grid = invocation->json ? NULL : grid_new();
    for (size_t i = 0; i < json_array_size(findings); i++) {
        const json_t *finding = json_array_get(findings, i);
        problems += g_str_equal(member(finding, "result"), SEVERITY_NAMES[FINDING_PROBLEM]);
        if (grid)
            grid_add(grid, member(finding, "result"), member(finding, "check"), member(finding, "text"),
                     NULL);
    }
    if (grid)
        grid_print(grid);
    else
        output_json(json_pack("{s:O}", "findings", findings));
    return !problems || fail(error, EIO, "%zu problem%s", problems, problems == 1 ? "" : "s");
}

const Command command_doctor = {
    "doctor", "", "Look for the usual mistakes, on this machine and in the federation",
    "It changes nothing, and fails if it finds a problem. Run it as the user who mounts.\n\n"
    "  atlasctl doctor             # this machine alone\n"
    "  atlasctl -f fed doctor",
    .run = run_doctor};
