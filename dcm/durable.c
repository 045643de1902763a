/* Syncs objects so that a failed write is never forgotten.
 *
 * Linux reports a failed write once to each descriptor that was open at the time, and to a later
 * descriptor only if nobody has seen the error yet. The pages then count as clean, so the next sync
 * succeeds and reads still return bytes that the disk lacks. syncfs() does not help: it reports an error
 * once for a whole filesystem, and waits for every program's files.
 *
 * Whoever sees the error therefore marks the object, by setting the sticky bit of its mode. The mark takes
 * no space on a full disk, works over NFS, and is visible to other processes even while the disk takes no
 * writes. Every later sync checks it. These rules hold:
 *
 * - A call that can consume an object's error holds the object's flock until the mark is set, so no other
 *   caller can succeed in between.
 * - A process remembers each mark that it could not make durable, and sets it again if it vanishes. The
 *   manager keeps a record of its own (mdm/integrity/replica_check.c).
 * - An adopted file belongs to a user, and is neither marked nor locked. Its loss is only remembered. */
#include "dcm/durable.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/parallel.h"
#include "dcm/object.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOST_MARK ((mode_t)S_ISVTX)
#define WINDOW_BYTES MIB
/* Enough for O_DIRECT on any disk, and the smallest size of a page. */
#define ALIGNMENT (4 * KIB)
#define NEVER_MARKED INT64_MAX

enum {
    /* The kernel lets syncs that wait together share a journal commit and a flush of the disk's cache. */
    SYNCS_AT_ONCE = 16
};

static GMutex unsaved_lock;
/* From key_of() to the object's ctime once it was marked, or NEVER_MARKED. NULL until there is one. */
static GHashTable *unsaved;

static char *key_of(const Root *root, const char *path, const struct stat *info)
{
    return g_strdup_printf("%" PRIu64 " %s/%s", (uint64_t)info->st_ino, root->path, path);
}

static void add_unsaved(const Root *root, const char *path, const struct stat *info, int64_t marked_ns)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&unsaved_lock);
    if (!unsaved)
        unsaved = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_hash_table_insert(unsaved, key_of(root, path, info), g_memdup2(&marked_ns, sizeof(marked_ns)));
}

/* Returns when it was marked, or 0 if it is not remembered. */
static int64_t find_unsaved(const Root *root, const char *path, const struct stat *info, bool forget)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&unsaved_lock);
    g_autofree char *key = unsaved ? key_of(root, path, info) : NULL;
    const int64_t *found = key ? g_hash_table_lookup(unsaved, key) : NULL;
    int64_t marked_ns = found ? *found : 0;
    if (found && forget)
        g_hash_table_remove(unsaved, key);
    return marked_ns;
}

static bool is_marked(const char *path, const struct stat *info)
{
    return info->st_mode & LOST_MARK && path_is_reserved(path);
}

static void mark(const Root *root, int fd, const char *path)
{
    struct stat info;
    if (fstat(fd, &info) != 0 || !info.st_size)
        return;
    bool marked = path_is_reserved(path) && !fault_omits("durable.mark") &&
                  fchmod(fd, (info.st_mode & ALLPERMS) | LOST_MARK) == 0 && fstat(fd, &info) == 0 &&
                  is_marked(path, &info);
    if (marked && fsync(fd) == 0)
        find_unsaved(root, path, &info, true);
    else
        add_unsaved(root, path, &info, marked ? timespec_to_ns(info.st_ctim) : NEVER_MARKED);
}

static bool fail_lost(GError **error)
{
    return fail(error, EIO, "the site's disk failed to store some of what was written");
}

static bool check_mark(const Root *root, int fd, const char *path, GError **error)
{
    struct stat info;
    if (fstat(fd, &info) != 0)
        return fail_errno(error, "stat");
    int64_t marked_ns = find_unsaved(root, path, &info, false);
    /* A mark that the disk dropped takes the ctime back with it. One that another process cleared does not.
     */
    bool cleared =
        !is_marked(path, &info) && (!marked_ns || !info.st_size || timespec_to_ns(info.st_ctim) >= marked_ns);
    if (marked_ns && cleared)
        find_unsaved(root, path, &info, true);
    else if (marked_ns)
        mark(root, fd, path);
    return cleared || fail_lost(error);
}

/* These say that the sync was not tried, or that the filesystem itself will go on refusing it. */
static bool means_loss(int code)
{
    return code != EINVAL && code != EROFS && code != EINTR && code != EOPNOTSUPP;
}

/* Reports the failure in errno. */
static bool fail_sync(const Root *root, int fd, const char *path, GError **error)
{
    int code = errno;
    if (means_loss(code))
        mark(root, fd, path);
    return fail(error, code, "sync: %s", g_strerror(code));
}

/* Sets `*lock` to a descriptor whose closing unlocks, since `fd` may be shared among threads. Returns false
 * only if it would have to wait. Where there are no such locks, the object goes without. */
static bool lock_object(int fd, const char *path, bool wait, Fd *lock)
{
    bool shared = object_path_parse(path, &(uint64_t){0}, &(uint32_t){0}) && object_is_local(fd);
    *lock = shared ? object_reopen(fd, O_RDONLY) : -1;
    while (*lock >= 0 && flock(*lock, LOCK_EX | (wait ? 0 : LOCK_NB)) != 0)
        if (errno != EINTR)
            return errno != EWOULDBLOCK;
    return true;
}

static bool sync_data(const Root *root, int fd, const char *path, GError **error)
{
    g_auto(Fd) lock = -1;
    lock_object(fd, path, true, &lock);
    return fdatasync(fd) == 0 ? check_mark(root, fd, path, error) : fail_sync(root, fd, path, error);
}

/* A directory that could not even be opened has lost nothing. */
static bool name_is_lost(const GError *cause)
{
    return error_is(cause, EIO) || error_is(cause, ENOSPC) || error_is(cause, EDQUOT);
}

bool durable_sync(const Root *root, int fd, const char *path, bool name, GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (!sync_data(root, fd, path, error))
        return false;
    if (!name || root_sync_name(root, path, &cause))
        return true;
    if (name_is_lost(cause))
        mark(root, fd, path);
    return error_move(error, &cause);
}

typedef struct {
    const Root *root;
    const Syncing *object;
} Job;

/* Returns its descriptor, which is also put in `*opened` if it is a new one. */
static int descriptor_of(const Job *job, Fd *opened, GError **error)
{
    const Syncing *object = job->object;
    return object->fd >= 0 ? object->fd : (*opened = root_open(job->root, object->path, O_RDONLY, error));
}

/* With this flag alone, it consumes no error. */
static void start_writing(const Job *job)
{
    g_auto(Fd) opened = -1;
    sync_file_range(descriptor_of(job, &opened, NULL), 0, 0, SYNC_FILE_RANGE_WRITE);
}

static void finish_writing(void *item)
{
    const Job *job = item;
    GError **error = job->object->error;
    g_auto(Fd) opened = -1;
    int fd = descriptor_of(job, &opened, error);
    if (fd >= 0 && fault_pass("seal.sync", error) && !sync_data(job->root, fd, job->object->path, error))
        error_prefix(error, "%s", job->object->path);
}

static void free_error(void *error)
{
    g_clear_error((GError **)&error);
}

/* `outcomes` has the error, or NULL, of each directory that has been synced. */
static void sync_name_once(const Job *job, GHashTable *outcomes)
{
    const Syncing *object = job->object;
    g_autofree char *directory = g_path_get_dirname(object->path);
    GError *cause = g_hash_table_lookup(outcomes, directory);
    if (!g_hash_table_contains(outcomes, directory)) {
        root_sync_name(job->root, object->path, &cause);
        g_hash_table_insert(outcomes, g_steal_pointer(&directory), cause);
    }
    g_auto(Fd) opened = -1;
    if (name_is_lost(cause))
        mark(job->root, descriptor_of(job, &opened, NULL), object->path);
    if (cause)
        *object->error = g_error_copy(cause);
}

void durable_sync_all(const Root *root, GArray *objects)
{
    if (fault_omits("seal.sync"))
        return;
    g_autofree Job *jobs = g_new(Job, objects->len + 1);
    size_t count = 0;
    for (unsigned i = 0; i < objects->len; i++)
        if (!*g_array_index(objects, Syncing, i).error)
            jobs[count++] = (Job){root, &g_array_index(objects, Syncing, i)};
    for (size_t i = 0; i < count; i++)
        start_writing(&jobs[i]);
    parallel_each(finish_writing, jobs, count, sizeof(Job), SYNCS_AT_ONCE);
    g_autoptr(GHashTable) outcomes = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, free_error);
    for (size_t i = 0; i < count; i++)
        if (!*jobs[i].object->error)
            sync_name_once(&jobs[i], outcomes);
}

bool durable_sync_new(const Root *root, const GPtrArray *paths, GError **error)
{
    g_autoptr(GPtrArray) causes = g_ptr_array_new_with_free_func(free_error);
    g_ptr_array_set_size(causes, (int)paths->len);
    g_autoptr(GArray) objects = g_array_new(FALSE, FALSE, sizeof(Syncing));
    for (unsigned i = 0; i < paths->len; i++)
        g_array_append_vals(objects, &(Syncing){paths->pdata[i], -1, (GError **)&causes->pdata[i]}, 1);
    durable_sync_all(root, objects);
    unsigned first = 0;
    while (first < causes->len && !causes->pdata[first])
        first++;
    if (first == causes->len)
        return true;
    for (unsigned i = 0; i < paths->len; i++)
        root_remove(root, paths->pdata[i], NULL);
    return error_move(error, (GError **)&causes->pdata[first]);
}

/* Waits for the writes that are under way, and consumes the error of any that has failed. */
static bool collect_error(int fd)
{
    return sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE) != 0 && (errno == EIO || errno == ENOSPC);
}

bool durable_check(const Root *root, int fd, const char *path, GError **error)
{
    g_auto(Fd) lock = -1;
    if (lock_object(fd, path, false, &lock) && collect_error(fd))
        mark(root, fd, path);
    /* An object that cannot even be looked at fails whatever the caller does next. */
    return fstat(fd, &(struct stat){0}) != 0 || check_mark(root, fd, path, error);
}

bool durable_forget(const Root *root, int fd, const char *path, GError **error)
{
    struct stat info;
    collect_error(fd);
    if (fstat(fd, &info) != 0 ||
        (is_marked(path, &info) && (fchmod(fd, info.st_mode & ALLPERMS & ~LOST_MARK) != 0 || fsync(fd) != 0)))
        return fail_errno(error, "clear the mark of a failed sync");
    find_unsaved(root, path, &info, true);
    return true;
}

/* An object as the page cache has it and as the disk does, a window at a time. */
typedef struct {
    int fd, direct;
    uint64_t size, offset, run_end;
    size_t length; /* of the window at `offset` */
    uint8_t *cached, *stored;
} Comparison;

static void clear_comparison(Comparison *comparison)
{
    fd_clear(&comparison->direct);
    g_free(comparison->cached);
    g_aligned_free(comparison->stored);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Comparison, clear_comparison)

static size_t round_up(size_t size)
{
    return (size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
}

/* It has nothing to compare where the disk cannot be read past the cache. */
static Comparison start_comparison(int fd)
{
    struct stat info;
    Comparison comparison = {
        .fd = fd, .direct = object_is_local(fd) ? object_reopen(fd, O_RDONLY | O_DIRECT | O_NOATIME) : -1};
    if (comparison.direct < 0 || fstat(fd, &info) != 0)
        return comparison;
    comparison.size = (uint64_t)info.st_size;
    size_t room = round_up(MIN(comparison.size, WINDOW_BYTES));
    comparison.cached = g_malloc(room);
    comparison.stored = g_aligned_alloc(1, room, ALIGNMENT);
    return comparison;
}

/* This spares reading a large object from the disk twice. */
static bool may_be_cached(const Comparison *comparison)
{
    unsigned char pages[WINDOW_BYTES / ALIGNMENT] = {0};
    if (comparison->size <= WINDOW_BYTES)
        return true;
    void *map =
        mmap(NULL, comparison->length, PROT_READ, MAP_SHARED, comparison->fd, (off_t)comparison->offset);
    if (map == MAP_FAILED)
        return true;
    bool cached = mincore(map, comparison->length, pages) != 0;
    munmap(map, comparison->length);
    for (size_t i = 0; i < sizeof(pages); i++)
        cached |= pages[i] & 1;
    return cached;
}

/* Sets `*differs`. A read that comes short differs too. */
static bool compare_window(Comparison *comparison, bool *differs, GError **error)
{
    g_assert(comparison->direct >= 0 && comparison->offset % ALIGNMENT == 0);
    size_t length = comparison->length;
    ssize_t cached = io_read_at(comparison->fd, comparison->cached, length, comparison->offset, error);
    if (cached < 0)
        return false;
    ssize_t stored =
        pread(comparison->direct, comparison->stored, round_up(length), (off_t)comparison->offset);
    *differs = stored >= 0 &&
               (stored != cached || memcmp(comparison->cached, comparison->stored, (size_t)cached) != 0);
    return stored >= 0 || errno == EINVAL || fail_errno(error, "read");
}

/* Goes on to the next window that differs. `*found` is false at the end. */
static bool find_difference(Comparison *comparison, bool *found, GError **error)
{
    for (*found = false; !*found;) {
        uint64_t next = comparison->offset + comparison->length;
        if (next >= comparison->run_end &&
            !object_next_run(comparison->fd, comparison->size, &next, &comparison->run_end, error))
            return false;
        if (next >= comparison->size)
            return true;
        comparison->offset = next - next % WINDOW_BYTES;
        comparison->length = MIN(WINDOW_BYTES, comparison->size - comparison->offset);
        if (may_be_cached(comparison) && !compare_window(comparison, found, error))
            return false;
    }
    return true;
}

bool durable_compare(const Root *root, int fd, const char *path, GError **error)
{
    g_auto(Comparison) comparison = start_comparison(fd);
    bool differs = false;
    if (!find_difference(&comparison, &differs, error))
        return false;
    if (!differs)
        return true;
    /* A writer could have made the difference. The lease keeps writers out during a second look. */
    if (fcntl(comparison.direct, F_SETLEASE, F_RDLCK) != 0)
        return errno == EAGAIN ? fail(error, ETXTBSY, "it is open for writing") : fail_lost(error);
    struct stat info;
    bool compared =
        compare_window(&comparison, &differs, error) && (fstat(fd, &info) == 0 || fail_errno(error, "stat"));
    fcntl(comparison.direct, F_SETLEASE, F_UNLCK);
    if (!compared)
        return false;
    if (!differs || (uint64_t)info.st_size != comparison.size)
        return fail(error, ETXTBSY, "it is being written");
    mark(root, fd, path);
    return fail_lost(error);
}

static bool rewrite_differences(int fd, GError **error)
{
    g_auto(Comparison) comparison = start_comparison(fd);
    g_auto(Fd) writer = -1;
    for (bool differs = false; find_difference(&comparison, &differs, error);) {
        if (!differs)
            return writer < 0 || fdatasync(writer) == 0 || fail_errno(error, "sync");
        if (writer < 0 && (writer = object_reopen(fd, O_WRONLY)) < 0)
            return fail_errno(error, "open for writing");
        if (!io_write_at(writer, comparison.cached, comparison.length, comparison.offset, error))
            return false;
    }
    return false;
}

bool durable_accept(const Root *root, int fd, const char *path, GError **error)
{
    collect_error(fd);
    if (!path_is_reserved(path))
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    else if (!rewrite_differences(fd, error))
        return false;
    return durable_forget(root, fd, path, error);
}
