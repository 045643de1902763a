/* atlasctl backup, restore and recover. */
#include "base/catalog_url.h"
#include "base/error.h"
#include "base/io.h"
#include "base/mounts.h"
#include "base/root.h"
#include "cli/deploy/up.h"
#include "cli/output.h"
#include "cli/watch.h"

#include <fcntl.h>
#include <glib/gstdio.h>
#include <sys/stat.h>

static gboolean to_sites_option;
static char **site_options;
static char *listen_option, *catalog_option;

static bool write_piece(const void *reply, void *fd, GError **error)
{
    const Atlas__BackupPiece *piece = reply;
    return io_write(*(int *)fd, piece->data.data, piece->data.len, error);
}

/* An earlier backup of the same name stays until this one is whole. Sets `*info` to that of the new file. */
static bool save_backup(Invocation *invocation, const char *path, struct stat *info, GError **error)
{
    if (stat(path, info) == 0 && !S_ISREG(info->st_mode))
        return fail(error, EINVAL, "it is not a regular file");
    g_autofree char *directory = g_path_get_dirname(path);
    g_autofree char *partial = g_strconcat(path, ".XXXXXX", NULL);
    g_auto(Fd) fd = g_mkstemp_full(partial, O_WRONLY | O_CLOEXEC, 0600);
    if (fd < 0)
        return fail_errno(error, "create");
    if (command_pass_stream(invocation, "Backup", MESSAGE_NEW(invocation->arena, empty), write_piece, &fd,
                            error) &&
        ((fsync(fd) == 0 && fstat(fd, info) == 0 && g_rename(partial, path) == 0) ||
         fail_errno(error, "write")))
        return io_sync_directory(AT_FDCWD, directory, error);
    g_unlink(partial);
    return false;
}

static bool run_backup(Invocation *invocation, GError **error)
{
    if (!invocation->count == !to_sites_option)
        return fail_misuse(error, "name a FILE, or use --to-sites");
    if (to_sites_option)
        return watch_and_sum_up(invocation, "BackupToSites", MESSAGE_NEW(invocation->arena, empty),
                                "backed up", NULL, error);
    const char *path = invocation->args[0];
    struct stat info;
    if (!command_call(invocation, "Flush", MESSAGE_NEW(invocation->arena, empty), error))
        return false;
    if (!save_backup(invocation, path, &info, error))
        return fail_prefix(error, "%s", path);
    if (invocation->json)
        output_json(json_pack("{s:o, s:I}", "file", output_text(path), "bytes", (json_int_t)info.st_size));
    else
        output_line("%s has the catalog and the keys, in %s: keep it private", path,
                    output_bytes((double)info.st_size));
    return true;
}

/* A site that the backup names and this machine does not have is left to join by itself. */
static bool choose_sites(Invocation *invocation, Federation *federation, bool settings_were_lost,
                         GError **error)
{
    for (unsigned i = settings_were_lost ? federation->sites->len : 0; i > 0; i--) {
        const LocalSite *site = &g_array_index(federation->sites, LocalSite, i - 1);
        g_autofree char *name = g_strdup(site->name);
        g_autofree char *root = g_strdup(site->root);
        g_auto(Fd) present =
            root_enter(&(Root){.path = root, .federation = federation->id, .site = name}, NULL);
        /* Its ports are chosen anew, since an agent of the lost directory may still have the old ones. */
        federation_drop_site(federation, name);
        if (present >= 0 && !federation_add_site(federation, name, root, error))
            return false;
    }
    for (char **option = site_options; option && *option; option++) {
        char *name = NULL;
        char *root = NULL;
        command_split_pair(invocation, *option, &name, &root, NULL);
        federation_drop_site(federation, name);
        if (!federation_add_site(federation, name, root, error))
            return false;
    }
    for (unsigned i = 0; i < federation->sites->len; i++)
        g_array_index(federation->sites, LocalSite, i).added = false;
    return true;
}

/* Starts the federation on the catalog that has been unpacked in its directory. */
static bool start_restored(Invocation *invocation, const char *directory, bool settings_were_lost,
                           GError **error)
{
    g_autoptr(Federation) federation = federation_open(directory, false, error);
    if (!federation || !up_stop_manager(invocation, federation, error))
        return false;
    federation->rekey = !federation_has_keys(federation);
    if ((federation->rekey || site_options) && !up_stop_sites(federation, error))
        return false;
    if ((listen_option && !federation_set_listen(federation, listen_option, &(bool){false}, error)) ||
        (catalog_option && !federation_set_catalog(federation, catalog_option, &(bool){false}, error)) ||
        !choose_sites(invocation, federation, settings_were_lost, error) ||
        !federation_save(federation, error))
        return false;
    if (federation->rekey)
        output_note("the keys were lost, and are new: mount again, and invite other machines' sites and "
                    "clients again");
    return up_start(invocation, federation, error) &&
           watch_and_sum_up(invocation, "AwaitRecovery", MESSAGE_NEW(invocation->arena, empty),
                            "restored and running; files since the backup", NULL, error);
}

/* Unpacks the first of `backups` that can be, and goes on from there. */
static bool restore(Invocation *invocation, const char *directory, GPtrArray *backups, GError **error)
{
    g_autofree char *resolved = mounts_resolve(directory, true);
    Federation bare = {.directory = resolved};
    g_autofree char *settings = federation_file(&bare, FEDERATION_FILE);
    bool settings_were_lost = !g_file_test(settings, G_FILE_TEST_EXISTS);
    if ((catalog_option && !catalog_url_check(catalog_option, error)) || !up_lock(&bare, error))
        return false;
    for (unsigned i = 0;; i++) {
        g_autoptr(GError) cause = NULL;
        if (up_run_manager(&bare, "--unpack", backups->pdata[i], &cause)) {
            output_note("restoring %s", (const char *)backups->pdata[i]);
            return start_restored(invocation, resolved, settings_were_lost, error);
        }
        if (i + 1 == backups->len)
            return error_move(error, &cause);
        output_note("%s", cause->message);
    }
}

static bool run_restore(Invocation *invocation, GError **error)
{
    if (!invocation->federation || g_file_test(invocation->federation, G_FILE_TEST_IS_REGULAR))
        return fail_misuse(error, "name the federation's directory with -f, on the manager's machine");
    if (!g_file_test(invocation->args[0], G_FILE_TEST_IS_REGULAR))
        return fail(error, ENOENT, "%s is not a file", invocation->args[0]);
    g_autoptr(GPtrArray) backups = g_ptr_array_new_with_free_func(g_free);
    g_ptr_array_add(backups, g_canonicalize_filename(invocation->args[0], NULL));
    return restore(invocation, invocation->federation, backups, error);
}

static void add_backups(GPtrArray *backups, const char *root)
{
    g_autofree char *resolved = mounts_resolve(root, true);
    g_autofree char *directory = g_build_filename(resolved, BACKUPS_DIRECTORY, NULL);
    g_autoptr(GError) error = NULL;
    g_autoptr(GDir) listing = g_dir_open(directory, 0, &error);
    if (!listing && !g_error_matches(error, G_FILE_ERROR, G_FILE_ERROR_NOENT))
        output_note("%s: a newer backup may lie there", error->message);
    for (const char *name = NULL; listing && (name = g_dir_read_name(listing));)
        if (g_str_has_prefix(name, BACKUP_PREFIX) && g_str_has_suffix(name, BACKUP_SUFFIX))
            g_ptr_array_add(backups, g_build_filename(directory, name, NULL));
}

static int newest_first(const void *a, const void *b)
{
    return strcmp(strrchr(*(char *const *)b, '/'), strrchr(*(char *const *)a, '/'));
}

static bool find_backups(Invocation *invocation, const char *directory, GPtrArray *backups, GError **error)
{
    g_autoptr(Federation) surviving = federation_open(directory, false, NULL);
    g_autofree char *id = surviving ? g_strdup(surviving->id) : NULL;
    for (unsigned i = 0; surviving && i < surviving->sites->len; i++)
        add_backups(backups, g_array_index(surviving->sites, LocalSite, i).root);
    for (char **option = site_options; option && *option; option++) {
        char *name = NULL;
        char *root = NULL;
        g_autofree char *found_id = NULL;
        g_autofree char *found_name = NULL;
        if (!command_split_pair(invocation, *option, &name, &root, error) ||
            !root_identify(root, &found_id, &found_name, error))
            return false;
        id = id ? id : g_strdup(found_id);
        if (!g_str_equal(found_id, id) || !g_str_equal(found_name, name))
            return fail(error, EINVAL, "%s is site %s%s", root, found_name,
                        g_str_equal(found_id, id) ? "" : " of another federation");
        add_backups(backups, root);
    }
    g_ptr_array_sort(backups, newest_first);
    if (!id)
        return fail_misuse(error, "name the sites' directories with --site NAME=DIR");
    return backups->len || fail(error, ENOENT, "none of those sites has a backup in " BACKUPS_DIRECTORY);
}

static bool run_recover(Invocation *invocation, GError **error)
{
    const char *directory = invocation->count ? invocation->args[0] : invocation->federation;
    if (!directory)
        return fail_misuse(error, "name the federation's directory");
    g_autoptr(GPtrArray) backups = g_ptr_array_new_with_free_func(g_free);
    return find_backups(invocation, directory, backups, error) &&
           restore(invocation, directory, backups, error);
}

#define LISTEN_OPTION \
    OPTION("listen", FILENAME, &listen_option, "Where to listen, if not where it did", "HOST[:PORT]")
#define CATALOG_OPTION                                                                            \
    OPTION("catalog", FILENAME, &catalog_option, "Where to put the catalog, if not where it was", \
           "sqlite|URL")

const Command command_backup = {
    "backup",
    "FILE | --to-sites",
    "Copy the catalog while it is in use",
    "FILE also gets the federation's settings and keys, but none of the files' bytes. The sites get a "
    "backup\n"
    "without keys by themselves, every backup_every; --to-sites gives them one now.\n\n"
    "  atlasctl -f fed backup fed-monday.backup",
    .arguments = {0, 1},
    .options = OPTIONS(FLAG("to-sites", &to_sites_option, "To the sites, in place of a file")),
    .run = run_backup,
};

const Command command_restore = {
    "restore",
    "FILE",
    "Go back to a backup of the catalog, and bring it up to date from the sites",
    "The federation may be running, stopped or gone, and is running afterwards. Names are as in the backup. "
    "Files\n"
    "have the bytes that the sites have now, and newer ones come back under their last known names or in\n"
    "/lost+found. The old catalog is kept beside the new.\n\n"
    "  atlasctl -f fed restore fed-monday.backup",
    .arguments = {1, 1},
    .options = OPTIONS(LISTEN_OPTION, CATALOG_OPTION),
    .run = run_restore,
};

const Command command_recover = {
    "recover",
    "DIR [--site NAME=DIR]...",
    "Rebuild a federation whose directory or catalog is lost, from its sites",
    "It is 'restore' with the newest backup on the sites that this machine can see.\n\n"
    "  atlasctl recover fed --site a=/srv/a --site b=/mnt/nfs/b",
    .arguments = {0, 1},
    .options = OPTIONS(OPTION("site", FILENAME_ARRAY, &site_options, "One of its sites", "NAME=DIR"),
                       LISTEN_OPTION, CATALOG_OPTION),
    .run = run_recover,
};
