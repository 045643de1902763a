#include "cli/command.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/mounts.h"

#include <unistd.h>

#define RETRY_US (100 * MILLISECOND_US)

const char *command_path(Invocation *invocation, const char *path, GError **error)
{
    g_autofree char *resolved = mounts_resolve(path, false);
    g_autofree char *inside = NULL;
    g_autoptr(Mount) mount = mounts_find(resolved, &inside);
    if (!mount) {
        if (*path == '/')
            return arena_take(invocation->arena, g_canonicalize_filename(path, "/"));
        (void)fail_misuse(error, "'%s' is neither inside a mount nor a federation path, which starts with /",
                          path);
        return NULL;
    }
    if (!invocation->federation)
        invocation->federation = arena_text(invocation->arena, mount->source);
    const Credentials *own = command_credentials(invocation, error);
    g_autoptr(Credentials) mounted = own ? credentials_load(mount->source, ROLE_ADMIN, NULL) : NULL;
    if (mounted && !g_str_equal(mounted->federation, own->federation)) {
        error_set(error, EXDEV, "%s is in a mount of another federation, %s", path, mount->source);
        return NULL;
    }
    return own ? arena_text(invocation->arena, inside) : NULL;
}

bool command_path_argument(Invocation *invocation, unsigned index, ProtobufCBinaryData *path, GError **error)
{
    const char *text =
        index < invocation->count ? command_path(invocation, invocation->args[index], error) : "/";
    *path = bytes_of(text ? text : "");
    return text;
}

const Credentials *command_credentials(Invocation *invocation, GError **error)
{
    if (invocation->credentials)
        return invocation->credentials;
    g_autofree char *here = mounts_resolve(".", true);
    g_autoptr(Mount) mount = invocation->federation ? NULL : mounts_find(here, NULL);
    if (!invocation->federation && !mount) {
        (void)fail_misuse(error,
                          "name the federation with -f or ATLAS_FEDERATION, or give a path inside a mount");
        return NULL;
    }
    invocation->credentials =
        credentials_load(mount ? mount->source : invocation->federation, ROLE_ADMIN, error);
    return invocation->credentials;
}

static RpcChannel *manager_of(Invocation *invocation, GError **error)
{
    if (!invocation->manager && command_credentials(invocation, error))
        invocation->manager = client_connect(invocation->credentials, error);
    return invocation->manager;
}

void *command_call(Invocation *invocation, const char *method, const void *request, GError **error)
{
    RpcChannel *manager = manager_of(invocation, error);
    return manager ? rpc_call(manager, method, request, RPC_NO_TIMEOUT, invocation->arena, error) : NULL;
}

const Atlas__FederationStatus *command_fetch_status(Invocation *invocation, GError **error)
{
    return command_call(invocation, "Status", MESSAGE_NEW(invocation->arena, empty), error);
}

bool command_manager_answers(Invocation *invocation)
{
    RpcChannel *manager = manager_of(invocation, NULL);
    return manager && rpc_call(manager, "Probe", MESSAGE_NEW(invocation->arena, probe_request), SECOND_US / 2,
                               invocation->arena, NULL);
}

const Atlas__FederationStatus *command_probe_status(Invocation *invocation, GError **error)
{
    return command_call(invocation, "ProbeSites", MESSAGE_NEW(invocation->arena, empty), error)
               ? command_fetch_status(invocation, error)
               : NULL;
}

void *command_call_patiently(Invocation *invocation, const char *method, const void *request, Arena *arena,
                             GError **error)
{
    RpcChannel *manager = manager_of(invocation, error);
    for (int64_t deadline_us = clock_now_us() + client_default_options().manager_timeout_us; manager;
         g_usleep(RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        void *reply = rpc_call(manager, method, request, RPC_NO_TIMEOUT, arena, &cause);
        if (reply || ((!rpc_unanswered(cause) || clock_now_us() > deadline_us) && !error_move(error, &cause)))
            return reply;
    }
    return NULL;
}

Client *command_client(Invocation *invocation, GError **error)
{
    ClientOptions options = client_default_options();
    if (!invocation->client && command_credentials(invocation, error))
        invocation->client = client_start(invocation->credentials, &options, error);
    return invocation->client;
}

bool command_stream(Invocation *invocation, const char *method, const void *request,
                    void (*take)(const void *reply, void *context), void *context, GError **error)
{
    RpcChannel *manager = manager_of(invocation, error);
    if (!manager)
        return false;
    g_autoptr(RpcStream) stream = rpc_stream_open(manager, method, RPC_NO_TIMEOUT);
    g_autoptr(GError) cause = NULL;
    rpc_stream_send(stream, request, true);
    for (const void *reply = NULL; (reply = rpc_stream_receive(stream, invocation->arena, &cause));)
        take(reply, context);
    return !cause || error_move(error, &cause);
}

bool command_pass_stream(Invocation *invocation, const char *method, const void *request, MessageSink take,
                         void *context, GError **error)
{
    RpcChannel *manager = manager_of(invocation, error);
    return manager && rpc_call_streaming(manager, method, request, take, context, error);
}

bool command_fetch_policy(Invocation *invocation, const char *path, Policy *policy, GError **error)
{
    Atlas__PathRequest request = MESSAGE(path_request, .path = bytes_of(path));
    g_autoptr(GError) cause = NULL;
    const Atlas__Policy *reply = NULL;
    while (!(reply = command_call(invocation, "GetPolicy", &request, &cause))) {
        if ((!error_is(cause, ENOENT) && !error_is(cause, ENOTDIR)) || request.path.len <= 1)
            return error_move(error, &cause);
        g_clear_error(&cause);
        request.path = bytes_of(arena_take(invocation->arena, g_path_get_dirname(bytes_text(request.path))));
    }
    *policy = policy_defaults();
    for (size_t i = 0; i < reply->n_values; i++) {
        PolicyKey key = 0;
        if (policy_find_key(reply->values[i]->key, &key, NULL))
            policy->values[key] = reply->values[i]->value;
    }
    return true;
}

Caller command_caller(Arena *arena)
{
    int count = MAX(getgroups(0, NULL), 0);
    gid_t *gids = arena_alloc(arena, ((size_t)count + 1) * sizeof(gid_t));
    count = MAX(getgroups(count, gids), 0);
    gids[count] = getegid();
    return (Caller){geteuid(), gids, (size_t)count + 1};
}

bool command_split_pair(Invocation *invocation, const char *pair, char **key, char **value, GError **error)
{
    const char *equals = strchr(pair, '=');
    if (!equals || equals == pair)
        return fail_misuse(error, "'%s' is not of the form NAME=VALUE", pair);
    *key = arena_copy(invocation->arena, pair, (size_t)(equals - pair));
    *value = arena_text(invocation->arena, equals + 1);
    return true;
}
