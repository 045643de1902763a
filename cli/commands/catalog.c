/* atlasctl catalog. */
#include "base/catalog_url.h"
#include "base/error.h"
#include "cli/deploy/up.h"
#include "cli/output.h"

/* A federation that was running is started again, whether or not its catalog has moved. */
static bool move(Invocation *invocation, const Federation *federation, const char *target, GError **error)
{
    if (!catalog_url_check(target, error) || !up_lock(federation, error))
        return false;
    bool was_running = up_has_manager(federation);
    if (!up_stop_manager(invocation, federation, error))
        return false;
    g_autoptr(GError) cause = NULL;
    bool moved = up_run_manager(federation, "--move-to", target, &cause);
    g_autoptr(Federation) after =
        was_running ? federation_open(federation->directory, false, moved ? error : NULL) : NULL;
    bool started = !was_running || (after && up_start(invocation, after, moved ? error : NULL));
    return moved ? started : error_move(error, &cause);
}

static bool run_catalog(Invocation *invocation, GError **error)
{
    if (invocation->count && (invocation->count != 2 || !g_str_equal(invocation->args[0], "move")))
        return fail_misuse(error, "use 'catalog' or 'catalog move sqlite|URL'");
    if (!invocation->federation || !g_file_test(invocation->federation, G_FILE_TEST_IS_DIR))
        return fail_misuse(error, "name the federation's directory with -f, on the manager's machine");
    g_autoptr(Federation) federation = federation_open(invocation->federation, false, error);
    if (!federation || (invocation->count && !move(invocation, federation, invocation->args[1], error)))
        return false;
    const char *catalog = invocation->count     ? invocation->args[1]
                          : federation->catalog ? federation->catalog
                                                : CATALOG_IN_SQLITE;
    if (invocation->json)
        output_json(json_pack("{s:o}", "catalog", output_text(catalog)));
    else
        output_line("%s", catalog);
    return true;
}

const Command command_catalog = {
    "catalog",
    "[move sqlite|URL]",
    "Show where the catalog is, or move it between SQLite and PostgreSQL",
    "Stop the standbys first. Mounts pause while it is copied, and the old "
    "catalog is kept under another name.\n\n"
    "  atlasctl -f fed catalog move postgresql://atlas@db.example/atlas",
    .arguments = {0, 2},
    .run = run_catalog,
};
