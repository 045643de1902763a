#include "base/credentials.h"

#include "base/error.h"
#include "base/keyfile.h"
#include "base/revocations.h"

#include <string.h>

#define CREDENTIALS_KIND "credentials"
#define CREDENTIALS_FORMAT 1
#define MANAGERS_KIND "managers"
#define MANAGERS_FORMAT 1
#define SITE_DOMAIN ".site.atlasfs"

static const char *const role_names[] = {"client", "admin", "site", "manager"};

const char *role_name(Role role)
{
    return role == ROLE_NONE ? "none" : role_names[g_bit_nth_lsf(role, -1)];
}

Role role_parse(const char *name)
{
    for (unsigned i = 0; i < G_N_ELEMENTS(role_names); i++)
        if (g_str_equal(name, role_names[i]))
            return (Role)(1U << i);
    return ROLE_NONE;
}

Peer peer_parse(const char *common_name)
{
    Peer peer = {0};
    g_auto(GStrv) parts = g_strsplit(common_name, ":", 3);
    guint64 epoch = 0;
    if (parts[0] && parts[1] &&
        (!parts[2] || g_ascii_string_to_unsigned(parts[2], 16, 1, UINT32_MAX, &epoch, NULL))) {
        peer.epoch = (uint32_t)epoch;
        peer.role = role_parse(parts[0]);
        g_strlcpy(peer.name, parts[1], sizeof(peer.name));
    }
    return peer;
}

bool peer_check(const Peer *peer, unsigned roles, const char *call, GError **error)
{
    return (peer->role & roles) ||
           fail(error, EACCES, "credentials with the role '%s' may not call %s", role_name(peer->role), call);
}

char *credentials_host_name(Role role, const char *name, uint32_t epoch)
{
    if (role == ROLE_MANAGER)
        return g_strdup("manager.atlasfs");
    return epoch ? g_strdup_printf("%x.%s" SITE_DOMAIN, epoch, name)
                 : g_strdup_printf("%s" SITE_DOMAIN, name);
}

char *credentials_server_name(Role role, const char *name)
{
    return credentials_host_name(role, name, role == ROLE_MANAGER ? 0 : revocations_epoch(name));
}

char *credentials_site_of_host(const char *host)
{
    g_autofree char *lower = g_ascii_strdown(host, -1);
    if (!g_str_has_suffix(lower, SITE_DOMAIN))
        return NULL;
    lower[strlen(lower) - strlen(SITE_DOMAIN)] = '\0';
    const char *dot = strrchr(lower, '.');
    return g_strdup(dot ? dot + 1 : lower);
}

char *credentials_path(const char *federation_directory, Role role, const char *name)
{
    if (role == ROLE_SITE)
        return g_strdup_printf("%s/keys/site-%s.conf", federation_directory, name);
    return g_strdup_printf("%s/keys/%s.conf", federation_directory, role_name(role));
}

static bool read_fields(GKeyFile *file, Credentials *credentials, GError **error)
{
    g_autofree char *role = NULL;
    if (!keyfile_require(file, KEYFILE_GROUP, "federation", &credentials->federation, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "manager", &credentials->manager, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "role", &role, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "name", &credentials->name, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "authority", &credentials->authority_pem, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "certificate", &credentials->certificate_pem, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "key", &credentials->key_pem, error))
        return false;
    credentials->role = role_parse(role);
    return credentials->role != ROLE_NONE || fail(error, EINVAL, "'%s' is not a role", role);
}

Credentials *credentials_load(const char *source, Role default_role, GError **error)
{
    bool directory = g_file_test(source, G_FILE_TEST_IS_DIR);
    g_autofree char *path = directory ? credentials_path(source, default_role, NULL) : g_strdup(source);
    g_autofree char *news_path = g_strconcat(source, directory ? "/managers.conf" : ".managers", NULL);
    g_autoptr(GKeyFile) file = keyfile_load(path, CREDENTIALS_KIND, CREDENTIALS_FORMAT, error);
    if (!file) {
        if (error && error_is(*error, ENOENT))
            error_prefix(error, "%s is not a federation made by 'atlasctl up' or a credentials file", source);
        return NULL;
    }
    g_autoptr(Credentials) credentials = g_new0(Credentials, 1);
    if (!read_fields(file, credentials, error)) {
        error_prefix(error, "%s", path);
        return NULL;
    }
    credentials->managers_file = g_canonicalize_filename(news_path, NULL);
    g_autoptr(GKeyFile) news = keyfile_load(news_path, MANAGERS_KIND, MANAGERS_FORMAT, NULL);
    credentials->managers = g_key_file_get_string(news ? news : file, KEYFILE_GROUP, "managers", NULL);
    return g_steal_pointer(&credentials);
}

void credentials_keep_managers(const char *managers_file, const char *managers)
{
    g_autoptr(GKeyFile) file = keyfile_new(MANAGERS_KIND, MANAGERS_FORMAT);
    g_key_file_set_string(file, KEYFILE_GROUP, "managers", managers);
    if (managers_file)
        keyfile_save(file, managers_file, NULL);
}

bool credentials_save(const Credentials *credentials, const char *path, GError **error)
{
    g_autoptr(GKeyFile) file = keyfile_new(CREDENTIALS_KIND, CREDENTIALS_FORMAT);
    g_key_file_set_string(file, KEYFILE_GROUP, "federation", credentials->federation);
    g_key_file_set_string(file, KEYFILE_GROUP, "manager", credentials->manager);
    if (credentials->managers && *credentials->managers)
        g_key_file_set_string(file, KEYFILE_GROUP, "managers", credentials->managers);
    g_key_file_set_string(file, KEYFILE_GROUP, "role", role_name(credentials->role));
    g_key_file_set_string(file, KEYFILE_GROUP, "name", credentials->name);
    g_key_file_set_string(file, KEYFILE_GROUP, "authority", credentials->authority_pem);
    g_key_file_set_string(file, KEYFILE_GROUP, "certificate", credentials->certificate_pem);
    g_key_file_set_string(file, KEYFILE_GROUP, "key", credentials->key_pem);
    return keyfile_save(file, path, error);
}

void credentials_free(Credentials *credentials)
{
    g_free(credentials->federation);
    g_free(credentials->manager);
    g_free(credentials->name);
    g_free(credentials->authority_pem);
    g_free(credentials->certificate_pem);
    g_free(credentials->key_pem);
    g_free(credentials->managers);
    g_free(credentials->managers_file);
    g_free(credentials);
}
