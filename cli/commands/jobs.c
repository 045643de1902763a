/* atlasctl job. The manager keeps each slice's partial result, and this merges them. */
#include "base/clock.h"
#include "base/error.h"
#include "base/process.h"
#include "base/text.h"
#include "cli/commands/job_report.h"
#include "cli/commands/put.h"
#include "cli/commands/query.h"
#include "cli/output.h"
#include "geo/apps/app.h"

#include <inttypes.h>
#include <locale.h>

enum {
    POLL_MS = 500,
    CANCEL_TIMEOUT_MS = 3000
};

static char *app_option, *source_option;
static gboolean detach_option;
static uint64_t awaited_id; /* atomic */

typedef struct {
    const App *app;
    AppMerge merge;
    bool of_tree;
    GString *pending;
} Merging;

static GStrv arguments_of(const Atlas__JobSpec *spec, Arena *arena)
{
    char **args = (char **)arena_alloc(arena, (spec->n_args + 1) * sizeof(char *));
    for (size_t i = 0; i < spec->n_args; i++)
        args[i] = (char *)bytes_text(spec->args[i]);
    return args;
}

static bool take_piece(const void *message, void *context, GError **error)
{
    const Atlas__ResultPiece *piece = message;
    Merging *merging = context;
    merging->merge.file = merging->of_tree ? bytes_text(piece->file) : NULL;
    if (!merging->app)
        (void)fwrite(bytes_text(piece->data), 1, piece->data.len, merging->merge.output);
    else if (!app_merge_lines(
                 merging->app, &merging->merge,
                 g_string_append_len(merging->pending, bytes_text(piece->data), (gssize)piece->data.len),
                 error))
        return false;
    return !ferror(merging->merge.output) || fail_errno(error, "write the result");
}

static bool write_result(Invocation *invocation, const Atlas__Job *job, FILE *output, GError **error)
{
    g_autoptr(GString) pending = g_string_new(NULL);
    Merging merging = {app_find(job->spec->app), {.output = output}, job->of_tree, pending};
    Atlas__JobRequest request = MESSAGE(job_request, .id = job->id);
    if (merging.app &&
        !(merging.merge.state = merging.app->open(arguments_of(job->spec, invocation->arena), error)))
        return false;
    g_autoptr(GError) cause = NULL;
    bool whole = command_pass_stream(invocation, "ReadResult", &request, take_piece, &merging, &cause);
    if (merging.app && whole)
        merging.app->finish(&merging.merge);
    if (merging.app)
        merging.app->close(merging.merge.state);
    return whole || error_is(cause, EPIPE) || error_move(error, &cause);
}

static bool print_result(Invocation *invocation, const Atlas__Job *job, GError **error)
{
    if (!invocation->json)
        return write_result(invocation, job, stdout, error);
    char *text = NULL;
    size_t size = 0;
    FILE *memory = open_memstream(&text, &size);
    bool whole = write_result(invocation, job, memory, error);
    (void)fclose(memory);
    json_t *json = whole ? job_json(job) : NULL;
    if (json) {
        g_autofree char *valid = g_utf8_make_valid(text, (gssize)size);
        json_object_set_new(json, "result", json_string(valid));
        output_json(json);
    }
    free(text);
    return whole;
}

static bool await_result(Invocation *invocation, uint64_t id, GError **error)
{
    Atlas__JobRequest request = MESSAGE(job_request, .id = id, .wait_ms = POLL_MS);
    for (;;) {
        g_autoptr(Arena) arena = arena_new();
        const Atlas__Job *job = command_call_patiently(invocation, "ShowJob", &request, arena, error);
        if (!job)
            return fail_prefix(error, "job %" PRIu64, id);
        if (job->state == ATLAS__JOB__STATE__STORING || job->state == ATLAS__JOB__STATE__RUNNING) {
            output_progress(job->done_bytes, job->bytes);
            continue;
        }
        output_end_progress();
        if (job->state == ATLAS__JOB__STATE__DONE)
            return print_result(invocation, job, error);
        if (invocation->json)
            output_json(job_json(job));
        job_print_errors(job, output_note);
        return *job->problem ? fail(error, EIO, "job %" PRIu64 ": %s", id, job->problem)
                             : fail(error, ECANCELED, "job %" PRIu64 " has been cancelled", id);
    }
}

static void *cancel_when_stopped(void *context)
{
    const Invocation *invocation = context;
    process_wait_for_stop();
    g_autoptr(Arena) arena = arena_new();
    Atlas__JobRequest request = MESSAGE(job_request, .id = __atomic_load_n(&awaited_id, __ATOMIC_ACQUIRE));
    if (request.id &&
        rpc_call(invocation->manager, "CancelJob", &request, CANCEL_TIMEOUT_MS * MILLISECOND_US, arena, NULL))
        process_die(EXIT_FAILURE, "job %" PRIu64 " has been cancelled", request.id);
    process_die(EXIT_FAILURE, "interrupted");
}

static Atlas__JobSpec *spec_of(Invocation *invocation, GError **error)
{
    Atlas__JobSpec *spec = put_spec(invocation, error);
    if (!spec)
        return NULL;
    spec->app = app_option;
    for (char **arg = invocation->args + 2; *arg; arg++)
        MESSAGE_APPEND(invocation->arena, spec, args, bytes_of(*arg));
    const App *app = app_find(app_option);
    g_autoptr(GError) cause = NULL;
    void *state = app ? app->open(invocation->args + 2, &cause) : NULL;
    if (state)
        app->close(state);
    if (cause || (spec->n_weights && !source_option)) {
        (void)fail_misuse(error, "%s", cause ? cause->message : "--shares needs --put");
        return NULL;
    }
    return spec;
}

static bool run_job(Invocation *invocation, GError **error)
{
    if (!app_option || invocation->count < 2)
        return fail_misuse(error, "use 'job run --app APP PATH [-- ARGUMENT...]'");
    if (!text_check_name(app_option, NULL))
        return fail(error, ENOENT, "there is no app named '%s'", app_option);
    process_defer_stop();
    process_start_thread("cancel", cancel_when_stopped, invocation);
    Atlas__StartJobRequest request = ATLAS__START_JOB_REQUEST__INIT;
    Atlas__JobSpec *spec = request.spec = spec_of(invocation, error);
    if (!spec ||
        (source_option ? !put_run(invocation, source_option, invocation->args[1], spec, &awaited_id, error)
                       : !command_path_argument(invocation, 1, &spec->path, error)))
        return false;
    if (!source_option && views_could_be(bytes_text(spec->path)) &&
        (!command_client(invocation, error) || (query_could_be(invocation->client, bytes_text(spec->path)) &&
                                                !put_view(invocation, spec, &awaited_id, error))))
        return false;
    if (!awaited_id) {
        const Atlas__Job *job = command_call(invocation, "StartJob", &request, error);
        if (!job)
            return false;
        __atomic_store_n(&awaited_id, job->id, __ATOMIC_RELEASE);
    }
    if (!detach_option)
        return await_result(invocation, awaited_id, error);
    if (invocation->json)
        output_json(json_pack("{s:I}", "id", (json_int_t)awaited_id));
    else
        output_line("%" PRIu64, awaited_id);
    return true;
}

static bool act_on_job(Invocation *invocation, const char *action, GError **error)
{
    Atlas__JobRequest request = ATLAS__JOB_REQUEST__INIT;
    guint64 id = 0;
    if (!g_ascii_string_to_unsigned(invocation->args[1], 10, 1, INT64_MAX, &id, NULL))
        return fail_misuse(error, "'%s' is not a job's number", invocation->args[1]);
    request.id = id;
    if (g_str_equal(action, "result"))
        return await_result(invocation, id, error);
    if (g_str_equal(action, "cancel"))
        return command_call(invocation, "CancelJob", &request, error);
    const Atlas__Job *job = command_call(invocation, "ShowJob", &request, error);
    if (job)
        job_print(invocation, job);
    return job;
}

static bool allow_app(Invocation *invocation, GError **error)
{
    Atlas__AppRule rule = MESSAGE(app_rule, .app = invocation->args[1], .sites = invocation->args[2]);
    return text_check_name(rule.app, error) &&
           (g_utf8_validate(rule.sites, -1, NULL) || text_check_name(rule.sites, error)) &&
           command_call(invocation, "AllowApp", &rule, error);
}

static bool run_action(Invocation *invocation, GError **error)
{
    const char *action = invocation->args[0];
    const void *nothing = MESSAGE_NEW(invocation->arena, empty);
    (void)setlocale(LC_CTYPE, "C.UTF-8");
    if (g_str_equal(action, "run"))
        return run_job(invocation, error);
    if (invocation->count == 2 && g_strv_contains((const char *[]){"show", "cancel", "result", NULL}, action))
        return act_on_job(invocation, action, error);
    if (invocation->count == 3 && g_str_equal(action, "allow"))
        return allow_app(invocation, error);
    bool apps = g_str_equal(action, "apps");
    if (invocation->count != 1 || (!apps && !g_str_equal(action, "list")))
        return fail_misuse(
            error,
            "use 'job run', 'list' or 'apps'; 'show', 'result' or 'cancel' with an ID; or 'allow APP SITES'");
    const void *list = command_call(invocation, apps ? "ListApps" : "ListJobs", nothing, error);
    if (list && apps)
        job_print_apps(invocation, list);
    else if (list)
        job_print_list(invocation, list);
    return list;
}

const Command command_job = {
    "job",
    "run --app APP PATH [-- ARGUMENT...] | list | show ID | result ID | cancel ID | apps | allow APP SITES",
    "Analyse data on the sites that finish soonest, storing it first if need be",
    "'run' prints the merged result, and cancels the job if it is interrupted. 'result' waits for one and "
    "prints it\n"
    "again. 'apps' shows each app's rate on each site, and 'allow' limits it to some sites, or to all. Built "
    "in:\n\n"
    "  wc                                         lines, words and bytes\n"
    "  grep [-E|-F] [-i] [-v] [-c] [-h] PATTERN   matching lines\n"
    "  aggregate COLUMN...                        count, sum, min, max and mean of columns of CSV\n"
    "  groupby KEY... COLUMN                      the same for each group of rows\n\n"
    "  atlasctl -f fed job run --app groupby --beta 3 --put hourly.csv /weather/ -- city temperature\n"
    "  atlasctl -f fed job run --app grep /logs -- -i timeout\n"
    "  atlasctl -f fed job run --app aggregate /quakes/+geohash=9q.csv -- mag\n"
    "  atlasctl -f fed job allow groupby a,b",
    .arguments = {1, ANY_NUMBER},
    .options = OPTIONS(
        OPTION("app", FILENAME, &app_option, "What to run", "APP"),
        OPTION("put", FILENAME, &source_option, "Store this at PATH first, as 'put' does", "SOURCE"),
        PUT_BETA_OPTION("Store on this many sites, or analyse on at most this many"), PUT_SHARES_OPTION,
        FLAG("detach", &detach_option, "Print the job's number, and leave it to run")),
    .run = run_action,
};
