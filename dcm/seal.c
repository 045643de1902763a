#include "dcm/seal.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "dcm/labels.h"
#include "dcm/quarantine.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    MAX_SINGLE_SYNCS = 16
};

bool seal_sync_many(const Root *root, size_t count)
{
    g_auto(Fd) fd = count > MAX_SINGLE_SYNCS ? root_open_directory(root, "", false, NULL) : -1;
    return fd >= 0 && (fault_omits("seal.sync") || syncfs(fd) == 0);
}

bool seal_sync(const Root *root, int fd, const char *path, GError **error)
{
    return fault_omits("seal.sync") ||
           (fault_pass("seal.sync", error) && (fdatasync(fd) == 0 || fail_errno(error, "sync %s", path)) &&
            root_sync_name(root, path, error));
}

bool seal_describe(int fd, Atlas__SealRequest__Mode mode, Throttle *throttle, Atlas__Sealed *sealed,
                   Arena *arena, GError **error)
{
    struct stat info;
    if (fstat(fd, &info) != 0)
        return fail_errno(error, "stat");
    sealed->size = (uint64_t)info.st_size;
    sealed->blocks = (uint64_t)info.st_blocks;
    sealed->mtime_ns = timespec_to_ns(info.st_mtim);
    if (mode == ATLAS__SEAL_REQUEST__MODE__STAT)
        return true;
    if (mode == ATLAS__SEAL_REQUEST__MODE__VERIFY)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    Checksum checksum;
    sealed->unreadable = !object_checksum(fd, throttle, &checksum, error);
    if (sealed->unreadable)
        return false;
    sealed->checksum = bytes_copy(arena, checksum.bytes, CHECKSUM_BYTES);
    return true;
}

void seal_set_failure(Atlas__Sealed *sealed, const GError *error, Arena *arena)
{
    sealed->code = error_code(error);
    sealed->message = message_error_text(arena, error);
}

static bool pad(const Root *root, const Atlas__StoredObject *object, GError **error)
{
    const char *path = bytes_text(object->path);
    quarantine_release(root, path);
    g_auto(Fd) fd = root_open(root, path, O_RDWR | O_CREAT, error);
    return fd >= 0 && (lseek(fd, 0, SEEK_END) >= (off_t)object->size ||
                       ftruncate(fd, (off_t)object->size) == 0 || fail_errno(error, "lengthen %s", path));
}

/* Sets `*fresh` if it has only now got its name. */
static int open_stored(const Root *root, const Atlas__StoredObject *object, bool sealing, bool *fresh,
                       GError **error)
{
    const char *path = bytes_text(object->path);
    g_autoptr(GError) cause = NULL;
    int fd = root_open(root, path, O_RDONLY, &cause);
    *fresh = error_is(cause, ENOENT);
    if (fd >= 0 || (!*fresh && !error_move(error, &cause)))
        return fd;
    quarantine_release(root, path);
    /* An object's file is made after its entry in the catalog, so an empty one may never have been. */
    return root_open(root, path, O_RDONLY | (sealing && !object->size ? O_CREAT : 0), error);
}

static bool seal(const Root *root, const Atlas__StoredObject *object, Atlas__SealRequest__Mode mode,
                 bool synced, Throttle *throttle, Atlas__Sealed *sealed, Arena *arena, GError **error)
{
    const char *path = bytes_text(object->path);
    bool fresh = false;
    g_auto(Fd) fd = !object->pad || pad(root, object, error)
                        ? open_stored(root, object, mode == ATLAS__SEAL_REQUEST__MODE__SEAL, &fresh, error)
                        : -1;
    if (fd < 0)
        return false;
    if (object_has_writers(fd))
        return fail(error, ETXTBSY, "it is open for writing");
    if (mode == ATLAS__SEAL_REQUEST__MODE__RANGE) {
        sealed->checksum = (ProtobufCBinaryData){CHECKSUM_BYTES, arena_alloc(arena, sizeof(Checksum))};
        return object_checksum_range(fd, object->offset, object->size, throttle,
                                     (Checksum *)sealed->checksum.data, error);
    }
    bool needs_sync = mode == ATLAS__SEAL_REQUEST__MODE__SEAL && (!synced || fresh);
    return (!needs_sync || seal_sync(root, fd, path, error)) &&
           (seal_describe(fd, mode, throttle, sealed, arena, error) || fail_prefix(error, "%s", path));
}

void seal_objects(const Root *root, const Atlas__SealRequest *request, Atlas__SealReply *reply, Arena *arena)
{
    bool synced =
        request->mode == ATLAS__SEAL_REQUEST__MODE__SEAL && seal_sync_many(root, request->n_objects);
    Throttle throttle = {.rate = request->rate};
    g_autoptr(GByteArray) labels = g_byte_array_new();
    for (size_t i = 0; i < request->n_objects; i++) {
        Atlas__Sealed *sealed = MESSAGE_NEW(arena, sealed);
        g_autoptr(GError) error = NULL;
        if (seal(root, request->objects[i], request->mode, synced, &throttle, sealed, arena, &error))
            labels_add(labels, request->objects[i]->label, sealed);
        else
            seal_set_failure(sealed, error, arena);
        MESSAGE_APPEND(arena, reply, objects, sealed);
    }
    labels_save(root, labels);
}
