/* Sealing makes a closed object durable and computes its checksum.
 *
 * All objects of a request are first synced together. Their cached pages are then compared with the disk,
 * which finds a lost write whose error went to another program. Only then is each checksum computed, so it
 * describes bytes that the disk holds. An object that is open for writing fails with ETXTBSY.
 *
 * The request's other modes skip the sync and the comparison. In every mode, one object's failure does not
 * affect the others. */
#include "dcm/seal.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "dcm/durable.h"
#include "dcm/labels.h"
#include "dcm/quarantine.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    COMPARISONS_AT_ONCE = 8
};

/* One object of a request. It is opened anew for each step, since a request may name very many. */
typedef struct {
    const Root *root;
    const Atlas__StoredObject *object;
    Atlas__Sealed *sealed;
    GError *error;
} Subject;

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
    g_auto(Fd) fd =
        quarantine_release(root, path, error) ? root_open(root, path, O_RDWR | O_CREAT, error) : -1;
    return fd >= 0 && (lseek(fd, 0, SEEK_END) >= (off_t)object->size ||
                       ftruncate(fd, (off_t)object->size) == 0 || fail_errno(error, "lengthen %s", path));
}

static int open_stored(const Root *root, const Atlas__StoredObject *object, bool sealing, GError **error)
{
    const char *path = bytes_text(object->path);
    g_autoptr(GError) cause = NULL;
    int fd = root_open(root, path, O_RDONLY, &cause);
    if (fd >= 0 || (!error_is(cause, ENOENT) && !error_move(error, &cause)))
        return fd;
    if (!quarantine_release(root, path, error))
        return -1;
    /* An object's file is made after its entry in the catalog, so an empty one may never have been. */
    return root_open(root, path, O_RDONLY | (sealing && !object->size ? O_CREAT : 0), error);
}

/* Returns -1 if the object has failed, now or at an earlier step. */
static int open_closed(Subject *subject, bool sealing)
{
    const Atlas__StoredObject *object = subject->object;
    GError **error = &subject->error;
    if (*error || (object->pad && !pad(subject->root, object, error)))
        return -1;
    g_auto(Fd) fd = open_stored(subject->root, object, sealing, error);
    if (fd < 0 || !object_has_writers(fd))
        return g_steal_fd(&fd);
    if (seal_describe(fd, ATLAS__SEAL_REQUEST__MODE__STAT, NULL, subject->sealed, NULL, error))
        error_set(error, ETXTBSY, "it is open for writing");
    return -1;
}

static void compare(void *item)
{
    Subject *subject = item;
    const char *path = bytes_text(subject->object->path);
    g_auto(Fd) fd = subject->error ? -1 : root_open(subject->root, path, O_RDONLY, &subject->error);
    if (fd >= 0 && !durable_compare(subject->root, fd, path, &subject->error))
        error_prefix(&subject->error, "%s", path);
}

/* Afterwards the disk is known to hold what a read returns, so a checksum may come from the page cache. */
static void make_durable(const Root *root, Subject *subjects, size_t count)
{
    g_autoptr(GArray) objects = g_array_new(FALSE, FALSE, sizeof(Syncing));
    for (Subject *subject = subjects; subject < subjects + count; subject++) {
        fd_clear(&(Fd){open_closed(subject, true)});
        g_array_append_vals(objects, &(Syncing){bytes_text(subject->object->path), -1, &subject->error}, 1);
    }
    durable_sync_all(root, objects);
    parallel_each(compare, subjects, count, sizeof(Subject), COMPARISONS_AT_ONCE);
}

static bool inspect(Subject *subject, int fd, Atlas__SealRequest__Mode mode, Throttle *throttle, Arena *arena)
{
    const Atlas__StoredObject *object = subject->object;
    const char *path = bytes_text(object->path);
    Atlas__Sealed *sealed = subject->sealed;
    GError **error = &subject->error;
    if (object->accept && !durable_accept(subject->root, fd, path, error))
        return false;
    bool must_be_intact = mode == ATLAS__SEAL_REQUEST__MODE__SEAL || mode == ATLAS__SEAL_REQUEST__MODE__RANGE;
    sealed->lost_writes = !durable_check(subject->root, fd, path, must_be_intact ? error : NULL);
    if (*error)
        return false;
    if (mode == ATLAS__SEAL_REQUEST__MODE__RANGE) {
        sealed->checksum = (ProtobufCBinaryData){CHECKSUM_BYTES, arena_alloc(arena, sizeof(Checksum))};
        return object_checksum_range(fd, object->offset, object->size, throttle,
                                     (Checksum *)sealed->checksum.data, error);
    }
    /* This comes first, since a range without data counts as data once it has been read. */
    off_t hole = mode == ATLAS__SEAL_REQUEST__MODE__SEAL ? lseek(fd, 0, SEEK_HOLE) : -1;
    if (!seal_describe(fd, mode, throttle, sealed, arena, error))
        return false;
    sealed->has_holes = hole >= 0 && (uint64_t)hole < sealed->size;
    if (sealed->lost_writes && object->checksum.len && bytes_equal(sealed->checksum, object->checksum))
        sealed->lost_writes = !durable_forget(subject->root, fd, path, NULL);
    return true;
}

static bool has_lost_writes(const Subject *subject)
{
    const char *path = bytes_text(subject->object->path);
    g_auto(Fd) fd = root_open(subject->root, path, O_RDONLY, NULL);
    return fd >= 0 && !durable_check(subject->root, fd, path, NULL);
}

void seal_objects(const Root *root, const Atlas__SealRequest *request, Atlas__SealReply *reply, Arena *arena)
{
    size_t count = request->n_objects;
    Subject *subjects = arena_alloc(arena, (count + 1) * sizeof(Subject));
    for (size_t i = 0; i < count; i++) {
        subjects[i] = (Subject){root, request->objects[i], MESSAGE_NEW(arena, sealed), NULL};
        MESSAGE_APPEND(arena, reply, objects, subjects[i].sealed);
    }
    if (request->mode == ATLAS__SEAL_REQUEST__MODE__SEAL)
        make_durable(root, subjects, count);
    Throttle throttle = {.rate = request->rate};
    g_autoptr(GByteArray) labels = g_byte_array_new();
    for (Subject *subject = subjects; subject < subjects + count; subject++) {
        if (subject->error)
            subject->sealed->lost_writes = has_lost_writes(subject);
        g_auto(Fd) fd = open_closed(subject, false);
        if (fd >= 0 && !inspect(subject, fd, request->mode, &throttle, arena))
            error_prefix(&subject->error, "%s", bytes_text(subject->object->path));
        if (subject->error)
            seal_set_failure(subject->sealed, subject->error, arena);
        else
            labels_add(labels, subject->object->label, subject->sealed);
        g_clear_error(&subject->error);
    }
    labels_save(root, labels);
}
