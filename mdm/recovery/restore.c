#include "mdm/recovery/restore.h"

#include "base/clock.h"
#include "base/compress.h"
#include "base/credentials.h"
#include "base/error.h"
#include "base/io.h"
#include "base/keyfile.h"
#include "base/paths.h"
#include "mdm/catalog/schema.h"
#include "mdm/recovery/catalog_location.h"
#include "mdm/sites/sites.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define UNPACKING ".unpacking"
#define READY ".restored"
/* Numbers that were handed out after the backup are in use on sites and by clients. */
#define ID_MARGIN ((uint64_t)1 << 28)
#define NAMELESS "(SELECT ino FROM inode WHERE nlink = 0 AND trashed = 0)"

/* Whatever was on its way out may since have come back into use. It is forgotten rather than removed, and
 * then found on its site like anything newer than the backup. */
static void forget_passing_state(Store *store)
{
    store_run(store, "UPDATE inode SET trashed = trashed & ~" KEPT_AS_VERSION
                     " WHERE ino IN (SELECT ino FROM version WHERE file IN " NAMELESS ")");
    store_run(store, "DELETE FROM version WHERE file IN " NAMELESS);
    store_run(store, "DELETE FROM replica WHERE state <> " REPLICA_LIVE " AND state <> " REPLICA_DAMAGED);
    store_run(store, "DELETE FROM replica WHERE object IN (SELECT id FROM object WHERE ino IN " NAMELESS ")");
    store_run(store, "DELETE FROM object WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM extent WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM packed WHERE ino IN " NAMELESS);
    store_run(store, "UPDATE pack SET stirred = 1 WHERE stirred = 0");
    store_run(store, "DELETE FROM chunk WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM segment WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM job_input");
    store_run(store, "DELETE FROM organized WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM xattr WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM inode WHERE ino IN " NAMELESS);
    store_run(store, "DELETE FROM hold");
    store_run(store, "DELETE FROM held_replica");
    store_run(store, "DELETE FROM file_lock");
    store_run(store, "DELETE FROM found");
    store_run(store, "DELETE FROM job");
    store_run(store, "DELETE FROM slice");
    store_run(store, "UPDATE session SET caches = 0");
    store_run(store, "UPDATE object SET wanted_site = NULL WHERE wanted_site IS NOT NULL");
    store_run(store, "UPDATE replica SET generation = (SELECT generation FROM object WHERE id = object)");
    store_run(store, "UPDATE trash SET expires = ?1 + (expires - removed)", INT(clock_wall_ns()));
    store_run(store, "UPDATE site SET recovering = CASE WHEN mode <> ?1 THEN 1 ELSE 0 END",
              INT(SITE_REMOVED));
    store_run(store, "UPDATE federation SET restored = ?1, next_id = next_id + ?2", INT(clock_wall_ns()),
              INT(ID_MARGIN));
}

/* If the old catalog can still be read, nobody that it has shut out gets back in. */
static void carry_over(Store *store, const char *catalog)
{
    Store *old = store_open_reader(catalog, NULL);
    if (!old)
        return;
    store_run(store, "UPDATE federation SET next_id = GREATEST(next_id, ?1)",
              INT(store_number(old, "SELECT next_id FROM federation")));
    Rows *rows = store_select(old, "SELECT name, role, revoked FROM member");
    while (rows_next(rows))
        store_run(store,
                  "INSERT INTO member VALUES(?1, ?2, ?3) ON CONFLICT(name) DO UPDATE SET revoked = "
                  "GREATEST(member.revoked, ?3)",
                  TEXT(rows_text(rows, 0)), TEXT(rows_text(rows, 1)), INT(rows_int(rows, 2)));
    rows_free(rows);
    store_close(old);
}

/* The keys go back together or not at all, lest two authorities be mixed. */
static bool write_kept_files(Store *store, const char *directory, GError **error)
{
    g_autofree char *authority = g_build_filename(directory, "keys", "ca.key", NULL);
    bool has_keys = access(authority, F_OK) == 0;
    g_autoptr(Rows) rows =
        store_select(store, "SELECT name, data FROM kept_file ORDER BY name = 'keys/ca.key'");
    while (rows_next(rows)) {
        const char *name = rows_text(rows, 0);
        bool key = g_str_has_prefix(name, "keys/") && path_is_clean(name);
        g_autofree char *path = g_build_filename(directory, name, NULL);
        g_autofree char *parent = g_path_get_dirname(path);
        if (key ? has_keys : !g_str_equal(name, FEDERATION_FILE) || access(path, F_OK) == 0)
            continue;
        if (!io_make_directories(parent, 0700, error) ||
            !io_replace_file(path, rows_text(rows, 1), 0600, error))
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
    if (id && store_number(store, "SELECT id <> ?1 FROM federation", TEXT(id)))
        return fail(error, EINVAL, "it is a backup of another federation");
    forget_passing_state(store);
    carry_over(store, catalog);
    if (!write_kept_files(store, directory, error))
        return false;
    store_run(store, "DELETE FROM kept_file");
    return store_commit(store, false, error);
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
