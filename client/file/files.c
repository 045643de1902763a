#include "client/file/file.h"

#include "base/error.h"
#include "client/session/batcher.h"
#include "client/session/cache.h"
#include "client/session/failures.h"

#include <fcntl.h>
#include <unistd.h>

#define OPEN_RETRY_US (10 * MILLISECOND_US)
#define ORIGINAL_TIMEOUT_US (5 * SECOND_US)

static unsigned count_failures(const Content *content)
{
    assert_locked(&content->open.lock);
    return content->open.failures + failures_count_unnamed(content->client->session->failures);
}

/* Takes over the reference. */
static File *new_file(Content *content, bool writes)
{
    content->open.opens++;
    content->open.writers += writes;
    File *file = g_new(File, 1);
    *file = (File){.content = content,
                   .id = contents_new_handle(content->contents),
                   .writes = writes,
                   .earlier_failures = count_failures(content)};
    return file;
}

static void close_or_linger(Content *content)
{
    if (!content_close_idle(content))
        content_linger(content);
}

static File *open_once(Client *client, uint64_t ino, bool writes, bool discard, bool *again, GError **error)
{
    g_autoptr(Content) content = contents_find(client->contents, ino, true);
    LOCK_OPEN(content);
    /* Those who had it open go on failing. A new open finds the file as its sites have it. */
    if (content->backing.extents && extents_have_lost(content->backing.extents)) {
        content_commit(content, false, NULL);
        content_supersede(content);
    }
    *again = content->open.superseded;
    if (*again)
        return NULL;
    if (content_open(content, writes, discard, error))
        return new_file(g_steal_pointer(&content), writes);
    bool overtaken = error_is(*error, ESTALE) && content->backing.extents;
    if (overtaken)
        content_supersede(content);
    close_or_linger(content);
    *again = overtaken || error_is(*error, EBUSY);
    return NULL;
}

static File *open_content(Client *client, uint64_t ino, bool writes, bool discard, GError **error)
{
    for (;; g_usleep(OPEN_RETRY_US)) {
        g_autoptr(GError) cause = NULL;
        bool again = false;
        File *file = open_once(client, ino, writes, discard, &again, &cause);
        if (file || (!again && !error_move(error, &cause)))
            return file;
    }
}

/* Has the manager take in what was written to an adopted original from outside. If it or the site does not
 * answer in time, the file is opened as it was last seen. */
static void check_original(Client *client, uint64_t ino)
{
    g_autoptr(Arena) arena = arena_new();
    Atlas__PrepareRequest request = MESSAGE(prepare_request, .ino = ino, .originals = true);
    g_autoptr(GError) cause = NULL;
    /* The manager leaves a file alone until it has heard that its writers have closed it. */
    if (!batcher_await(client->session->batcher, batcher_last_seq(client->session->batcher),
                       ORIGINAL_TIMEOUT_US))
        error_set(&cause, ETIMEDOUT, "the manager has not taken this client's changes");
    else
        rpc_call(client->session->manager, "Prepare", &request, ORIGINAL_TIMEOUT_US, arena, &cause);
    if (cause)
        g_warning("look for changes to the original of inode %" G_GUINT64_FORMAT ": %s", ino, cause->message);
}

/* Only an irregular file can be adopted. Where the cache cannot tell, opening it does, so that other files
 * pay nothing for this. */
static File *open_current(Client *client, uint64_t ino, bool writes, GError **error)
{
    Answer known;
    if (!cache_get(client->session->cache, ino, &known, NULL)) {
        File *file = open_content(client, ino, writes, false, error);
        if (!file)
            return NULL;
        g_mutex_lock(&file->content->state.lock);
        known.attr.location = file->content->state.location;
        known.attr.location.irregular &= !file->content->state.at_home;
        g_mutex_unlock(&file->content->state.lock);
        if (!known.attr.location.irregular)
            return file;
        file_close(file);
    }
    if (known.attr.location.irregular)
        check_original(client, ino);
    return open_content(client, ino, writes, false, error);
}

File *file_open(Client *client, uint64_t ino, int flags, GError **error)
{
    bool truncate = flags & O_TRUNC;
    g_autoptr(File) file = truncate ? open_content(client, ino, true, true, error)
                                    : open_current(client, ino, (flags & O_ACCMODE) != O_RDONLY, error);
    return file && (!truncate || file_truncate(file, 0, error)) ? g_steal_pointer(&file) : NULL;
}

File *file_create(Client *client, const NewInode *inode, uint64_t size_hint, Answer *answer, GError **error)
{
    uint64_t ino = home_or_new_id(client->session, inode->dir, error);
    if (!ino)
        return NULL;
    g_autoptr(Content) content = contents_find(client->contents, ino, true);
    LOCK_OPEN(content);
    Attr attr;
    if (!content_create(content, inode, size_hint, &attr, error)) {
        close_or_linger(content);
        return NULL;
    }
    if (!cache_look_up(client->session->cache, inode->dir, inode->name, answer) || answer->attr.ino != ino)
        *answer =
            content->state.at_home ? (Answer){attr, HOME_VALID_US, HOME_VALID_US} : (Answer){.attr = attr};
    LOCK_STATE(content);
    content->state.last_heard = attr;
    return new_file(g_steal_pointer(&content), true);
}

void file_close(File *file)
{
    g_autoptr(Content) content = file->content;
    file_drop_locks(file);
    LOCK_OPEN(content);
    g_assert(content->open.opens > 0 && content->open.writers >= file->writes);
    content->open.opens--;
    content->open.writers -= file->writes;
    close_or_linger(content);
    g_free(file);
}

ssize_t file_read(File *file, void *buffer, size_t size, uint64_t offset, GError **error)
{
    return content_read(file->content, buffer, size, offset, error);
}

bool file_lend(File *file, uint64_t offset, size_t size, void (*use)(int fd, void *context), void *context)
{
    Content *content = file->content;
    READ_LOCK_BACKING(content);
    g_mutex_lock(&content->state.lock);
    int fd = !content->state.outdated && offset + size <= content->state.size ? content->state.direct_fd : -1;
    g_mutex_unlock(&content->state.lock);
    if (fd >= 0)
        use(fd, context);
    return fd >= 0;
}

static bool check_writable(File *file, GError **error)
{
    return file->writes ? file_check_locks(file, error)
                        : fail(error, EBADF, "the file is not open for writing");
}

bool file_write(File *file, const void *data, size_t size, uint64_t *offset, bool append, GError **error)
{
    return check_writable(file, error) &&
           (!size || content_write(file->content, data, size, offset, append, error));
}

bool file_truncate(File *file, uint64_t size, GError **error)
{
    LOCK_OPEN(file->content);
    return check_writable(file, error) && content_truncate(file->content, size, error);
}

bool file_allocate(File *file, int mode, uint64_t offset, uint64_t length, GError **error)
{
    if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        return fail_code(error, EOPNOTSUPP);
    LOCK_OPEN(file->content);
    return check_writable(file, error) &&
           content_alter(file->content,
                         OBJECT_CALL(ALLOCATE, .mode = (uint32_t)mode, .offset = offset, .length = length),
                         error);
}

bool file_seek(File *file, int whence, uint64_t *offset, GError **error)
{
    Content *content = file->content;
    READ_LOCK_BACKING(content);
    g_mutex_lock(&content->state.lock);
    uint64_t size = content->state.size;
    /* Saying that a file has no holes is always allowed, and spares a distant site a round trip. */
    bool dense = !content->backing.extents || content->state.location.pack_start ||
                 (content->state.direct_fd < 0 && !content->state.write_hold &&
                  content->state.blocks * BLOCK_BYTES >= size);
    g_mutex_unlock(&content->state.lock);
    if (dense) {
        if (*offset >= size)
            return fail_code(error, ENXIO);
        *offset = whence == SEEK_DATA ? *offset : size;
        return true;
    }
    Atlas__ObjectState found = ATLAS__OBJECT_STATE__INIT;
    Atlas__ObjectCall call = whence == SEEK_DATA ? OBJECT_CALL(SEEK_TO_DATA) : OBJECT_CALL(SEEK_TO_HOLE);
    call.offset = *offset;
    bool ok = extents_call(content->backing.extents, call, &found, error);
    *offset = found.offset;
    return ok;
}

bool file_cut(File *file, uint64_t start, uint32_t site, GError **error)
{
    LOCK_OPEN(file->content);
    return check_writable(file, error) && content_unstage(file->content, error) &&
           content_cut(file->content, start, site, error);
}

bool file_sync_range(File *file, uint64_t start, uint64_t end, GError **error)
{
    Content *content = file->content;
    g_rw_lock_reader_lock(&content->backing.lock);
    bool synced = content->backing.extents && extents_sync_range(content->backing.extents, start, end, NULL);
    g_rw_lock_reader_unlock(&content->backing.lock);
    return synced || file_sync(file, error);
}

bool file_flush(File *file, GError **error)
{
    if (!file->writes)
        return true;
    LOCK_OPEN(file->content);
    return content_commit(file->content, true, error) && file_check_locks(file, error);
}

/* An earlier open may have left bytes unsynced, which the site has lost since. */
static bool sync_objects(Content *content, GError **error)
{
    for (Failover failover = {0}; content->backing.extents && !failover.ends_early;) {
        g_autoptr(GError) cause = NULL;
        Atlas__ObjectState synced = ATLAS__OBJECT_STATE__INIT;
        failover.serial = content->backing.serial;
        if (!content_call(content, OBJECT_CALL(SYNC), &synced, error))
            return false;
        if (content->state.write_hold || !extents_whole(content->backing.extents) ||
            synced.size >= content->state.size)
            break;
        if (!content_fail_over(content, &failover, 0, &cause, error))
            return false;
    }
    return true;
}

/* A change that failed after it was acknowledged fails every later sync of the opens that were there. */
static bool check_failures(File *file, GError **error)
{
    Content *content = file->content;
    assert_locked(&content->open.lock);
    int code = failures_take(content->client->session->failures, content->ino);
    if (code) {
        content->open.failures++;
        content->open.failure_code = code;
    }
    return count_failures(content) == file->earlier_failures ||
           failures_report(content->open.failure_code ? content->open.failure_code : EIO, error);
}

bool file_sync(File *file, GError **error)
{
    Content *content = file->content;
    LOCK_OPEN(content);
    return content_unstage(content, error) && content_commit(content, true, error) &&
           content_attach_replica(content, error) && sync_objects(content, error) &&
           home_or_sync(content->client->session, error) && check_failures(file, error) &&
           file_check_locks(file, error);
}

int file_pin(File *file)
{
    Content *content = file->content;
    LOCK_OPEN(content);
    /* The kernel passes through all of a file's opens or none. */
    Replica *replica = content->state.pinned ? extents_whole(content->backing.extents) : NULL;
    if (!replica && content->open.opens == 1)
        replica = extents_pinnable(content->backing.extents);
    int fd = replica ? replica_pin(replica) : -1;
    LOCK_STATE(content);
    if (fd >= 0 && !content->state.pinned) {
        content->state.pinned = true;
        content_start_observing(content);
    }
    return fd;
}

bool file_has_quota(File *file)
{
    return file->writes && !content_fits(file->content, UINT64_MAX);
}

const void *file_identity(const File *file)
{
    return file->content;
}

bool file_is_current(Client *client, uint64_t ino, const void *identity)
{
    g_autoptr(Content) content = contents_find(client->contents, ino, false);
    if (content != identity)
        return false;
    g_mutex_lock(&content->state.lock);
    bool in_doubt = content->state.outdated && !content->state.write_hold;
    g_mutex_unlock(&content->state.lock);
    if (!in_doubt || !cache_lease_runs(client->session->cache))
        return true;
    LOCK_OPEN(content);
    g_autoptr(GError) cause = NULL;
    if (content->open.opens && !content->open.superseded && !content_open(content, false, false, &cause) &&
        error_is(cause, ESTALE))
        content_supersede(content);
    return !content->open.superseded;
}

uint64_t file_size(File *file)
{
    LOCK_STATE(file->content);
    return file->content->state.size;
}

uint64_t file_version(File *file)
{
    LOCK_STATE(file->content);
    return file->content->state.version;
}

uint64_t file_next_version(File *file)
{
    Content *content = file->content;
    LOCK_STATE(content);
    return content->state.outdated || content->state.dirty ? 0 : content_version_of(&content->state.location);
}
