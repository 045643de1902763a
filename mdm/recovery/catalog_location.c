#include "mdm/recovery/catalog_location.h"

#include "base/catalog_url.h"
#include "base/compress.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/paths.h"
#include "mdm/catalog/backup_rows.h"
#include "mdm/catalog/schema.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define CATALOG_FILE "catalog.db"
#define UNPACKING ".unpacking"
#define READY ".restored"

static GKeyFile *load_settings(const char *directory, char **path, GError **error)
{
    *path = g_build_filename(directory, FEDERATION_FILE, NULL);
    return keyfile_load(*path, "federation", INT_MAX, error);
}

/* NULL if it is not set, or the settings cannot be read. The caller frees it. */
static char *find_setting(const char *directory, const char *key)
{
    g_autofree char *path = NULL;
    g_autoptr(GKeyFile) settings = load_settings(directory, &path, NULL);
    return settings ? g_key_file_get_string(settings, KEYFILE_GROUP, key, NULL) : NULL;
}

char *catalog_location_find(const char *directory)
{
    char *url = find_setting(directory, "catalog");
    return url ? url : g_build_filename(directory, CATALOG_FILE, NULL);
}

/* A file in which to make ready what is to become the catalog at `location`. The caller frees it. */
static char *staging_path(const char *directory, const char *location, const char *suffix)
{
    return store_is_shared(location) ? g_strconcat(directory, "/" CATALOG_FILE, suffix, NULL)
                                     : g_strconcat(location, suffix, NULL);
}

/* store_install(), unless the catalog of another federation is there. */
static bool install(const Manager *manager, const char *path, const char *location, GError **error)
{
    Store *store = store_is_shared(location) ? store_open_reader(location, NULL) : NULL;
    bool another = store && federation_differs(store, manager->credentials->federation);
    g_clear_pointer(&store, store_close);
    g_autofree char *name = store_name(location);
    return another ? fail(error, EEXIST, "%s holds the catalog of another federation", name)
                   : store_install(path, location, error);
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
    g_autofree char *path = staging_path(manager->directory, next, ".moving");
    unlink(path);
    bool copied = catalog_copy(manager->catalog, path, error) && sync_file(path, error);
    catalog_stop(manager->catalog);
    bool installed = copied && fault_pass("catalog.copied", error) && install(manager, path, next, error);
    unlink(path);
    return installed && fault_pass("catalog.installed", error) &&
           name_in_settings(manager->directory, next, error) && fault_pass("catalog.named", error) &&
           store_set_aside(location, "moved", error);
}

/* If the old catalog can still be read, nobody that it has shut out gets back in. */
static void carry_over(Store *store, const char *catalog)
{
    Store *old = store_open_reader(catalog, NULL);
    if (!old)
        return;
    backup_carry_over(store, old);
    store_close(old);
}

/* The keys go back together or not at all, lest two authorities be mixed. */
static bool write_kept_files(Store *store, const char *directory, GError **error)
{
    g_autofree char *authority = g_build_filename(directory, "keys", "ca.key", NULL);
    bool has_keys = access(authority, F_OK) == 0;
    g_autoptr(Arena) arena = arena_new();
    size_t count = 0;
    const KeptFile *files = backup_take_files(store, &count, arena);
    for (size_t i = 0; i < count; i++) {
        const char *name = files[i].name;
        bool key = g_str_has_prefix(name, "keys/") && path_is_clean(name);
        g_autofree char *path = g_build_filename(directory, name, NULL);
        g_autofree char *parent = g_path_get_dirname(path);
        if (key ? has_keys : !g_str_equal(name, FEDERATION_FILE) || access(path, F_OK) == 0)
            continue;
        if (!io_make_directories(parent, 0700, error) || !io_replace_file(path, files[i].text, 0600, error))
            return false;
    }
    return true;
}

static bool prepare(Store *store, int format, const char *directory, const char *catalog, GError **error)
{
    g_autofree char *id = find_setting(directory, "id");
    store_begin(store);
    store_verify(store);
    schema_upgrade(store, format);
    if (id && federation_differs(store, id))
        return fail(error, EINVAL, "it is a backup of another federation");
    backup_reset(store);
    carry_over(store, catalog);
    return write_kept_files(store, directory, error) && store_commit(store, false, error);
}

static bool unpack(const char *backup, int fd, const char *path, const char *directory, const char *catalog,
                   GError **error)
{
    g_auto(Fd) packed = open(backup, O_RDONLY | O_CLOEXEC);
    if (packed < 0)
        return fail_errno(error, "open");
    g_autoptr(GError) cause = NULL;
    if (!decompress_file(packed, fd, &cause))
        return error_is(cause, EBADMSG)
                   ? fail(error, EBADMSG, "it is not a backup, or is damaged: %s", cause->message)
                   : error_move(error, &cause);
    int format = 0;
    Store *store = store_open_copy(path, CATALOG_FORMAT, &format, error);
    if (!store)
        return false;
    bool prepared = prepare(store, format, directory, catalog, error);
    store_close(store);
    return prepared && (fsync(fd) == 0 || fail_errno(error, "sync %s", path));
}

bool restore_unpack(const char *backup, const char *directory, const char *catalog, GError **error)
{
    g_autofree char *path = staging_path(directory, catalog, UNPACKING);
    g_autofree char *ready = staging_path(directory, catalog, READY);
    g_auto(Fd) fd = open(path, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return fail_errno(error, "open %s", path);
    if (unpack(backup, fd, path, directory, catalog, error) &&
        (rename(path, ready) == 0 || fail_errno(error, "rename %s", path)))
        return io_sync_directory(AT_FDCWD, directory, error);
    unlink(path);
    return fail_prefix(error, "%s", backup);
}

bool restore_is_waiting(const char *directory, const char *catalog)
{
    g_autofree char *ready = staging_path(directory, catalog, READY);
    return access(ready, F_OK) == 0;
}

void restore_cancel(const char *directory, const char *catalog)
{
    g_autofree char *ready = staging_path(directory, catalog, READY);
    unlink(ready);
}

bool restore_install(const Manager *manager, const char *catalog, GError **error)
{
    g_autofree char *ready = staging_path(manager->directory, catalog, READY);
    return install(manager, ready, catalog, error);
}
