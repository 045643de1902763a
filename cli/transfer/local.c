#include "cli/transfer/local.h"

#include "base/clock.h"
#include "base/error.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

bool local_set_attrs(const char *path, const Attr *attr, GError **error)
{
    bool root = geteuid() == 0;
    struct timespec times[] = {timespec_from_ns(attr->atime_ns), timespec_from_ns(attr->mtime_ns)};
    return ((!root || lchown(path, attr->uid, attr->gid) == 0) &&
            (S_ISLNK(attr->mode) || chmod(path, attr->mode & (root ? ALLPERMS : ACCESSPERMS)) == 0) &&
            utimensat(AT_FDCWD, path, times, AT_SYMLINK_NOFOLLOW) == 0) ||
           fail_errno(error, "%s", path);
}

bool local_write(const CopyItem *item, Filler fill, const void *source, GError **error)
{
    if (g_str_equal(item->local, STANDARD_OUTPUT))
        return fill(item, source, STDOUT_FILENO, false, error);
    struct stat existing;
    if (!item->dir && stat(item->local, &existing) == 0 && !S_ISREG(existing.st_mode)) {
        g_auto(Fd) device = open(item->local, O_WRONLY | O_CLOEXEC);
        return device < 0 ? fail_errno(error, "open %s", item->local)
                          : fill(item, source, device, false, error) &&
                                (close(g_steal_fd(&device)) == 0 || fail_errno(error, "write"));
    }
    g_autofree char *directory = g_path_get_dirname(item->local);
    g_autofree char *temporary = g_build_filename(directory, ".atlasctl-XXXXXX", NULL);
    g_auto(Fd) fd = g_mkstemp_full(temporary, O_WRONLY | O_CLOEXEC, 0600);
    if (fd < 0)
        return fail_errno(error, "write in %s", directory);
    bool written = fill(item, source, fd, true, error) &&
                   (close(g_steal_fd(&fd)) == 0 || fail_errno(error, "write")) &&
                   local_set_attrs(temporary, &item->attr, error) &&
                   (rename(temporary, item->local) == 0 || fail_errno(error, "%s", item->local));
    if (!written)
        unlink(temporary);
    return written;
}

bool local_fill_bytes(const CopyItem *item, const void *bytes, int fd, bool seekable G_GNUC_UNUSED,
                      GError **error)
{
    copy_count(item->copy, item->attr.size);
    return io_write(fd, bytes, item->attr.size, error);
}

bool local_make_directory(const char *path, GError **error)
{
    struct stat existing;
    return mkdir(path, 0700) == 0 ||
           (errno == EEXIST && lstat(path, &existing) == 0 && S_ISDIR(existing.st_mode)) ||
           fail_errno(error, "make %s", path);
}
