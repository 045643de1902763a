/* atlasctl invite, revoke and renew. */
#include "base/address.h"
#include "base/clock.h"
#include "base/text.h"
#include "cli/deploy/up.h"
#include "cli/output.h"
#include "client/session/session.h"

#define RENEW_TIMEOUT_US (10 * SECOND_US)

static char *role_option, *output_option, *address_option;

static char *manager_address(const Credentials *own, GError **error)
{
    g_autofree char *own_host = NULL;
    g_autofree char *host = NULL;
    uint16_t own_port = 0;
    uint16_t port = 0;
    if (!address_split(own->manager, &own_host, &own_port, error) ||
        !address_split(address_option ? address_option : own->manager, &host, &port, error))
        return NULL;
    return address_join(host, port ? port : own_port);
}

static bool save_invitation(Credentials credentials, const Atlas__Invitation *invitation, const char *path,
                            GError **error)
{
    credentials.authority_pem = invitation->authority_pem;
    credentials.certificate_pem = invitation->certificate_pem;
    credentials.key_pem = invitation->key_pem;
    return credentials_save(&credentials, path, error);
}

static bool run_invite(Invocation *invocation, GError **error)
{
    Atlas__InviteRequest request = MESSAGE(invite_request, .name = invocation->args[0], .role = role_option);
    if (!role_option || !(role_parse(role_option) & (ROLE_SITE | ROLES_MOUNTING)))
        return fail_misuse(error, "--role must be site, client or admin");
    const char *path = output_option ? output_option : output_format("%s.conf", request.name);
    const Credentials *own =
        text_check_name(request.name, error) ? command_credentials(invocation, error) : NULL;
    g_autofree char *manager = own ? manager_address(own, error) : NULL;
    const Atlas__Invitation *invitation =
        manager ? command_call(invocation, "Invite", &request, error) : NULL;
    if (!invitation)
        return false;
    g_autofree char *managers = rpc_channel_managers(invocation->manager);
    Credentials invited = {own->federation, manager, role_parse(role_option), request.name,
                           .managers = managers};
    if (!save_invitation(invited, invitation, path, error))
        return false;
    if (invocation->json)
        output_json(json_pack("{s:s, s:s, s:s, s:o}", "name", request.name, "role", role_option, "manager",
                              manager, "file", output_text(path)));
    else
        output_line("%s lets %s reach %s as %s; it holds a private key", path, request.name, manager,
                    role_option);
    return true;
}

static bool run_revoke(Invocation *invocation, GError **error)
{
    Atlas__NameRequest request = MESSAGE(name_request, .name = invocation->args[0]);
    if (!text_check_name(request.name, error) || !command_call(invocation, "Revoke", &request, error))
        return false;
    if (invocation->json)
        output_json(json_pack("{s:s}", "revoked", request.name));
    return true;
}

static bool renew_directory(const char *directory, GError **error)
{
    g_autoptr(Federation) federation = federation_open(directory, false, error);
    if (!federation || !up_lock(federation, error))
        return false;
    federation->renew = true;
    return federation_save(federation, error);
}

/* It has a channel of its own: other commands connect by asking for the status, which a site may not. */
static bool renew_file(Invocation *invocation, GError **error)
{
    const Credentials *own = command_credentials(invocation, error);
    if (!own)
        return false;
    g_autoptr(RpcChannel) manager = session_channel(own);
    const Atlas__Invitation *renewed = rpc_call(manager, "Renew", MESSAGE_NEW(invocation->arena, empty),
                                                RENEW_TIMEOUT_US, invocation->arena, error);
    return renewed && save_invitation(*own, renewed, invocation->federation, error);
}

static bool run_renew(Invocation *invocation, GError **error)
{
    const char *path = invocation->federation;
    if (!path)
        return fail_misuse(error, "name a federation's directory or a credentials file with -f");
    if (!(g_file_test(path, G_FILE_TEST_IS_DIR) ? renew_directory(path, error)
                                                : renew_file(invocation, error)))
        return false;
    if (invocation->json)
        output_json(json_pack("{s:o}", "renewed", output_text(path)));
    else
        output_line("%s has new keys and certificates, which each program takes when it next starts", path);
    return true;
}

const Command command_renew = {
    "renew",
    "",
    "Replace the keys and certificates in a federation's directory or a credentials file",
    "The old ones stay good until they expire; 'revoke' is for one that has leaked. For a file, the manager "
    "must be\n"
    "up. If it has expired already, 'invite' the same name again.\n\n"
    "  atlasctl -f fed renew\n"
    "  atlasctl -f /etc/atlasfs/laptop.conf renew",
    .run = run_renew,
};

const Command command_invite = {
    "invite",
    "--role site|client|admin NAME [-o FILE]",
    "Write the credentials with which another machine joins",
    "The federation must listen where that machine can reach it: see 'up --listen'.\n\n"
    "  atlasctl -f fed invite --role site oslo -o oslo.conf       # then: atlas-site --join oslo.conf --root "
    "DIR\n"
    "  atlasctl -f fed invite --role client laptop -o laptop.conf # then: atlasfs laptop.conf MOUNTPOINT",
    .arguments = {1, 1},
    .options =
        OPTIONS(OPTION("role", FILENAME, &role_option, "site, client or admin", "ROLE"),
                {"output", 'o', 0, G_OPTION_ARG_FILENAME, (void *)&output_option,
                 "The file to write (default: NAME.conf)", "FILE"},
                OPTION("address", FILENAME, &address_option,
                       "Where that machine finds the manager, if not where this one does", "HOST[:PORT]")),
    .run = run_invite,
};

const Command command_revoke = {
    "revoke",
    "NAME",
    "Revoke the credentials of a site, client or admin",
    "The manager and the agents refuse every certificate that the name has had so far. 'invite' gives it a "
    "new\n"
    "one, with which a site comes back with its files. 'up' does that for the sites that it starts.\n\n"
    "  atlasctl -f fed revoke laptop\n"
    "  atlasctl -f fed revoke oslo && atlasctl -f fed invite --role site oslo",
    .arguments = {1, 1},
    .run = run_revoke,
};
