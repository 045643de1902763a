/* atlasctl query. */
#include "cli/commands/query.h"

#include "base/error.h"
#include "base/io.h"
#include "cli/output.h"

#include <unistd.h>

static gboolean explain_option, broadcast_option;
static char *via_option;

typedef struct {
    Attr dir;
    const char *name;
    Caller caller;
} Target;

bool query_could_be(Client *client, const char *path)
{
    return views_could_be(strrchr(path, '/')) && !names_resolve(client, path, &(Attr){0}, NULL);
}

static bool find_target(Client *client, const char *path, Target *target, Arena *arena, GError **error)
{
    g_autofree char *parent = g_path_get_dirname(path);
    target->name = strrchr(path, '/') + 1;
    target->caller = command_caller(arena);
    Answer existing = {0};
    if (!names_resolve(client, parent, &target->dir, error) ||
        (*target->name && !names_look_up(client, target->dir.ino, target->name, &existing, error)))
        return false;
    return (*target->name && !existing.attr.ino) ||
           fail(error, EINVAL, "%s is a file or a directory, not a view", path);
}

ViewResult *query_open(Client *client, const char *path, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Target target;
    if (!find_target(client, path, &target, arena, error))
        return NULL;
    ViewResult *view = views_open(client, target.dir.ino, target.name, &target.caller, error);
    if (!view)
        error_prefix(error, "%s", path);
    return view;
}

bool query_write(const ViewResult *view, int fd, GError **error)
{
    g_autofree char *buffer = g_malloc(MIB);
    for (uint64_t offset = 0; offset < view->attr.size; offset += MIB) {
        ssize_t count = view_result_read(view, buffer, MIB, offset, error);
        if (count < 0 || !io_write(fd, buffer, (size_t)count, error))
            return false;
    }
    return true;
}

static json_t *cost_json(SiteCost cost)
{
    return json_pack("{s:I, s:I, s:I, s:I}", "chunks", (json_int_t)cost.chunks, "scans",
                     (json_int_t)cost.scans, "bytes", (json_int_t)cost.bytes, "bytes_read",
                     (json_int_t)cost.bytes_read);
}

static json_t *plan_json(Client *client, const Atlas__ViewPlan *plan, const GArray *costs)
{
    json_t *json = json_pack("{s:I, s:I, s:I, s:{}, s:[]}", "files", (json_int_t)plan->file_count,
                             "file_bytes", (json_int_t)plan->file_bytes, "total_chunks",
                             (json_int_t)plan->chunk_count, "sites", "left_out");
    SiteCost total = {0};
    for (unsigned i = 0; i < costs->len; i++) {
        SiteCost cost = g_array_index(costs, SiteCost, i);
        json_object_set_new(json_object_get(json, "sites"), views_site_name(client, cost.site),
                            cost_json(cost));
        total = (SiteCost){0, total.chunks + cost.chunks, total.scans + cost.scans, total.bytes + cost.bytes,
                           total.bytes_read + cost.bytes_read};
    }
    json_object_update_new(json, cost_json(total));
    for (size_t i = 0; i < plan->n_files; i++) {
        const Atlas__ViewFile *file = plan->files[i];
        if (file->code)
            json_array_append_new(json_object_get(json, "left_out"),
                                  json_pack("{s:o, s:o}", "file", output_text(bytes_text(file->path)), "why",
                                            output_text(file->problem)));
    }
    return json;
}

static json_int_t number(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

static void print_plan(json_t *plan)
{
    output_line("%lld of %lld chunks can match, and %lld of %lld files must be scanned: %s to read, "
                "for %s of files",
                number(plan, "chunks"), number(plan, "total_chunks"), number(plan, "scans"),
                number(plan, "files"), output_bytes((double)number(plan, "bytes_read")),
                output_bytes((double)number(plan, "file_bytes")));
    Grid *grid = grid_new();
    grid_add(grid, "SITE", "CHUNKS", "SCANS", "BYTES", "TO READ", NULL);
    json_t *sites = json_object_get(plan, "sites");
    for (void *item = json_object_iter(sites); item; item = json_object_iter_next(sites, item)) {
        const json_t *site = json_object_iter_value(item);
        grid_add(grid, json_object_iter_key(item), output_format("%lld", number(site, "chunks")),
                 output_format("%lld", number(site, "scans")), output_bytes((double)number(site, "bytes")),
                 output_bytes((double)number(site, "bytes_read")), NULL);
    }
    grid_print(grid);
    const json_t *left_out = json_object_get(plan, "left_out");
    for (size_t i = 0; i < json_array_size(left_out); i++)
        output_line("not read: %s: %s",
                    json_string_value(json_object_get(json_array_get(left_out, i), "file")),
                    json_string_value(json_object_get(json_array_get(left_out, i), "why")));
    json_decref(plan);
}

static bool explain(Invocation *invocation, Client *client, const char *path, GError **error)
{
    Target target;
    if (!find_target(client, path, &target, invocation->arena, error))
        return false;
    g_autoptr(GArray) costs = g_array_new(FALSE, FALSE, sizeof(SiteCost));
    const Atlas__ViewPlan *plan =
        views_explain(client, target.dir.ino, target.name, &target.caller, costs, invocation->arena, error);
    if (!plan)
        return fail_prefix(error, "%s", path);
    (invocation->json ? output_json : print_plan)(plan_json(client, plan, costs));
    return true;
}

static bool run_query(Invocation *invocation, GError **error)
{
    const char *path = command_path(invocation, invocation->args[0], error);
    if (path && via_option)
        return via_query(invocation, via_option, path, broadcast_option, explain_option, error);
    if (path && broadcast_option)
        return fail_misuse(error, "--broadcast needs --via");
    Client *client = path ? command_client(invocation, error) : NULL;
    if (!client)
        return false;
    if (explain_option)
        return explain(invocation, client, path, error);
    g_autoptr(ViewResult) view = query_open(client, path, error);
    g_autoptr(GError) cause = NULL;
    /* A reader such as head(1) has had enough, which is no failure. */
    return view &&
           (query_write(view, STDOUT_FILENO, &cause) || error_is(cause, EPIPE) || error_move(error, &cause));
}

const Command command_query = {
    "query",
    "VIEW",
    "Print a view, or its plan, or why it fails",
    "  atlasctl -f fed query '/quakes/+bbox=-125,32,-114,42+time=2020-02+mag>=3.csv'\n"
    "  atlasctl -f fed query /quakes/2020.csv+geohash=9q --explain\n"
    "  atlasctl -f fed query '/weather/+temperature>310.csv' --via oslo",
    .arguments = {1, 1},
    .options = OPTIONS(
        FLAG("explain", &explain_option, "Print the sites, chunks and bytes that it would read"),
        OPTION("via", FILENAME, &via_option, "Ask this site, which needs no manager", "SITE[=HOST:PORT]"),
        FLAG("broadcast", &broadcast_option, "Have it ask every site, whatever its graph says")),
    .run = run_query,
};
