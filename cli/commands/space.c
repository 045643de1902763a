/* atlasctl trash and quota. */
#include "cli/output.h"
#include "cli/watch.h"

#include <inttypes.h>

#define NO_ID G_MININT64

static gint64 id_option = NO_ID;

static void take_entries(const void *reply, void *entries)
{
    const Atlas__TrashPage *page = reply;
    for (size_t i = 0; i < page->n_entries; i++)
        g_ptr_array_add(entries, page->entries[i]);
}

static void print_trash(GPtrArray *entries)
{
    Grid *grid = grid_new();
    grid_add(grid, "ID", "REMOVED", "KEPT UNTIL", "SIZE", "PATH", NULL);
    for (unsigned i = 0; i < entries->len; i++) {
        const Atlas__TrashEntry *entry = entries->pdata[i];
        grid_add(grid, output_format("%" PRIu64, entry->id), output_time(entry->removed_ns),
                 output_time(entry->expires_ns), output_bytes((double)entry->size), bytes_text(entry->path),
                 NULL);
    }
    grid_print(grid);
}

static json_t *trash_json(GPtrArray *entries)
{
    json_t *files = json_array();
    for (unsigned i = 0; i < entries->len; i++) {
        const Atlas__TrashEntry *entry = entries->pdata[i];
        json_array_append_new(files,
                              json_pack("{s:I, s:o, s:I, s:s, s:s}", "id", (json_int_t)entry->id, "path",
                                        output_text(bytes_text(entry->path)), "bytes",
                                        (json_int_t)entry->size, "removed", output_time(entry->removed_ns),
                                        "expires", output_time(entry->expires_ns)));
    }
    return json_pack("{s:o}", "files", files);
}

static bool run_trash(Invocation *invocation, GError **error)
{
    const char *action = invocation->count ? invocation->args[0] : "list";
    Atlas__TrashRequest request = ATLAS__TRASH_REQUEST__INIT;
    if (id_option != NO_ID && id_option < 1)
        return fail_misuse(error, "--id takes a number that 'trash list' shows");
    request.id = (uint64_t)MAX(id_option, 0);
    bool restore = g_str_equal(action, "restore") && (invocation->count == 2 || request.id);
    if (!restore && !g_str_equal(action, "list") && !g_str_equal(action, "empty"))
        return fail_misuse(error, "use 'trash list [PATH]', 'trash restore PATH' or 'trash empty [PATH]'");
    if (!command_path_argument(invocation, 1, &request.path, error))
        return false;
    if (!g_str_equal(action, "list"))
        return watch_and_sum_up(invocation, restore ? "RestoreTrash" : "EmptyTrash", &request,
                                restore ? "restored" : "removed", "file", error);
    g_autoptr(GPtrArray) entries = g_ptr_array_new();
    if (!command_stream(invocation, "ListTrash", &request, take_entries, entries, error))
        return false;
    if (invocation->json)
        output_json(trash_json(entries));
    else
        print_trash(entries);
    return true;
}

static json_t *limit_json(uint64_t limit)
{
    return limit ? json_integer((json_int_t)limit) : json_null();
}

static bool run_quota(Invocation *invocation, GError **error)
{
    Atlas__PathRequest request = ATLAS__PATH_REQUEST__INIT;
    const Atlas__Quotas *all = command_path_argument(invocation, 0, &request.path, error)
                                   ? command_call(invocation, "ListQuotas", &request, error)
                                   : NULL;
    if (!all)
        return false;
    json_auto_t *quotas = json_array();
    Grid *grid = grid_new();
    grid_add(grid, "USED", "QUOTA", "FILES", "QUOTA", "PATH", NULL);
    for (size_t i = 0; i < all->n_quotas; i++) {
        const Atlas__Quota *quota = all->quotas[i];
        grid_add(grid, output_bytes((double)quota->bytes),
                 quota->max_bytes ? output_bytes((double)quota->max_bytes) : "none",
                 output_format("%" PRIu64, quota->files),
                 quota->max_files ? output_format("%" PRIu64, quota->max_files) : "none",
                 bytes_text(quota->path), NULL);
        json_array_append_new(
            quotas,
            json_pack("{s:o, s:I, s:o, s:I, s:o}", "path", output_text(bytes_text(quota->path)), "bytes",
                      (json_int_t)quota->bytes, "quota", limit_json(quota->max_bytes), "files",
                      (json_int_t)quota->files, "quota_files", limit_json(quota->max_files)));
    }
    if (invocation->json) {
        g_ptr_array_set_size(grid, 0);
        output_json(json_pack("{s:O}", "quotas", quotas));
    }
    grid_print(grid);
    return true;
}

const Command command_trash = {
    "trash",
    "[list [PATH] | restore PATH | empty [PATH]]",
    "List, bring back or drop removed files",
    "A file that is removed or renamed over is kept for as long as its directory's trash policy says. "
    "'restore'\n"
    "brings back the last that each path at or below PATH had, or with --id that one.\n\n"
    "  atlasctl -f fed policy set / trash=7d\n"
    "  atlasctl -f fed trash restore /survey",
    .arguments = {0, 2},
    .options = OPTIONS(OPTION("id", INT64, &id_option, "Only the file that 'list' shows with this", "ID")),
    .run = run_trash,
};

const Command command_quota = {
    "quota",
    "[PATH]",
    "Show the quotas at, above and below PATH, and their use",
    "  atlasctl -f fed policy set /home/ada quota=500G quota_files=1M\n"
    "  atlasctl -f fed quota /home",
    .arguments = {0, 1},
    .run = run_quota,
};
