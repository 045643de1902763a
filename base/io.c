#include "base/io.h"

#include "base/error.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

void fd_clear(Fd *fd)
{
    int saved = errno;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    errno = saved;
}

ssize_t io_read_at(int fd, void *buffer, size_t size, uint64_t offset, GError **error)
{
    size_t done = 0;
    while (done < size) {
        ssize_t got = pread(fd, (char *)buffer + done, size - done, (off_t)(offset + done));
        if (got == 0)
            break;
        if (got > 0) {
            done += (size_t)got;
        } else if (errno != EINTR) {
            error_set_errno(error, "read");
            return -1;
        }
    }
    return (ssize_t)done;
}

ssize_t io_read(int fd, void *buffer, size_t size, GError **error)
{
    size_t done = 0;
    for (ssize_t count = 1; count && done < size; done += (size_t)MAX(count, 0)) {
        count = read(fd, (char *)buffer + done, size - done);
        if (count < 0 && errno != EINTR) {
            error_set_errno(error, "read");
            return -1;
        }
    }
    return (ssize_t)done;
}

bool io_write_at(int fd, const void *data, size_t size, uint64_t offset, GError **error)
{
    for (size_t done = 0; done < size;) {
        ssize_t put = pwrite(fd, (const char *)data + done, size - done, (off_t)(offset + done));
        if (put >= 0)
            done += (size_t)put;
        else if (errno != EINTR)
            return fail_errno(error, "write");
    }
    return true;
}

bool io_write(int fd, const void *data, size_t size, GError **error)
{
    for (size_t done = 0; done < size;) {
        ssize_t put = write(fd, (const char *)data + done, size - done);
        if (put >= 0)
            done += (size_t)put;
        else if (errno != EINTR)
            return fail_errno(error, "write");
    }
    return true;
}

bool io_sync_directory(int dir_fd, const char *path, GError **error)
{
    g_auto(Fd) fd = openat(dir_fd, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 || fsync(fd) != 0)
        return fail_errno(error, "sync directory %s", path);
    return true;
}

bool io_make_directories(const char *path, int mode, GError **error)
{
    if (g_file_test(path, G_FILE_TEST_IS_DIR))
        return true;
    g_autofree char *parent = g_path_get_dirname(path);
    if (!g_file_test(parent, G_FILE_TEST_EXISTS) && !g_str_equal(parent, path) &&
        !io_make_directories(parent, mode, error))
        return false;
    if (mkdir(path, (mode_t)mode) != 0) {
        int code = errno == EEXIST ? ENOTDIR : errno;
        return g_file_test(path, G_FILE_TEST_IS_DIR) ||
               fail(error, code, "make %s: %s", path, g_strerror(code));
    }
    g_autoptr(GError) cause = NULL;
    /* A directory that may be written but not read cannot be synced. */
    if (io_sync_directory(AT_FDCWD, parent, &cause) || error_is(cause, EACCES))
        return true;
    /* Were it left, the next attempt would find it and sync nothing. */
    rmdir(path);
    return error_move(error, &cause);
}

/* g_file_set_contents_full() would sync the directory itself, and drop the one report of a failure. */
bool io_replace_file(const char *path, const char *text, int mode, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(path);
    g_autofree char *temporary = g_strconcat(path, ".XXXXXX", NULL);
    g_auto(Fd) fd = g_mkstemp_full(temporary, O_WRONLY | O_CLOEXEC, mode);
    if (fd < 0)
        return fail_errno(error, "create %s", path);
    if (io_write(fd, text, strlen(text), error) && (fsync(fd) == 0 || fail_errno(error, "sync")) &&
        (rename(temporary, path) == 0 || fail_errno(error, "rename")))
        return io_sync_directory(AT_FDCWD, directory, error);
    unlink(temporary);
    return fail_prefix(error, "%s", path);
}

int io_open_scratch(const char *directory, GError **error)
{
    int fd = open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (fd < 0 && errno == EOPNOTSUPP) {
        g_autofree char *path = g_build_filename(directory, "scratch-XXXXXX", NULL);
        fd = g_mkstemp_full(path, O_RDWR | O_CLOEXEC, 0600);
        if (fd >= 0)
            unlink(path);
    }
    if (fd < 0)
        error_set_errno(error, "make a scratch file in %s", directory);
    return fd;
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

GPtrArray *io_list_directory(int directory, GError **error)
{
    int fd = openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC | O_NOATIME);
    if (fd < 0 && errno == EPERM)
        fd = openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    for (const struct dirent *entry = NULL; listing && (errno = 0, entry = readdir(listing));)
        if (!g_str_equal(entry->d_name, ".") && !g_str_equal(entry->d_name, ".."))
            g_ptr_array_add(names, g_strdup(entry->d_name));
    bool listed = (listing && !errno) || fail_errno(error, "list the directory");
    if (listing)
        closedir(listing);
    g_ptr_array_sort(names, compare_names);
    return listed ? g_steal_pointer(&names) : NULL;
}

static void remove_tree(int at, const char *name, int levels)
{
    if (unlinkat(at, name, 0) == 0 || !levels)
        return;
    g_auto(Fd) directory = openat(at, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    g_autoptr(GPtrArray) names = io_list_directory(directory, NULL);
    for (unsigned i = 0; names && i < names->len; i++)
        remove_tree(directory, names->pdata[i], levels - 1);
    unlinkat(at, name, AT_REMOVEDIR);
}

void io_remove_tree(int at, const char *name)
{
    enum {
        MAX_LEVELS = 256
    };
    remove_tree(at, name, MAX_LEVELS);
}
