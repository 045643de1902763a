/* atlasctl versions. */
#include "cli/command.h"
#include "cli/output.h"

#include <inttypes.h>

#define NO_VERSION G_MININT

static int restore_option = NO_VERSION, delete_option = NO_VERSION;

static void print_versions(const Atlas__VersionList *list)
{
    Grid *grid = grid_new();
    grid_add(grid, "VERSION", "MODIFIED", "BYTES", NULL);
    for (size_t i = 0; i < list->n_versions; i++)
        grid_add(grid, output_format("%zu", i + 1), output_time(list->versions[i]->mtime_ns),
                 output_format("%" PRIu64, list->versions[i]->size), NULL);
    grid_print(grid);
}

static json_t *versions_json(const Atlas__VersionList *list)
{
    json_t *versions = json_array();
    for (size_t i = 0; i < list->n_versions; i++)
        json_array_append_new(versions, json_pack("{s:I, s:I, s:s}", "version", (json_int_t)i + 1, "bytes",
                                                  (json_int_t)list->versions[i]->size, "modified",
                                                  output_time(list->versions[i]->mtime_ns)));
    return json_pack("{s:o}", "versions", versions);
}

static bool run_versions(Invocation *invocation, GError **error)
{
    if (restore_option != NO_VERSION && delete_option != NO_VERSION)
        return fail_misuse(error, "use either --restore or --delete");
    if (MAX(restore_option, delete_option) != NO_VERSION && MAX(restore_option, delete_option) < 1)
        return fail_misuse(error, "versions count from 1, the newest");
    Atlas__VersionsRequest request = MESSAGE(versions_request, .restore = (uint32_t)MAX(restore_option, 0),
                                             .remove = (uint32_t)MAX(delete_option, 0));
    const Atlas__VersionList *list = command_path_argument(invocation, 0, &request.path, error)
                                         ? command_call(invocation, "Versions", &request, error)
                                         : NULL;
    if (list && invocation->json)
        output_json(versions_json(list));
    else if (list)
        print_versions(list);
    return list;
}

const Command command_versions = {
    "versions",
    "PATH [--restore N | --delete N]",
    "List, restore or delete the versions of a file",
    "Under layout=packed and layout=tiles, the policy key versions says how many are kept. 1 is the newest, "
    "and\n"
    "PATH+version=N reads one. Restoring makes it the newest and loses no other.\n\n"
    "  atlasctl -f fed versions /tiles/12/654/1583.png\n"
    "  atlasctl -f fed versions /tiles/12/654/1583.png --restore 2",
    .arguments = {1, 1},
    .options = OPTIONS(OPTION("restore", INT, &restore_option, "Make this version the file's contents", "N"),
                       OPTION("delete", INT, &delete_option, "Drop this version", "N")),
    .run = run_versions,
};
