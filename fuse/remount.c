#include "fuse/remount.h"

#include "base/error.h"
#include "base/io.h"
#include "base/mounts.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

enum {
    MAX_OPTION_BYTES = 8000
};

/* Fails with EINVAL unless the mount was made with this option. */
#define IOCTL_HAS_OPTION _IOW('A', 0xa0, char[MAX_OPTION_BYTES])
#define IOCTL_SET_FLAGS _IOW('A', 0xa1, uint64_t)

static const MountOptions *running;
static unsigned long running_flags; /* atomic */

static bool check_fixed_options(const MountOptions *options, int root, GError **error)
{
    g_auto(GStrv) items = g_strsplit(options->fixed->str, ",", -1);
    for (char **item = items; *item; item++) {
        char text[MAX_OPTION_BYTES] = "";
        g_strlcpy(text, *item, sizeof(text));
        if (*text && ioctl(root, IOCTL_HAS_OPTION, text) != 0)
            return fail(error, EINVAL, "mount option '%s' changes only by unmounting and mounting again",
                        *item);
    }
    return true;
}

static uint64_t flags_of(const struct statvfs *state)
{
    unsigned long access = state->f_flag & ST_RELATIME ? MS_RELATIME : MS_STRICTATIME;
    return (state->f_flag & ST_NOATIME ? MS_NOATIME : access) | (state->f_flag & ST_RDONLY ? MS_RDONLY : 0) |
           (state->f_flag & ST_NODIRATIME ? MS_NODIRATIME : 0);
}

bool remount_run(const MountOptions *options, GError **error)
{
    const char *point = options->mount_point;
    g_autoptr(Mount) found = mounts_find(point, NULL);
    if (!found || !g_str_equal(found->point, point))
        return fail(error, EINVAL, "atlasfs is not mounted on %s", point);
    g_auto(Fd) root = open(point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (root < 0)
        return fail_errno(error, "open %s", point);
    if (!check_fixed_options(options, root, error))
        return false;
    struct statvfs state;
    if (mount(NULL, point, NULL, MS_REMOUNT | options->flags, NULL) != 0 || fstatvfs(root, &state) != 0)
        return fail_errno(error, "remount %s", point);
    return ioctl(root, IOCTL_SET_FLAGS, &(uint64_t){flags_of(&state)}) == 0 ||
           fail_errno(error, "tell the mount on %s of its new flags", point);
}

void remount_start(const MountOptions *options)
{
    running = options;
    running_flags = options->flags;
    /* libfuse cannot pass these on. The kernel does nothing with them, but mount(8) starts a remount from
     * what the kernel shows. */
    if (options->flags & (MS_STRICTATIME | MS_NODIRATIME) && geteuid() == 0 &&
        mount(NULL, options->mount_point, NULL, MS_REMOUNT | MS_BIND | options->flags, NULL) != 0)
        g_warning("/proc/mounts will not show the options for access times: %s", g_strerror(errno));
}

unsigned long remount_flags(void)
{
    return __atomic_load_n(&running_flags, __ATOMIC_RELAXED);
}

static bool has_option(const char *text)
{
    g_autofree char *option = g_strndup(text, MAX_OPTION_BYTES);
    g_auto(GStrv) items = g_strsplit(running->fixed->str, ",", -1);
    return g_strv_contains((const char *const *)items, option);
}

static void op_ioctl(fuse_req_t request, fuse_ino_t id G_GNUC_UNUSED, unsigned command,
                     void *address G_GNUC_UNUSED, struct fuse_file_info *info G_GNUC_UNUSED,
                     unsigned flags G_GNUC_UNUSED, const void *data, size_t size, size_t room G_GNUC_UNUSED)
{
    int code = 0;
    uint64_t wanted = 0;
    if ((command != IOCTL_HAS_OPTION && command != IOCTL_SET_FLAGS) || size != _IOC_SIZE(command)) {
        code = ENOTTY;
    } else if (fuse_req_ctx(request)->uid != 0) {
        code = EPERM;
    } else if (command == IOCTL_HAS_OPTION) {
        code = has_option(data) ? 0 : EINVAL;
    } else {
        memcpy(&wanted, data, sizeof(wanted));
        __atomic_store_n(&running_flags, wanted, __ATOMIC_RELAXED);
    }
    if (code)
        fuse_reply_err(request, code);
    else
        fuse_reply_ioctl(request, 0, NULL, 0);
}

void ops_remount(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = op_ioctl;
}
