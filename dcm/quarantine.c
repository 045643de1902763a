#include "dcm/quarantine.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>

#define KEEP_NS (30 * DAY_NS)

/* The name of a leftover in quarantine, or NULL if `path` is not one that atlasfs makes. */
static char *leftover_name(const char *path)
{
    uint64_t number = 0;
    uint32_t tag = 0;
    if (!object_path_parse(path, &number, &tag) && !chunk_path_parse(path, &number, &tag))
        return NULL;
    return g_strdelimit(g_strdup(path + sizeof(OBJECTS_DIRECTORY)), "/", '.');
}

/* Never replaces anything. NFS has no RENAME_NOREPLACE, and nobody else makes these names. */
static bool move(const Root *root, const char *path, const char *new_path, GError **error)
{
    g_autofree char *parent = g_path_get_dirname(path);
    g_autofree char *new_parent = g_path_get_dirname(new_path);
    const char *name = strrchr(path, '/') + 1;
    const char *new_name = strrchr(new_path, '/') + 1;
    g_auto(Fd) from = root_open_directory(root, parent, false, NULL);
    struct stat info;
    if (from < 0 || fstatat(from, name, &info, AT_SYMLINK_NOFOLLOW) != 0)
        return errno == ENOENT || fail_errno(error, "stat %s", path);
    g_auto(Fd) to = root_open_directory(root, new_parent, true, error);
    if (to < 0)
        return false;
    if (fstatat(to, new_name, &info, AT_SYMLINK_NOFOLLOW) == 0)
        return fail(error, EEXIST, "%s is in the way", new_path);
    return (renameat(from, name, to, new_name) == 0 || fail_errno(error, "move %s", path)) &&
           io_sync_directory(to, ".", error);
}

bool quarantine_take(const Root *root, const char *path, GError **error)
{
    if (!path_is_clean(path) || !g_str_has_prefix(path, OBJECTS_DIRECTORY "/"))
        return fail(error, EPERM, "'%s' is not in the objects' directory", path);
    g_autofree char *leftover = leftover_name(path);
    g_autofree char *new_path =
        leftover ? g_build_filename(LEFTOVERS_DIRECTORY, leftover, NULL)
                 : g_build_filename(QUARANTINE_DIRECTORY, clock_stamp(clock_wall_ns()).text,
                                    path + sizeof(OBJECTS_DIRECTORY), NULL);
    return move(root, path, new_path, error);
}

bool quarantine_release(const Root *root, const char *path, GError **error)
{
    g_autofree char *leftover = leftover_name(path);
    g_autofree char *kept = g_build_filename(LEFTOVERS_DIRECTORY, leftover, NULL);
    g_autoptr(GError) cause = NULL;
    return !leftover || move(root, kept, path, &cause) || error_is(cause, EEXIST) ||
           error_move(error, &cause);
}

void quarantine_expire(const Root *root)
{
    root_prune(root, LEFTOVERS_DIRECTORY, "", KEEP_NS);
}
