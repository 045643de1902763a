#include "gateway/download.h"

#include "base/error.h"
#include "base/io.h"
#include "client/namespace/packs.h"
#include "client/readcache/open_pack_cache.h"

#include <fcntl.h>

#define MAX_SMALL_BYTES (256 * KIB)

bool download_check(const Visitor *visitor, const Item *item, GError **error)
{
    if (!S_ISREG(item->attr.mode))
        return fail(error, S_ISDIR(item->attr.mode) ? EISDIR : EINVAL, "Path is not a file: %s", item->path);
    return tree_check(visitor, &item->attr, S_IROTH, item->path, error);
}

Download *download_of_view(ViewResult *view)
{
    Download *download = g_new(Download, 1);
    *download = (Download){.attr = view->attr, .view = view};
    return download;
}

/* A pack never changes, so a small file is read out of one without being opened. */
static Download *read_from_pack(Client *client, const Attr *attr,
                                bool (*read)(Client *, const Attr *, void *))
{
    if (!attr->location.pack_start || attr->size > MAX_SMALL_BYTES)
        return NULL;
    g_autoptr(Download) download = g_new(Download, 1);
    *download = (Download){*attr, .bytes = g_malloc(attr->size + 1)};
    return read(client, attr, download->bytes) ? g_steal_pointer(&download) : NULL;
}

Download *download_peek(const Visitor *visitor, const char *path)
{
    Attr attr;
    return tree_peek(visitor, path, &attr) ? read_from_pack(visitor->client, &attr, open_pack_cache_read)
                                           : NULL;
}

Download *download_open(const Visitor *visitor, Item *item, GError **error)
{
    if (!download_check(visitor, item, error))
        return NULL;
    if (item->view)
        return download_of_view(g_steal_pointer(&item->view));
    g_autoptr(Download) download = read_from_pack(visitor->client, &item->attr, packs_read);
    if (download) {
        open_pack_cache_add(visitor->client, &item->attr);
        return g_steal_pointer(&download);
    }
    download = g_new0(Download, 1);
    Answer answer;
    download->file = file_open(visitor->client, item->attr.ino, O_RDONLY, error);
    if (!download->file || !names_get_attr(visitor->client, item->attr.ino, &answer, error)) {
        error_prefix(error, "%s", item->path);
        return NULL;
    }
    download->attr = answer.attr;
    return g_steal_pointer(&download);
}

void download_free(Download *download)
{
    g_clear_pointer(&download->file, file_close);
    g_clear_pointer(&download->view, view_result_unref);
    g_free(download->bytes);
    g_free(download);
}

bool download_read(Download *download, void *buffer, size_t size, uint64_t offset, GError **error)
{
    ssize_t count = 0;
    if (download->file) {
        count = file_read(download->file, buffer, size, offset, error);
    } else if (download->view) {
        count = view_result_read(download->view, buffer, size, offset, error);
    } else if (offset <= download->attr.size && size <= download->attr.size - offset) {
        memcpy(buffer, download->bytes + offset, size);
        return true;
    }
    return count >= 0 && ((size_t)count == size || fail(error, ESTALE, "the file shrank while it was read"));
}

static void duplicate(int fd, void *copy)
{
    *(int *)copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
}

int download_descriptor(Download *download, uint64_t offset, size_t size)
{
    int copy = -1;
    if (download->view && download->view->file >= 0)
        duplicate(download->view->file, &copy);
    else if (download->file)
        file_lend(download->file, offset, size, duplicate, &copy);
    return copy;
}
