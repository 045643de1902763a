#include "site/source.h"

#include "base/error.h"
#include "geo/span.h"

#include <fcntl.h>
#include <sys/stat.h>

static bool write_scratch(const void *data, size_t size, void *fd, GError **error)
{
    return io_write(*(int *)fd, data, size, error) || fail_prefix(error, "scratch file");
}

static int gather(SiteAccess *site_access, const Atlas__TableSource *source, GError **error)
{
    g_auto(Fd) fd = io_open_scratch(g_get_tmp_dir(), error);
    Parts parts = {site_access, source->parts, source->n_parts};
    return fd >= 0 && parts_read(&parts, 0, source->size, write_scratch, &fd, error) ? g_steal_fd(&fd) : -1;
}

int source_open(SiteAccess *site_access, const Atlas__TableSource *source, GError **error)
{
    if (!source) {
        error_set(error, EBADMSG, "the request names no file");
        return -1;
    }
    if (source->n_parts)
        return gather(site_access, source, error);
    g_auto(Fd) fd = root_open(site_access_root(site_access), bytes_text(source->path), O_RDONLY, error);
    struct stat info;
    if (fd >= 0 && (fstat(fd, &info) != 0 || (uint64_t)info.st_size < source->size)) {
        error_set(error, ESTALE, "%s is shorter than the catalog says", bytes_text(source->path));
        return -1;
    }
    return g_steal_fd(&fd);
}

bool source_load(SiteAccess *site_access, const Atlas__TableSource *source, size_t size, GString *bytes,
                 GError **error)
{
    size = MIN(size, source->size);
    if (source->n_parts)
        return parts_load(&(Parts){site_access, source->parts, source->n_parts}, 0, size, bytes, error);
    g_auto(Fd) fd = source_open(site_access, source, error);
    char *at = string_reserve(bytes, size);
    ssize_t count = fd < 0 ? -1 : io_read_at(fd, at, size, 0, error);
    string_end_at(bytes, at + MAX(count, 0));
    return count >= 0;
}
