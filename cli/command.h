/* The commands of atlasctl, and what they share. */
#pragma once

#include "client/client.h"
#include "client/views/views.h"
#include "placement/policy.h"
#include "proto/manager.pb-c.h"

#include <jansson.h>

/* One run of a command. */
typedef struct {
    char **args; /* after the command's name and without options, ending with NULL */
    unsigned count;
    char *federation; /* as given, or NULL */
    bool json;
    Arena *arena;
    const Credentials *credentials;
    RpcChannel *manager;
    Client *client;
} Invocation;

typedef struct {
    const char *name;
    const char *parameters;
    const char *brief;
    const char *details; /* with examples */
    struct {
        unsigned least, most;
    } arguments;
    const GOptionEntry *options; /* or NULL */
    /* An error in G_OPTION_ERROR is misuse. */
    bool (*run)(Invocation *invocation, GError **error);
} Command;

extern const Command command_up, command_down, command_status, command_site, command_invite, command_revoke,
    command_policy, command_put, command_get, command_where, command_explain, command_migrate, command_sync,
    command_query, command_scrub, command_fsck, command_rebalance, command_adopt, command_config,
    command_trash, command_quota, command_backup, command_restore, command_recover, command_catalog,
    command_renew, command_job, command_describe, command_versions, command_unpack, command_find,
    command_raster, command_top, command_doctor, command_links, command_backlog;

/* For a Command's `options`. `type` is the end of a GOptionArg's name, such as INT or FILENAME. */
#define OPTIONS(...) ((const GOptionEntry[]){__VA_ARGS__, G_OPTION_ENTRY_NULL})
#define OPTION(name, type, variable, help, value)                        \
    {                                                                    \
        name, 0, 0, G_OPTION_ARG_##type, (void *)(variable), help, value \
    }
#define FLAG(name, variable, help) OPTION(name, NONE, variable, help, NULL)

#define ANY_NUMBER G_MAXUINT
#define fail_misuse(error, ...) \
    (g_set_error(error, G_OPTION_ERROR, G_OPTION_ERROR_BAD_VALUE, __VA_ARGS__), false)

/* A federation path for one that may be inside a mount, which then also names the federation if nothing else
 * does. In the invocation's arena. */
const char *command_path(Invocation *invocation, const char *path, GError **error);

/* The same for the argument at `index`, or for the root if there are fewer. */
bool command_path_argument(Invocation *invocation, unsigned index, ProtobufCBinaryData *path, GError **error);

/* These connect when first needed. */
const Credentials *command_credentials(Invocation *invocation, GError **error);
void *command_call(Invocation *invocation, const char *method, const void *request, GError **error);
const Atlas__FederationStatus *command_fetch_status(Invocation *invocation, GError **error);
/* The same, after having the manager probe the sites, so that a later status shows one that has been cut off.
 */
const Atlas__FederationStatus *command_probe_status(Invocation *invocation, GError **error);

/* Waits only half a second. */
bool command_manager_answers(Invocation *invocation);
/* For a call that may be made twice: it rides out a restart of the manager. The reply is in `arena`.
 * Thread-safe once connected. */
void *command_call_patiently(Invocation *invocation, const char *method, const void *request, Arena *arena,
                             GError **error);
Client *command_client(Invocation *invocation, GError **error);

/* Calls a method whose replies stream, and hands each to `take`. They last as long as the invocation. */
bool command_stream(Invocation *invocation, const char *method, const void *request,
                    void (*take)(const void *reply, void *context), void *context, GError **error);

/* For a stream too long to keep: each reply lasts only while `take` has it. */
bool command_pass_stream(Invocation *invocation, const char *method, const void *request, MessageSink take,
                         void *context, GError **error);

/* The policy of `path`, or of the nearest directory above it that exists. Its strings are in the
 * invocation's arena. */
bool command_fetch_policy(Invocation *invocation, const char *path, Policy *policy, GError **error);

/* This process's user and groups, in `arena`. */
Caller command_caller(Arena *arena);

/* Splits KEY=VALUE, into the invocation's arena. */
bool command_split_pair(Invocation *invocation, const char *pair, char **key, char **value, GError **error);
