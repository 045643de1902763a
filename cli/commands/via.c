/* `query --via`: asking a site for a view. */
#include "cli/commands/query.h"

#include "base/address.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/text.h"
#include "cli/deploy/federation.h"
#include "cli/output.h"
#include "cli/status_json.h"
#include "client/session/session.h"
#include "proto/site.pb-c.h"

#include <unistd.h>

#define MANAGER_TIMEOUT_US (2 * SECOND_US)
#define ADDRESSES_KIND "addresses"
#define ADDRESSES_FORMAT 1
#define ADDRESSES_GROUP "sites"

typedef struct {
    const Invocation *invocation;
    const char *site;
    bool explain, answered;
} Asking;

/* Beside the credentials. NULL where those are only known to a mount. */
static char *addresses_path(const Invocation *invocation)
{
    const char *source = invocation->federation;
    if (!source)
        return NULL;
    return g_file_test(source, G_FILE_TEST_IS_DIR) ? g_build_filename(source, "addresses.conf", NULL)
                                                   : g_strconcat(source, ".addresses", NULL);
}

static char *recall_address(const Invocation *invocation, const char *site)
{
    g_autoptr(Federation) local =
        invocation->federation ? federation_open(invocation->federation, false, NULL) : NULL;
    const LocalSite *own = local ? federation_find_site(local, site) : NULL;
    if (own)
        return address_join(local->address, own->rpc_port);
    g_autofree char *path = addresses_path(invocation);
    g_autoptr(GKeyFile) file = path ? keyfile_load(path, ADDRESSES_KIND, ADDRESSES_FORMAT, NULL) : NULL;
    return file ? g_key_file_get_string(file, ADDRESSES_GROUP, site, NULL) : NULL;
}

static char *ask_for_address(const Invocation *invocation, const char *site, GError **error)
{
    const Credentials *credentials = invocation->credentials;
    g_autoptr(RpcChannel) manager = session_channel(credentials);
    const Atlas__FederationStatus *status = rpc_call(manager, "Status", MESSAGE_NEW(invocation->arena, empty),
                                                     MANAGER_TIMEOUT_US, invocation->arena, error);
    if (!status) {
        error_prefix(error, "the address of site %s is not known here, so give it as --via %s=HOST:PORT",
                     site, site);
        return NULL;
    }
    g_autoptr(GKeyFile) file = keyfile_new(ADDRESSES_KIND, ADDRESSES_FORMAT);
    for (size_t i = 0; i < status->n_sites; i++)
        g_key_file_set_string(file, ADDRESSES_GROUP, status->sites[i]->name,
                              status->sites[i]->report->rpc_address);
    g_autofree char *path = addresses_path(invocation);
    if (path)
        keyfile_save(file, path, NULL);
    char *address = g_key_file_get_string(file, ADDRESSES_GROUP, site, NULL);
    if (!address)
        error_set(error, ENOENT, "there is no site named '%s'", site);
    return address;
}

static void append_names(GString *text, const char *label, char *const *names, size_t count)
{
    for (size_t i = 0; i < count; i++)
        g_string_append_printf(text, "%s%s", i ? ", " : label, names[i]);
}

static void print_report(const Asking *asking, const Atlas__AskReport *report)
{
    double age_seconds = (double)MAX(clock_wall_ns() - report->as_of_ns, 0) / SECOND_NS;
    if (asking->explain && asking->invocation->json) {
        output_json(json_pack("{s:s, s:f, s:b, s:i, s:o, s:o, s:o, s:I, s:o}", "as_of",
                              output_time(report->as_of_ns), "age_seconds", age_seconds, "complete",
                              report->complete, "site_count", (int)report->site_count, "asked",
                              output_texts(report->asked, report->n_asked), "unreached",
                              output_texts(report->unreached, report->n_unreached), "out_of_step",
                              output_texts(report->out_of_step, report->n_out_of_step), "chunks",
                              (json_int_t)report->chunks, "graph", status_json_of_graph(report->graph)));
        return;
    }
    g_autoptr(GString) text = g_string_new(NULL);
    g_string_printf(text, "%s as of %s, %s ago; %s asked %zu of %u sites",
                    report->complete ? "complete" : "rows may be missing;", output_time(report->as_of_ns),
                    output_seconds(age_seconds), asking->site, report->n_asked, report->site_count);
    append_names(text, ": ", report->asked, asking->explain ? report->n_asked : 0);
    append_names(text, "; could not reach ", report->unreached, report->n_unreached);
    append_names(text, "; the ledger differs on ", report->out_of_step, report->n_out_of_step);
    (asking->explain ? output_line : output_note)("%s", text->str);
}

static bool take_reply(const void *message, void *context, GError **error)
{
    const Atlas__AskReply *reply = message;
    Asking *asking = context;
    asking->answered = true;
    if (reply->report)
        print_report(asking, reply->report);
    return io_write(STDOUT_FILENO, reply->data.data, reply->data.len, error);
}

static bool ask(Asking *asking, const char *address, const Atlas__AskRequest *request, GError **error)
{
    g_autoptr(RpcChannel) channel = rpc_channel_new(asking->invocation->credentials, &atlas__site__descriptor,
                                                    ROLE_SITE, asking->site, address);
    g_autoptr(GError) cause = NULL;
    /* A reader such as head(1) has had enough, which is no failure. */
    return rpc_call_streaming(channel, "Ask", request, take_reply, asking, &cause) ||
           error_is(cause, EPIPE) || error_move(error, &cause);
}

/* The manager is asked where the site is only if that is not known, or the site is no longer there. */
static bool find_and_ask(Asking *asking, const Atlas__AskRequest *request, GError **error)
{
    g_autofree char *known = recall_address(asking->invocation, asking->site);
    g_autoptr(GError) cause = NULL;
    if (known && ask(asking, known, request, &cause))
        return true;
    if (known && (asking->answered || !rpc_unanswered(cause)))
        return error_move(error, &cause);
    g_autofree char *address = ask_for_address(asking->invocation, asking->site, known ? NULL : error);
    if (address && g_strcmp0(address, known) != 0)
        return ask(asking, address, request, error);
    return known && error_move(error, &cause);
}

bool via_query(Invocation *invocation, const char *site, const char *path, bool broadcast, bool explain,
               GError **error)
{
    const char *equals = strchrnul(site, '=');
    Asking asking = {invocation, arena_copy(invocation->arena, site, (size_t)(equals - site)), explain,
                     false};
    Caller caller = command_caller(invocation->arena);
    Atlas__AskRequest request = ATLAS__ASK_REQUEST__INIT;
    request = (Atlas__AskRequest){request.base,     bytes_of(path),          caller.uid,
                                  caller.gid_count, (uint32_t *)caller.gids, broadcast,
                                  explain};
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (*equals && (!address_split(equals + 1, &host, &port, NULL) || !port))
        return fail_misuse(error, "--via takes SITE, or SITE=HOST:PORT");
    if (!text_check_name(asking.site, error) || !command_credentials(invocation, error))
        return false;
    return (*equals ? ask(&asking, equals + 1, &request, error) : find_and_ask(&asking, &request, error)) ||
           fail_prefix(error, "%s", path);
}
