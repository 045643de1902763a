/* atlasctl put. */
#include "cli/commands/put.h"

#include "base/error.h"
#include "base/io.h"
#include "base/text.h"
#include "cli/commands/query.h"
#include "cli/transfer/download.h"
#include "cli/transfer/file_upload.h"
#include "cli/transfer/tree_import.h"
#include "placement/shares.h"

#define NO_BETA G_MININT
#define WORTH_PROBING_BYTES (4 * MIB)

int put_beta_option = NO_BETA;
char *put_shares_option;
static gboolean extract_option, whole_option;

/* As cp does, it copies into a directory that exists. */
static bool name_destination(Invocation *invocation, const char *path, bool into, CopyItem *item,
                             GError **error)
{
    Attr existing = {0};
    into |= names_resolve(invocation->client, path, &existing, NULL) && S_ISDIR(existing.mode);
    g_autofree char *base =
        download_is_url(item->local) ? download_name(item->local) : g_path_get_basename(item->local);
    if (into && (g_str_equal(item->local, STANDARD_INPUT) || !*base))
        return fail(error, EISDIR, "%s is a directory: %s needs a file's name", path,
                    *base ? "standard input" : "this URL");
    g_autofree char *joined = g_build_filename(path, into && !g_str_equal(base, "..") ? base : NULL, NULL);
    item->remote = arena_take(invocation->arena, g_canonicalize_filename(joined, "/"));
    item->name = strrchr(item->remote, '/') + 1;
    return true;
}

static bool parse_shares(Invocation *invocation, Atlas__JobSpec *spec, GError **error)
{
    g_auto(GStrv) pairs = g_strsplit(put_shares_option, ",", -1);
    for (char **pair = pairs; *pair; pair++) {
        Atlas__Weight *weight = MESSAGE_NEW(invocation->arena, weight);
        char *value = NULL;
        if (!command_split_pair(invocation, *pair, &weight->site, &value, error))
            return false;
        if (!text_check_name(weight->site, NULL) || !text_parse_quantity(value, &weight->weight, NULL))
            return fail_misuse(error, "--shares: '%s' is not a site and a number, such as a=2", *pair);
        MESSAGE_APPEND(invocation->arena, spec, weights, weight);
    }
    return (spec->n_weights && !spec->beta) ||
           fail_misuse(error, "--shares needs sites, and takes the place of --beta");
}

Atlas__JobSpec *put_spec(Invocation *invocation, GError **error)
{
    Atlas__JobSpec *spec = MESSAGE_NEW(invocation->arena, job_spec);
    if (put_beta_option != NO_BETA && (put_beta_option < 1 || put_beta_option > MAX_BETA)) {
        (void)fail_misuse(error, "--beta must be from 1 to %d", MAX_BETA);
        return NULL;
    }
    spec->beta = put_beta_option == NO_BETA ? 0 : (uint32_t)put_beta_option;
    return !put_shares_option || parse_shares(invocation, spec, error) ? spec : NULL;
}

static const Atlas__Job *start_job(Invocation *invocation, Atlas__JobSpec *spec, bool dry, GError **error)
{
    Atlas__StartJobRequest request =
        MESSAGE(start_job_request, .spec = spec, .dry = dry, .session = client_session(invocation->client));
    request.links = client_links(invocation->client, &request.n_links, invocation->arena);
    return command_call(invocation, "StartJob", &request, error);
}

/* Sets the spec's `stores` if the copy is to be a job, and refuses one that cannot be before anything is
 * made. */
static bool decide(Invocation *invocation, const struct stat *info, Atlas__JobSpec *spec, GError **error)
{
    bool asked = *spec->app || spec->beta || spec->n_weights;
    bool sized = S_ISREG(info->st_mode) || S_ISDIR(info->st_mode);
    if (!sized && spec->n_weights)
        return fail_misuse(error, "--shares needs a file or a directory, whose size is known");
    if (!asked && (!S_ISREG(info->st_mode) || (uint64_t)info->st_size < 2 * MIB))
        return true;
    spec->stores = true;
    spec->bytes = S_ISREG(info->st_mode) ? (uint64_t)info->st_size : 0;
    const Atlas__Job *job = start_job(invocation, spec, true, asked ? error : NULL);
    spec->stores =
        job && sized && (asked || (job->n_shares > 1 && (uint64_t)info->st_size >= job->n_shares * MIB));
    return job || !asked;
}

static bool copy_all(TreeImport *put, Atlas__JobSpec *spec, bool single, uint64_t *id, GError **error)
{
    Copy *copy = &put->copy;
    spec->bytes = copy->total_bytes;
    if (spec->bytes >= WORTH_PROBING_BYTES)
        client_probe_links(copy->client);
    const Atlas__Job *job = spec->stores ? start_job(copy->invocation, spec, false, error) : NULL;
    if (spec->stores && !job)
        return false;
    __atomic_store_n(id, job ? job->id : 0, __ATOMIC_RELEASE);
    UploadPlan plan = {copy->invocation, job, .single = single};
    copy->context = job ? &plan : NULL;
    if (!job)
        pack_upload_run(put->upload);
    copy_files(copy);
    tree_import_finish(put);
    return names_sync(copy->client, 0, error) && copy_finish(copy, error) &&
           (!job || upload_plan_finish(&plan, error));
}

/* What came as a stream lies on one site, and is spread from there. */
static bool spread_afterwards(Invocation *invocation, const Atlas__JobSpec *spec, GError **error)
{
    Atlas__SpreadRequest request = MESSAGE(spread_request, .path = spec->path, .beta = spec->beta);
    return spec->stores || spec->beta < 2 || command_call(invocation, "Spread", &request, error);
}

static void give_up(Invocation *invocation, uint64_t id, const GError *cause)
{
    Atlas__JobRequest request =
        MESSAGE(job_request, .id = id, .problem = message_error_text(invocation->arena, cause));
    command_call(invocation, "CancelJob", &request, NULL);
}

bool put_run(Invocation *invocation, const char *source, const char *target, Atlas__JobSpec *spec,
             uint64_t *id, GError **error)
{
    struct stat info = {0};
    if (!g_str_equal(source, STANDARD_INPUT) && !download_is_url(source) && stat(source, &info) != 0)
        return fail_errno(error, "%s", source);
    const char *path = command_path(invocation, target, error);
    if (!path || !command_client(invocation, error))
        return false;
    g_auto(TreeImport) put = {0};
    tree_import_init(&put, invocation);
    put.copy.quiet = *spec->app;
    CopyItem item = {.copy = &put.copy, .local = source};
    bool ok = name_destination(invocation, path, g_str_has_suffix(target, "/"), &item, error);
    spec->path = bytes_of(ok ? item.remote : "");
    ok = ok && decide(invocation, &info, spec, error) && tree_import_add_source(&put, &item, &info, error) &&
         copy_all(&put, spec, S_ISREG(info.st_mode), id, error) && spread_afterwards(invocation, spec, error);
    if (!ok && *id)
        give_up(invocation, *id, *error);
    return ok;
}

static bool upload_view(Invocation *invocation, const ViewResult *view, Atlas__JobSpec *spec, uint64_t *id,
                        GError **error)
{
    g_autofree char *parent = g_path_get_dirname(bytes_text(spec->path));
    Copy copy = {invocation, invocation->client, .total_bytes = view->attr.size};
    Attr dir = {0};
    spec->of_view = spec->stores = true;
    spec->bytes = view->attr.size;
    const Atlas__Job *job =
        names_resolve(copy.client, parent, &dir, error) ? start_job(invocation, spec, false, error) : NULL;
    if (!job)
        return false;
    __atomic_store_n(id, job->id, __ATOMIC_RELEASE);
    CopyItem item = {&copy, "the view", .dir = dir.ino, .attr = view->attr};
    UploadPlan plan = {invocation, job, .single = true};
    g_auto(Fd) fd = view_result_open_whole(view, error);
    File *file = fd < 0 ? NULL : upload_file(&item, fd, &plan, error);
    bool stored = file && file_sync(file, error);
    g_clear_pointer(&file, file_close);
    return stored && names_sync(copy.client, 0, error) && upload_plan_finish(&plan, error);
}

bool put_view(Invocation *invocation, Atlas__JobSpec *spec, uint64_t *id, GError **error)
{
    g_autoptr(ViewResult) view = query_open(invocation->client, bytes_text(spec->path), error);
    bool ok = view && upload_view(invocation, view, spec, id, error);
    if (!ok && *id)
        give_up(invocation, *id, *error);
    return ok;
}

static bool put_archive(Invocation *invocation, const char *path, const Policy *policy, Atlas__JobSpec *spec,
                        GError **error)
{
    Attr fresh = copy_fresh_attr(S_IFREG);
    g_autoptr(Archive) archive = archive_open(invocation->args[0], policy_is_tms(policy), &fresh, error);
    if (!archive || !command_client(invocation, error))
        return false;
    g_auto(TreeImport) put = {0};
    tree_import_init(&put, invocation);
    CopyItem top = {.copy = &put.copy, .remote = path, .name = strrchr(path, '/') + 1};
    return tree_import_add_archive(&put, &top, archive, error) &&
           copy_all(&put, spec, false, &(uint64_t){0}, error);
}

static bool run_put(Invocation *invocation, GError **error)
{
    const char *source = invocation->args[0];
    const char *target = invocation->args[1];
    Atlas__JobSpec *spec = put_spec(invocation, error);
    if (!spec)
        return false;
    bool whole = whole_option || spec->beta || spec->n_weights || download_is_url(source) ||
                 g_file_test(source, G_FILE_TEST_IS_DIR);
    if (extract_option && whole)
        return fail_misuse(error,
                           "--extract takes a local file or -, and none of --whole, --beta and --shares");
    if (extract_option || (!whole && archive_is_named(source) && !archive_is_named(target))) {
        const char *path = command_path(invocation, target, error);
        Policy policy;
        if (!path || !command_fetch_policy(invocation, path, &policy, error))
            return false;
        if (extract_option || policy_packs(&policy))
            return put_archive(invocation, path, &policy, spec, error);
    }
    return put_run(invocation, source, target, spec, &(uint64_t){0}, error);
}

const Command command_put = {
    "put",
    "SOURCE PATH [--beta N]",
    "Copy a file, a tree, an archive or a URL in, with no mount",
    "Modes, times, links and holes are kept, and owners if run by root. A file appears whole or not at all, "
    "and\n"
    "is on disk when the command returns. SOURCE may be - for standard input. A download that breaks off "
    "goes\n"
    "on where it was, also when the command is run again.\n\n"
    "Under layout=packed or layout=tiles, what a tar or an MBTiles file holds goes into the directory "
    "PATH.\n\n"
    "  atlasctl -f fed put europe.mbtiles /tiles/europe\n"
    "  atlasctl -f fed put readings.csv /weather/\n"
    "  atlasctl -f fed put ./survey /archive/2026 --beta 3\n"
    "  atlasctl -f fed put https://example.org/grid.nc /grids/",
    .arguments = {2, 2},
    .options = OPTIONS(
        PUT_BETA_OPTION("Share it among this many sites, by what each can do"), PUT_SHARES_OPTION,
        FLAG("extract", &extract_option, "Take SOURCE for an archive, whatever its name and the layout"),
        FLAG("whole", &whole_option, "Store an archive as one file")),
    .run = run_put,
};
