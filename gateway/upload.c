#include "gateway/upload.h"

#include "base/error.h"
#include "base/io.h"
#include "base/random.h"
#include "gateway/edits.h"

#include <fcntl.h>
#include <inttypes.h>

/* A file up to this size may still be waiting in the gateway's journal. */
#define MAX_JOURNALED_BYTES (4 * MIB)

static Upload *upload_new(const Visitor *visitor)
{
    Upload *upload = g_new(Upload, 1);
    *upload = (Upload){.client = visitor->client};
    return upload;
}

void upload_free(Upload *upload)
{
    g_clear_pointer(&upload->file, file_close);
    item_clear(&upload->item);
    g_free(upload);
}

static bool lock(Upload *upload, GError **error)
{
    Atlas__Lock whole = MESSAGE(lock, .owner = random_id(), .type = ATLAS__LOCK__TYPE__WRITE, .flock = true,
                                .end = INT64_MAX);
    g_autoptr(GError) cause = NULL;
    return file_lock(upload->file, whole, NULL, NULL, &cause) ||
           (error_is(cause, EWOULDBLOCK) ? fail(error, EBUSY, "it is being written by another client")
                                         : error_move(error, &cause));
}

static bool give_name(Upload *upload, GError **error)
{
    const Item *item = &upload->item;
    upload->nameless = false;
    return names_link(upload->client, item->attr.ino, item->dir.ino, item->name, upload->replaces,
                      &(Answer){0}, error);
}

static bool check_creation(const Visitor *visitor, const Item *item, unsigned flags, GError **error)
{
    if (item->attr.ino && (S_ISDIR(item->attr.mode) || !(flags & UPLOAD_OVERWRITE)))
        return fail(error, EEXIST, "%s already exists%s", item->path,
                    S_ISDIR(item->attr.mode) ? " as a directory" : "");
    return name_check(bytes_of(item->name), error) && edit_check_name(visitor, item, error) &&
           (!item->attr.ino || tree_check(visitor, &item->attr, S_IWOTH, item->path, error));
}

Upload *upload_create(const Visitor *visitor, const char *path, uint32_t mode, unsigned flags,
                      uint64_t size_hint, GError **error)
{
    g_autoptr(Upload) upload = upload_new(visitor);
    Item *item = &upload->item;
    if (!edit_find(visitor, path, flags & UPLOAD_MAKE_PARENTS ? TREE_MAKE_PARENTS : 0, item, error) ||
        !check_creation(visitor, item, flags, error))
        return NULL;
    /* In a sticky directory, a file that comes in the meantime may be one that the visitor must not replace.
     */
    upload->replaces = item->attr.ino || (flags & UPLOAD_OVERWRITE && !(item->dir.mode & S_ISVTX));
    upload->nameless = upload->replaces || flags & UPLOAD_UNSEEN;
    NewInode inode = {item->dir.ino, upload->nameless ? "" : item->name, S_IFREG | (mode & EDIT_MODE_BITS),
                      visitor->user->uid, .gid = visitor->user->gid};
    Answer answer = {0};
    upload->file = file_create(visitor->client, &inode, size_hint, &answer, error);
    item->attr = answer.attr;
    if (upload->file &&
        (flags & UPLOAD_UNSEEN || (lock(upload, error) && (!upload->nameless || give_name(upload, error)))))
        return g_steal_pointer(&upload);
    error_prefix(error, "create %s", path);
    return NULL;
}

static bool open_end(Upload *upload, GError **error)
{
    Attr *attr = &upload->item.attr;
    Answer answer;
    upload->file = file_open(upload->client, attr->ino, O_WRONLY, error);
    if (!upload->file || !lock(upload, error) || !names_get_attr(upload->client, attr->ino, &answer, error))
        return false;
    *attr = answer.attr;
    upload->size = attr->size;
    Atlas__SetAttr set =
        MESSAGE(set_attr, .ino = attr->ino, .fields = ATLAS__SET_ATTR__FIELD__DROP_PRIVILEGES);
    return !(attr->mode & (S_ISUID | S_ISGID)) || names_set_attr(upload->client, &set, &answer, error);
}

Upload *upload_resume(const Visitor *visitor, const char *path, GError **error)
{
    g_autoptr(Upload) upload = upload_new(visitor);
    if (!edit_find_existing(visitor, path, TREE_FOLLOW, &upload->item, error) ||
        (!S_ISREG(upload->item.attr.mode) && !fail(error, EISDIR, "Path is not a file: %s", path)) ||
        !tree_check(visitor, &upload->item.attr, S_IWOTH, path, error))
        return NULL;
    return open_end(upload, error) || fail_prefix(error, "%s", path) ? g_steal_pointer(&upload) : NULL;
}

bool upload_write(Upload *upload, const void *data, size_t size, uint64_t offset, GError **error)
{
    if (offset > upload->size)
        return fail(error, EINVAL, "%s: bytes are missing before offset %" PRIu64, upload->item.path, offset);
    if (!file_write(upload->file, data, size, &offset, false, error))
        return fail_prefix(error, "write %s", upload->item.path);
    upload->size = MAX(upload->size, offset + size);
    return true;
}

bool upload_finish(Upload *upload, GError **error)
{
    /* What replaces a file in one step must be no less safe than that was. */
    bool syncs = upload->nameless || upload->size <= MAX_JOURNALED_BYTES;
    return ((syncs ? file_sync : file_flush)(upload->file, error) &&
            (!upload->nameless || give_name(upload, error)) &&
            names_sync(upload->client, upload->item.attr.ino, error)) ||
           fail_prefix(error, "close %s", upload->item.path);
}

bool upload_truncate(const Visitor *visitor, const char *path, uint64_t size, GError **error)
{
    g_autoptr(Upload) upload = upload_resume(visitor, path, error);
    if (upload && size > upload->size)
        return fail(error, EINVAL, "%s has only %" PRIu64 " bytes", path, upload->size);
    return upload && file_truncate(upload->file, size, error) && upload_finish(upload, error);
}
