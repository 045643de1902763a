#include "cli/deploy/federation.h"

#include "base/address.h"
#include "base/authority.h"
#include "base/catalog_url.h"
#include "base/error.h"
#include "base/exporter.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/mounts.h"
#include "base/random.h"
#include "base/root.h"
#include "base/text.h"

#include <inttypes.h>

#define FEDERATION_KIND "federation"
#define FEDERATION_FORMAT 1
#define SITE_GROUP "site "

char *federation_file(const Federation *federation, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *name = g_strdup_vprintf(format, args);
    va_end(args);
    return g_build_filename(federation->directory, name, NULL);
}

static void clear_site(void *data)
{
    g_free(((LocalSite *)data)->name);
    g_free(((LocalSite *)data)->root);
}

void federation_free(Federation *federation)
{
    g_free(federation->directory);
    g_free(federation->id);
    g_free(federation->listen);
    g_free(federation->address);
    g_free(federation->catalog);
    g_free(federation->metrics_host);
    g_array_unref(federation->sites);
    g_free(federation);
}

static bool read_port(GKeyFile *file, const char *group, const char *key, uint16_t *port, GError **error)
{
    int number = g_key_file_get_integer(file, group, key, NULL);
    *port = (uint16_t)number;
    return (number > 0 && number <= UINT16_MAX) || fail(error, EINVAL, "[%s] %s is not a port", group, key);
}

static bool read_fields(Federation *federation, GKeyFile *file, GError **error)
{
    federation->complete = !g_key_file_get_boolean(file, KEYFILE_GROUP, "unfinished", NULL);
    if (!keyfile_require(file, KEYFILE_GROUP, "id", &federation->id, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "listen", &federation->listen, error) ||
        !keyfile_require(file, KEYFILE_GROUP, "address", &federation->address, error) ||
        !read_port(file, KEYFILE_GROUP, "port", &federation->port, error))
        return false;
    federation->catalog = g_key_file_get_string(file, KEYFILE_GROUP, "catalog", NULL);
    federation->metrics_host = g_key_file_get_string(file, KEYFILE_GROUP, "metrics", NULL);
    if (federation->metrics_host &&
        !read_port(file, KEYFILE_GROUP, "metrics_port", &federation->metrics_port, error))
        return false;
    g_auto(GStrv) groups = g_key_file_get_groups(file, NULL);
    for (char **group = groups; *group; group++) {
        if (!g_str_has_prefix(*group, SITE_GROUP))
            continue;
        g_array_append_vals(federation->sites, &(LocalSite){.name = g_strdup(*group + strlen(SITE_GROUP))},
                            1);
        LocalSite *site = &g_array_index(federation->sites, LocalSite, federation->sites->len - 1);
        if (!text_check_name(site->name, error) ||
            !keyfile_require(file, *group, "root", &site->root, error) ||
            !read_port(file, *group, "port", &site->rpc_port, error) ||
            !read_port(file, *group, "data_port", &site->data_port, error) ||
            (federation->metrics_host &&
             !read_port(file, *group, "metrics_port", &site->metrics_port, error)))
            return false;
    }
    return true;
}

static bool start_new(Federation *federation, GError **error)
{
    g_autofree char *catalog = federation_file(federation, "catalog.db");
    g_autofree char *keys = federation_file(federation, "keys");
    if (g_file_test(catalog, G_FILE_TEST_EXISTS) || g_file_test(keys, G_FILE_TEST_EXISTS))
        return fail(error, EEXIST, "%s has a catalog or keys but no " FEDERATION_FILE, federation->directory);
    federation->id = g_strdup_printf("%016" PRIx64, random_id());
    return true;
}

Federation *federation_open(const char *directory, bool may_be_new, GError **error)
{
    g_autoptr(Federation) federation = g_new0(Federation, 1);
    federation->directory = mounts_resolve(directory, true);
    federation->sites = g_array_new(FALSE, FALSE, sizeof(LocalSite));
    g_array_set_clear_func(federation->sites, clear_site);
    g_autofree char *path = federation_file(federation, FEDERATION_FILE);
    g_autoptr(GError) cause = NULL;
    g_autoptr(GKeyFile) file = keyfile_load(path, FEDERATION_KIND, FEDERATION_FORMAT, &cause);
    bool ok = false;
    if (file)
        ok = read_fields(federation, file, error) || fail_prefix(error, "%s", path);
    else if (error_is(cause, ENOENT) && may_be_new)
        ok = start_new(federation, error);
    else if (error_is(cause, ENOENT) || error_is(cause, ENOTDIR))
        error_set(error, ENOENT, "%s is not a federation made by 'atlasctl up'", directory);
    else
        error_move(error, &cause);
    return ok ? g_steal_pointer(&federation) : NULL;
}

static bool is_port_chosen(const Federation *federation, uint16_t port)
{
    bool chosen = port == federation->port || port == federation->metrics_port;
    for (unsigned i = 0; i < federation->sites->len; i++) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i);
        chosen |= port == site->rpc_port || port == site->data_port || port == site->metrics_port;
    }
    return chosen;
}

static bool choose_port(const Federation *federation, uint16_t *chosen, GError **error)
{
    uint16_t port = 0;
    do {
        port = 0;
        g_auto(Fd) fd = address_listen(federation->listen, &port, error);
        if (fd < 0)
            return false;
    } while (is_port_chosen(federation, port));
    *chosen = port;
    return true;
}

bool federation_set_listen(Federation *federation, const char *address, bool *changed, GError **error)
{
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (!address_split(address, &host, &port, error))
        return false;
    port = port ? port : federation->port;
    *changed = g_strcmp0(host, federation->listen) != 0 || port != federation->port;
    if (!*changed)
        return true;
    g_free(federation->listen);
    g_free(federation->address);
    federation->address = address_is_wildcard(host) ? address_of_machine() : g_strdup(host);
    federation->listen = g_steal_pointer(&host);
    g_auto(Fd) fd = address_listen(federation->listen, &port, error);
    federation->port = port;
    return fd >= 0;
}

bool federation_set_catalog(Federation *federation, const char *catalog, bool *changed, GError **error)
{
    if (!catalog_url_check(catalog, error))
        return false;
    g_autofree char *before = federation->catalog;
    federation->catalog = catalog_url_is_postgres(catalog) ? g_strdup(catalog) : NULL;
    *changed = g_strcmp0(before, federation->catalog) != 0;
    return true;
}

bool federation_set_metrics(Federation *federation, const char *address, bool *changed, GError **error)
{
    g_autofree char *host = NULL;
    uint16_t port = 0;
    if (address && !g_str_equal(address, "off") && !exporter_parse_address(address, &host, &port, error))
        return false;
    *changed =
        address && (g_strcmp0(host, federation->metrics_host) != 0 || port != federation->metrics_port);
    if (*changed) {
        g_free(federation->metrics_host);
        federation->metrics_host = g_steal_pointer(&host);
        federation->metrics_port = port;
    }
    LocalSite *sites = (LocalSite *)federation->sites->data;
    for (unsigned i = 0; *changed && i < federation->sites->len; i++)
        sites[i].metrics_port = 0;
    for (unsigned i = 0, next = federation->metrics_port; next && i < federation->sites->len; i++) {
        while (!sites[i].metrics_port && ++next <= UINT16_MAX)
            sites[i].metrics_port = is_port_chosen(federation, (uint16_t)next) ? 0 : (uint16_t)next;
        if (!sites[i].metrics_port)
            return fail(error, EINVAL, "there are too few ports above %u for the sites' metrics",
                        federation->metrics_port);
    }
    return true;
}

bool federation_add_site(Federation *federation, const char *name, const char *root, GError **error)
{
    if (!text_check_name(name, error))
        return false;
    if (g_str_equal(name, "all") || role_parse(name) & (ROLE_ADMIN | ROLE_MANAGER))
        return fail(error, EINVAL, "a site cannot be named '%s'", name);
    g_autofree char *path = mounts_resolve(root, true);
    g_autoptr(Mount) mount = mounts_find(path, NULL);
    if (mount || !g_utf8_validate(path, -1, NULL))
        return fail(error, EINVAL, "site %s: %s %s", name, path,
                    mount ? "is inside an atlasfs mount" : "is not UTF-8");
    for (unsigned i = 0; i < federation->sites->len; i++) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i);
        bool same_name = g_str_equal(site->name, name);
        if (same_name && g_str_equal(site->root, path))
            return true;
        if (same_name)
            return fail(error, EEXIST, "site %s is %s, not %s", name, site->root, path);
        if (text_path_is_within(path, site->root) || text_path_is_within(site->root, path))
            return fail(error, EEXIST, "site %s: %s overlaps the directory of site %s, %s", name, path,
                        site->name, site->root);
    }
    if (!root_check_new(&(Root){.path = path, .federation = federation->id, .site = name}, error))
        return fail_prefix(error, "site %s", name);
    g_array_append_vals(federation->sites,
                        &(LocalSite){.name = g_strdup(name),
                                     .root = g_steal_pointer(&path),
                                     .added = federation->complete && !federation->rekey},
                        1);
    LocalSite *site = &g_array_index(federation->sites, LocalSite, federation->sites->len - 1);
    return choose_port(federation, &site->rpc_port, error) &&
           choose_port(federation, &site->data_port, error);
}

const LocalSite *federation_find_site(const Federation *federation, const char *name)
{
    for (unsigned i = 0; i < federation->sites->len; i++)
        if (g_str_equal(g_array_index(federation->sites, LocalSite, i).name, name))
            return &g_array_index(federation->sites, LocalSite, i);
    return NULL;
}

void federation_drop_site(Federation *federation, const char *name)
{
    const LocalSite *site = federation_find_site(federation, name);
    if (site)
        g_array_remove_index(federation->sites,
                             (unsigned)(site - (const LocalSite *)federation->sites->data));
}

bool federation_has_keys(const Federation *federation)
{
    g_autofree char *key = federation_file(federation, "keys/ca.key");
    g_autofree char *certificate = federation_file(federation, "keys/ca.pem");
    return g_file_test(key, G_FILE_TEST_EXISTS) && g_file_test(certificate, G_FILE_TEST_EXISTS);
}

static bool save_settings(const Federation *federation, GError **error)
{
    g_autoptr(GKeyFile) file = keyfile_new(FEDERATION_KIND, FEDERATION_FORMAT);
    g_key_file_set_string(file, KEYFILE_GROUP, "id", federation->id);
    g_key_file_set_string(file, KEYFILE_GROUP, "listen", federation->listen);
    g_key_file_set_string(file, KEYFILE_GROUP, "address", federation->address);
    g_key_file_set_integer(file, KEYFILE_GROUP, "port", federation->port);
    if (federation->catalog)
        g_key_file_set_string(file, KEYFILE_GROUP, "catalog", federation->catalog);
    if (federation->metrics_host) {
        g_key_file_set_string(file, KEYFILE_GROUP, "metrics", federation->metrics_host);
        g_key_file_set_integer(file, KEYFILE_GROUP, "metrics_port", federation->metrics_port);
    }
    if (!federation->complete)
        g_key_file_set_boolean(file, KEYFILE_GROUP, "unfinished", TRUE);
    for (unsigned i = 0; i < federation->sites->len; i++) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i);
        g_autofree char *group = g_strconcat(SITE_GROUP, site->name, NULL);
        g_key_file_set_string(file, group, "root", site->root);
        g_key_file_set_integer(file, group, "port", site->rpc_port);
        g_key_file_set_integer(file, group, "data_port", site->data_port);
        if (federation->metrics_host)
            g_key_file_set_integer(file, group, "metrics_port", site->metrics_port);
    }
    g_autofree char *path = federation_file(federation, FEDERATION_FILE);
    return keyfile_save(file, path, error);
}

/* For programs that take PEM files, such as a stock gRPC client. */
static bool export_pem(const Federation *federation, const Credentials *credentials, GError **error)
{
    g_autofree char *certificate = federation_file(federation, "keys/%s.pem", credentials->name);
    g_autofree char *key = federation_file(federation, "keys/%s.key", credentials->name);
    return io_replace_file(certificate, credentials->certificate_pem, 0600, error) &&
           io_replace_file(key, credentials->key_pem, 0600, error);
}

static bool save_credentials(const Federation *federation, Role role, const char *name, GError **error)
{
    g_autofree char *path = credentials_path(federation->directory, role, name);
    g_autofree char *manager = address_join(federation->address, federation->port);
    bool exists = !federation->rekey && !federation->renew && g_file_test(path, G_FILE_TEST_EXISTS);
    g_autoptr(Credentials) credentials =
        exists ? credentials_load(path, role, error) : g_new0(Credentials, 1);
    if (!credentials)
        return false;
    if (exists && g_str_equal(credentials->manager, manager))
        return true;
    g_free(credentials->manager);
    credentials->manager = g_steal_pointer(&manager);
    if (!exists) {
        credentials->federation = g_strdup(federation->id);
        credentials->role = role;
        credentials->name = g_strdup(name);
        g_autoptr(Credentials) old = credentials_load(path, role, NULL);
        if (!authority_issue(federation->directory, credentials, old ? authority_epoch(old) : 0, error) ||
            (role == ROLE_ADMIN && !export_pem(federation, credentials, error)))
            return false;
    }
    return credentials_save(credentials, path, error);
}

static bool make_directory(const Federation *federation, const char *name, int mode, GError **error)
{
    g_autofree char *path = federation_file(federation, "%s", name);
    return io_make_directories(path, mode, error);
}

bool federation_save(Federation *federation, GError **error)
{
    if (!make_directory(federation, "run", 0755, error) || !save_settings(federation, error) ||
        !make_directory(federation, "log", 0700, error) || !make_directory(federation, "keys", 0700, error))
        return false;
    if ((federation->rekey || (!federation->complete && !federation_has_keys(federation))) &&
        !authority_create(federation->directory, federation->id, error))
        return false;
    if (!save_credentials(federation, ROLE_MANAGER, role_name(ROLE_MANAGER), error) ||
        !save_credentials(federation, ROLE_ADMIN, role_name(ROLE_ADMIN), error))
        return false;
    for (unsigned i = 0; i < federation->sites->len; i++)
        if (!save_credentials(federation, ROLE_SITE, g_array_index(federation->sites, LocalSite, i).name,
                              error))
            return false;
    return true;
}
