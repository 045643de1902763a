/* A file that is being written from the network. While it has a name, the upload holds an exclusive flock(2)
 * lock on it, so that it has one writer among all gateways. One is for one thread at a time. */
#pragma once

#include "client/file/files.h"
#include "gateway/tree.h"

typedef struct {
    Client *client;
    Item item; /* with the file's attributes at the start */
    File *file;
    uint64_t size;
    bool nameless, replaces;
} Upload;

enum {
    UPLOAD_OVERWRITE = 1,
    UPLOAD_MAKE_PARENTS = 2,
    UPLOAD_UNSEEN = 4 /* it gets its name only when it is finished */
};

/* A file that is overwritten is replaced by a new one, so its readers go on undisturbed. */
Upload *upload_create(const Visitor *visitor, const char *path, uint32_t mode, unsigned flags,
                      uint64_t size_hint, GError **error);

/* Fails with EBUSY if the file has another writer. */
Upload *upload_resume(const Visitor *visitor, const char *path, GError **error);

/* `offset` is at most the size. */
bool upload_write(Upload *upload, const void *data, size_t size, uint64_t offset, GError **error);

/* After this, its name and bytes outlive the gateway and its machine, as those of a closed file do a mount.
 */
bool upload_finish(Upload *upload, GError **error);

/* What was written stays, if the file has a name. */
void upload_free(Upload *upload);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Upload, upload_free)

/* Only ever makes it shorter. */
bool upload_truncate(const Visitor *visitor, const char *path, uint64_t size, GError **error);
