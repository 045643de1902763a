#include "mdm/recovery/restore.h"

#include "base/compress.h"
#include "base/credentials.h"
#include "base/error.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/paths.h"
#include "mdm/catalog/backup_rows.h"
#include "mdm/catalog/schema.h"
#include "mdm/recovery/catalog_location.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define UNPACKING ".unpacking"
#define READY ".restored"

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
    g_autofree char *settings_path = g_build_filename(directory, FEDERATION_FILE, NULL);
    g_autoptr(GKeyFile) settings = keyfile_load(settings_path, "federation", INT_MAX, NULL);
    g_autofree char *id = settings ? g_key_file_get_string(settings, KEYFILE_GROUP, "id", NULL) : NULL;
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
    g_autofree char *path = catalog_location_staging(directory, catalog, UNPACKING);
    g_autofree char *ready = catalog_location_staging(directory, catalog, READY);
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
    g_autofree char *ready = catalog_location_staging(directory, catalog, READY);
    return access(ready, F_OK) == 0;
}

void restore_cancel(const char *directory, const char *catalog)
{
    g_autofree char *ready = catalog_location_staging(directory, catalog, READY);
    unlink(ready);
}

bool restore_install(const Manager *manager, const char *catalog, GError **error)
{
    g_autofree char *ready = catalog_location_staging(manager->directory, catalog, READY);
    return catalog_location_install(manager, ready, catalog, error);
}
