#include "fuse/prepare.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/mounts.h"
#include "base/process.h"
#include "base/text.h"

#include <fcntl.h>
#include <glib/gstdio.h>
#include <sys/mount.h>
#include <sys/vfs.h>

#define LOCK_WAIT_US (9 * SECOND_US)
#define LOCK_POLL_US (10 * MILLISECOND_US)
#define MAX_LOG_BYTES (4 * MIB)
#define LOG_NAME "atlasfs.log"

static bool is_mounted(const char *mount_point)
{
    g_autoptr(Mount) mount = mounts_find(mount_point, NULL);
    return mount && g_str_equal(mount->point, mount_point);
}

static bool detach(const char *mount_point, GError **error)
{
    if (geteuid() == 0)
        return umount2(mount_point, MNT_DETACH | UMOUNT_NOFOLLOW) == 0 || fail_errno(error, "umount");
    const char *argv[] = {"fusermount3", "-u", "-z", "--", mount_point, NULL};
    int status = 0;
    return g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL, NULL, &status,
                        error) &&
           g_spawn_check_wait_status(status, error);
}

/* The mount would wait for itself. */
static bool check_outside(const char *what, const char *path, const char *mount_point, GError **error)
{
    return !text_path_is_within(path, mount_point) ||
           fail(error, EINVAL, "%s %s would be hidden by the mount on %s", what, path, mount_point);
}

bool prepare_mount_point(const MountOptions *options, GError **error)
{
    const char *mount_point = options->mount_point;
    if (!check_outside("the cache directory", options->client.cache_directory, mount_point, error) ||
        !check_outside("the federation", options->source, mount_point, error))
        return false;
    struct statfs ignored;
    while (is_mounted(mount_point)) {
        if (statfs(mount_point, &ignored) == 0 || (errno != ENOTCONN && errno != ECONNABORTED))
            return fail(error, EBUSY, "atlasfs is already mounted on %s", mount_point);
        if (!detach(mount_point, error))
            return fail_prefix(error, "detach the dead mount on %s", mount_point);
    }
    g_auto(Fd) fd = open(mount_point, O_PATH | O_DIRECTORY | O_CLOEXEC);
    return fd >= 0 || fail_errno(error, "mount point %s", mount_point);
}

static char *cache_file(const MountOptions *options, const char *name)
{
    return g_build_filename(options->client.cache_directory, name, NULL);
}

bool prepare_cache(const MountOptions *options, GError **error)
{
    const char *directory = options->client.cache_directory;
    g_autofree char *lock = cache_file(options, "lock");
    for (int64_t deadline_us = clock_now_us() + LOCK_WAIT_US;; g_usleep(LOCK_POLL_US)) {
        g_autoptr(GError) cause = NULL;
        if (g_mkdir_with_parents(directory, 0700) != 0)
            return fail_errno(error, "make the cache directory %s", directory);
        if (process_lock(lock, &cause))
            return true;
        if (!error_is(cause, EBUSY) && !error_is(cause, ENOENT))
            return error_move(error, &cause);
        if (clock_now_us() > deadline_us)
            return fail(error, EBUSY, "another mount is using this cache directory: %s", cause->message);
    }
}

void prepare_log(const MountOptions *options)
{
    g_autofree char *path = cache_file(options, LOG_NAME);
    g_autofree char *old = cache_file(options, LOG_NAME ".old");
    struct stat info;
    if (stat(path, &info) == 0 && (uint64_t)info.st_size > MAX_LOG_BYTES)
        (void)rename(path, old);
    g_auto(Fd) nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    g_auto(Fd) log = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    dup2(nothing, STDIN_FILENO);
    dup2(log < 0 ? nothing : log, STDOUT_FILENO);
    dup2(log < 0 ? nothing : log, STDERR_FILENO);
}

void prepare_tidy(const MountOptions *options)
{
    static const char *const names[] = {"journal", "unsent", LOG_NAME, "lock", ""};
    g_autofree char *log = cache_file(options, LOG_NAME);
    struct stat info;
    bool removing = options->default_cache && (stat(log, &info) != 0 || !info.st_size);
    for (size_t i = 0; removing && i < G_N_ELEMENTS(names); i++) {
        g_autofree char *path = cache_file(options, names[i]);
        removing = remove(path) == 0 || errno == ENOENT;
    }
}
