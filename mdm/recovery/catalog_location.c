#include "mdm/recovery/catalog_location.h"

#include "base/catalog_url.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "mdm/catalog/schema.h"

#include <fcntl.h>
#include <unistd.h>

#define CATALOG_FILE "catalog.db"

static GKeyFile *load_settings(const char *directory, char **path, GError **error)
{
    *path = g_build_filename(directory, FEDERATION_FILE, NULL);
    return keyfile_load(*path, "federation", INT_MAX, error);
}

char *catalog_location_find(const char *directory)
{
    g_autofree char *path = NULL;
    g_autoptr(GKeyFile) settings = load_settings(directory, &path, NULL);
    char *url = settings ? g_key_file_get_string(settings, KEYFILE_GROUP, "catalog", NULL) : NULL;
    return url ? url : g_build_filename(directory, CATALOG_FILE, NULL);
}

char *catalog_location_staging(const char *directory, const char *location, const char *suffix)
{
    return store_is_shared(location) ? g_strconcat(directory, "/" CATALOG_FILE, suffix, NULL)
                                     : g_strconcat(location, suffix, NULL);
}

static bool check_not_another(const Manager *manager, const char *location, GError **error)
{
    Store *store = store_is_shared(location) ? store_open_reader(location, NULL) : NULL;
    bool another = store && federation_differs(store, manager->credentials->federation);
    g_clear_pointer(&store, store_close);
    g_autofree char *name = store_name(location);
    return !another || fail(error, EEXIST, "%s holds the catalog of another federation", name);
}

bool catalog_location_install(const Manager *manager, const char *path, const char *location, GError **error)
{
    return check_not_another(manager, location, error) && store_install(path, location, error);
}

static bool name_in_settings(const char *directory, const char *location, GError **error)
{
    g_autofree char *path = NULL;
    g_autoptr(GKeyFile) settings = load_settings(directory, &path, error);
    if (settings && store_is_shared(location))
        g_key_file_set_string(settings, KEYFILE_GROUP, "catalog", location);
    else if (settings)
        g_key_file_remove_key(settings, KEYFILE_GROUP, "catalog", NULL);
    return settings && keyfile_save(settings, path, error);
}

static bool sync_file(const char *path, GError **error)
{
    g_auto(Fd) fd = open(path, O_RDONLY | O_CLOEXEC);
    return (fd >= 0 && fsync(fd) == 0) || fail_errno(error, "sync %s", path);
}

bool catalog_location_move(Manager *manager, const char *location, const char *target, GError **error)
{
    if (!catalog_url_check(target, error))
        return false;
    g_autofree char *next =
        store_is_shared(target) ? g_strdup(target) : g_build_filename(manager->directory, CATALOG_FILE, NULL);
    if (g_str_equal(next, location))
        return fail(error, EEXIST, "the catalog is there already");
    g_autofree char *path = catalog_location_staging(manager->directory, next, ".moving");
    unlink(path);
    bool copied = catalog_copy(manager->catalog, path, error) && sync_file(path, error);
    catalog_stop(manager->catalog);
    bool installed =
        copied && fault_pass("catalog.copied", error) && catalog_location_install(manager, path, next, error);
    unlink(path);
    return installed && fault_pass("catalog.installed", error) &&
           name_in_settings(manager->directory, next, error) && fault_pass("catalog.named", error) &&
           store_set_aside(location, "moved", error);
}
