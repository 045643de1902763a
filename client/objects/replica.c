#include "client/objects/replica.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/paths.h"
#include "client/objects/read_ahead.h"
#include "client/objects/site_table.h"

#include <fcntl.h>

struct Replica {
    SiteTable *site_table;
    uint32_t site;
    int locality; /* atomic: 1 on this machine's own disk, -1 elsewhere, 0 until it is written */
    Root root;
    int fd, pinned_fd;
    bool writable;
    int lost;            /* atomic: a flush or a sync of `fd` has failed */
    GMutex syncing;      /* the kernel reports a failure to only one of two callers */
    bool name_synced;    /* under `syncing` */
    WriteBehind *writer; /* both NULL if it is direct */
    ReadAhead *reader;
    char path[];
};

static bool blame_site(GError **error)
{
    static const int callers[] = {ENOSPC, EDQUOT,  EFBIG,  ENXIO,  EOPNOTSUPP, EROFS,
                                  EINVAL, EREMOTE, EMFILE, ENFILE, ERANGE,     EHOSTUNREACH};
    if (!error || !*error)
        return false;
    bool kept = false;
    for (size_t i = 0; i < G_N_ELEMENTS(callers); i++)
        kept |= error_is(*error, callers[i]);
    if (!kept)
        (*error)->code = EIO;
    return false;
}

void replica_free(Replica *replica)
{
    fd_clear(&replica->fd);
    fd_clear(&replica->pinned_fd);
    g_clear_pointer(&replica->reader, read_ahead_close);
    g_free(replica);
}
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Replica, replica_free)

static Replica *new_replica(SiteTable *site_table, const Location *location, const char *path)
{
    ObjectPath usual = object_path(location->object, location->tag);
    size_t size = strlen(path ? path : usual.text) + 1;
    Replica *replica = g_malloc(sizeof(Replica) + size);
    *replica = (Replica){.site_table = site_table, .site = location->site, .fd = -1, .pinned_fd = -1};
    memcpy(replica->path, path ? path : usual.text, size);
    return replica;
}

Replica *replica_open_direct(SiteTable *site_table, const Location *location, const char *path,
                             ReplicaMode mode, GError **error)
{
    static const int flags[] = {
        [REPLICA_READ] = O_RDONLY, [REPLICA_WRITE] = O_RDWR, [REPLICA_CREATE] = O_RDWR | O_CREAT};
    g_autoptr(Replica) replica = new_replica(site_table, location, path);
    g_autoptr(GError) cause = NULL;
    replica->writable = mode != REPLICA_READ;
    if (site_table_root(site_table, location->site, &replica->root))
        replica->fd = root_open(&replica->root, replica->path, flags[mode], &cause);
    if (replica->fd >= 0)
        return g_steal_pointer(&replica);
    /* The agent may be able to do what this machine or this user cannot. Over NFS, it may also see an object
     * that this machine's cache of names does not yet. */
    if (!cause || error_is(cause, ENODEV) || error_is(cause, EACCES) || error_is(cause, EPERM) ||
        error_is(cause, EROFS) || error_is(cause, ENOENT) || error_is(cause, ESTALE)) {
        error_set(error, EREMOTE, "the site's directory cannot be used from here");
        return NULL;
    }
    error_move(error, &cause);
    blame_site(error);
    return NULL;
}

Replica *replica_open(SiteTable *site_table, const Location *location, const char *path, ReplicaMode mode,
                      GError **error)
{
    g_autoptr(GError) cause = NULL;
    g_autoptr(Replica) replica = replica_open_direct(site_table, location, path, mode, &cause);
    if (!error_is(cause, EREMOTE)) {
        if (cause)
            error_move(error, &cause);
        return g_steal_pointer(&replica);
    }
    replica = new_replica(site_table, location, path);
    replica->writer = write_behind_new(site_table, location->site, replica->path);
    replica->reader = read_ahead_new(replica->writer);
    return replica_reopen(replica, mode, error) ? g_steal_pointer(&replica) : NULL;
}

bool replica_reopen(Replica *replica, ReplicaMode mode, GError **error)
{
    bool writable = mode != REPLICA_READ;
    if (writable == replica->writable)
        return true;
    if (replica->writer) {
        if (writable && !write_behind_start(replica->writer, mode == REPLICA_CREATE, error))
            return blame_site(error);
    } else {
        int fd = !writable && replica->pinned_fd >= 0
                     ? fcntl(replica->pinned_fd, F_DUPFD_CLOEXEC, 0)
                     : object_reopen(replica->fd, writable ? O_RDWR : O_RDONLY);
        /* The number stays the same, since it is read without the lock that excludes this. */
        bool reopened = fd >= 0 && dup3(fd, replica->fd, O_CLOEXEC) >= 0;
        fd_clear(&fd);
        if (!reopened)
            return fail_errno(error, "reopen %s", replica->path) || blame_site(error);
    }
    replica->writable = writable;
    return true;
}

void replica_refresh(Replica *replica)
{
    if (replica->reader)
        read_ahead_drop(replica->reader);
    else if (replica->pinned_fd < 0)
        fd_clear(&(Fd){object_reopen(replica->fd, O_RDONLY)});
}

void replica_discard(Replica *replica)
{
    GQueue refused = G_QUEUE_INIT;
    replica_take_refused(replica, &refused);
    g_queue_clear_full(&refused, (GDestroyNotify)refused_free);
    if (replica->writer)
        replica_call(replica, OBJECT_CALL(DISCARD), &(Atlas__ObjectState){0}, NULL);
    else
        root_remove(&replica->root, replica->path, NULL);
    replica_free(replica);
}

int replica_fd(const Replica *replica)
{
    return replica->fd;
}

int replica_pin(Replica *replica)
{
    if (replica->pinned_fd < 0 && replica->fd >= 0) {
        g_auto(Fd) fd =
            replica->writable ? object_reopen(replica->fd, O_RDONLY) : fcntl(replica->fd, F_DUPFD_CLOEXEC, 0);
        if (fd >= 0 && object_writers_are_known(fd))
            replica->pinned_fd = g_steal_fd(&fd);
    }
    return replica->pinned_fd;
}

bool replica_has_writers(const Replica *replica)
{
    return replica->pinned_fd >= 0 && object_has_writers(replica->pinned_fd);
}

ssize_t replica_read(Replica *replica, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                     GError **error)
{
    ssize_t count = replica->reader
                        ? read_ahead_read(replica->reader, buffer, size, offset, object_size, error)
                        : io_read_at(replica->fd, buffer, size, offset, error);
    if (count < 0)
        blame_site(error);
    return count;
}

static bool check_lost(Replica *replica, GError **error)
{
    return !g_atomic_int_get(&replica->lost) ||
           fail(error, EIO, "site %s has failed to store earlier writes to %s",
                site_table_name(replica->site_table, replica->site), replica->path);
}

static bool lose(Replica *replica, GError **error)
{
    g_atomic_int_set(&replica->lost, true);
    return blame_site(error);
}

bool replica_has_lost(Replica *replica)
{
    return replica->writer ? write_behind_has_lost(replica->writer) : g_atomic_int_get(&replica->lost);
}

/* NFS would say that it has no room only later, when the bytes can no longer be sent elsewhere. */
static bool write_direct(Replica *replica, const void *data, size_t size, uint64_t offset, GError **error)
{
    if (!g_atomic_int_get(&replica->locality))
        g_atomic_int_set(&replica->locality, object_is_local(replica->fd) ? 1 : -1);
    bool waits = g_atomic_int_get(&replica->locality) < 0 &&
                 site_table_is_nearly_full(replica->site_table, replica->site);
    if (!object_write(replica->fd, data, size, offset, STRETCH_FROM_MEMORY, error))
        return false;
    if (!waits || sync_file_range(replica->fd, 0, 0,
                                  SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
                                      SYNC_FILE_RANGE_WAIT_AFTER) == 0)
        return true;
    bool full = errno == ENOSPC;
    return fail_errno(error, "write") || (!full && lose(replica, error));
}

void replica_take_refused(Replica *replica, GQueue *refused)
{
    if (replica->writer)
        write_behind_take_refused(replica->writer, refused);
}

bool replica_write(Replica *replica, const void *data, size_t size, uint64_t offset, GError **error)
{
    return (replica->writer
                ? write_behind_write(replica->writer,
                                     &OBJECT_CALL(WRITE, .offset = offset, .data = {size, (uint8_t *)data}),
                                     error)
                : write_direct(replica, data, size, offset, error)) ||
           blame_site(error);
}

bool replica_append(Replica *replica, const Atlas__ObjectCall *call, uint64_t *offset, GError **error)
{
    if (fault_omits("append.at_end"))
        return replica_write(replica, call->data.data, call->data.len, *offset, error);
    return (replica->writer ? write_behind_write(replica->writer, call, error)
                            : object_append(replica->fd, call, STRETCH_FROM_MEMORY, offset, error)) ||
           blame_site(error);
}

bool replica_flush(Replica *replica, Atlas__ObjectState *state, GError **error)
{
    if (replica->writer)
        return write_behind_flush(replica->writer, state, error) || blame_site(error);
    if (replica->pinned_fd >= 0 || !replica->writable)
        return check_lost(replica, error);
    /* NFS sends what it has cached, and reports its errors, when a descriptor is closed. */
    if (close(fcntl(replica->fd, F_DUPFD_CLOEXEC, 0)) != 0)
        return fail_errno(error, "write %s", replica->path) || lose(replica, error);
    return check_lost(replica, error) && replica_call(replica, OBJECT_CALL(STAT), state, error);
}

static bool sync_direct(Replica *replica, Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error)
{
    g_autoptr(GMutexLocker) syncing = g_mutex_locker_new(&replica->syncing);
    call->create = !replica->name_synced;
    if (!check_lost(replica, error))
        return false;
    replica->name_synced = object_apply(&replica->root, replica->fd, call, state, error);
    return replica->name_synced || lose(replica, error);
}

bool replica_call(Replica *replica, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    bool sync = call.action == ATLAS__OBJECT_CALL__ACTION__SYNC;
    call.path = bytes_of(replica->path);
    /* A write session knows better whether the name is synced. */
    call.create = sync;
    if (replica->writer)
        return write_behind_call(replica->writer, call, state, error) || blame_site(error);
    return sync ? sync_direct(replica, &call, state, error)
                : object_apply(&replica->root, replica->fd, &call, state, error) || blame_site(error);
}
