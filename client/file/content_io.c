/* Reading, writing and committing a Content. client/file/content.h describes the states.
 *
 * Reads and writes first run with only the Backing locked, so that they run side by side. They lock the
 * OpenState only to recover from a failure, or to move a staged file. */
#include "client/file/content.h"

#include "base/error.h"
#include "client/objects/site_table.h"
#include "client/readcache/read_path.h"
#include "client/session/batcher.h"
#include "client/session/delegate.h"

#include <fcntl.h>

/* A file is staged up to this size, and while it has no hole larger than the second. */
#define MAX_STAGED_BYTES (4 * MIB)
#define MAX_STAGED_HOLE (64 * KIB)
#define MAX_RECOMMITTED_BYTES (64 * KIB)
#define PAGE_BYTES (4 * KIB)
/* The coarsest that the kernel's clock for file times gets. */
#define KERNEL_TICK_NS (SECOND_NS / 100)

enum {
    ALLOCATION_PIECES = 256
};

static uint64_t blocks_for(uint64_t size)
{
    return (size + PAGE_BYTES - 1) / PAGE_BYTES * (PAGE_BYTES / BLOCK_BYTES);
}

static void mark_dirty(Content *content, int64_t time_ns)
{
    assert_locked(&content->state.lock);
    content->state.dirty = true;
    content->state.changes++;
    content->state.mtime_ns = content->state.changed_ns = time_ns;
}

void content_start_observing(Content *content)
{
    assert_locked(&content->state.lock);
    if (content->state.write_hold && content->state.pinned &&
        fstat(content->state.direct_fd, &content->state.observed) == 0)
        content->state.observed_ns = clock_wall_ns();
}

void content_observe(Content *content)
{
    assert_locked(&content->state.lock);
    struct stat now;
    const struct stat *before = &content->state.observed;
    if (!content->state.write_hold || !content->state.pinned || fstat(content->state.direct_fd, &now) != 0)
        return;
    int64_t now_ns = clock_wall_ns();
    int64_t mtime_ns = timespec_to_ns(now.st_mtim);
    if (now.st_size != before->st_size || mtime_ns != timespec_to_ns(before->st_mtim)) {
        /* The kernel's clock lags this one, so the write is placed between the two looks. */
        mark_dirty(content, CLAMP(mtime_ns, content->state.observed_ns, now_ns));
        content->state.size = (uint64_t)now.st_size;
        content->state.blocks = (uint64_t)now.st_blocks;
        content->state.racy = now_ns - mtime_ns < KERNEL_TICK_NS && content->contents->coarse_times;
    }
    content->state.observed = now;
    content->state.observed_ns = now_ns;
}

/* Sets `*ends_early` if the bytes end before the file should. */
static ssize_t read_once(Content *content, void *buffer, size_t size, uint64_t offset, uint64_t *serial,
                         bool *ends_early, GError **error)
{
    READ_LOCK_BACKING(content);
    *serial = content->backing.serial;
    if (content->backing.memory)
        return read_path_copy(content->backing.memory->data, content->backing.memory->len, buffer, size,
                              offset);
    g_mutex_lock(&content->state.lock);
    Attr attr = {.ino = content->ino, .size = content->state.size, .location = content->state.location};
    bool writing = content->state.write_hold;
    g_mutex_unlock(&content->state.lock);
    return read_path_read(content->client, content->backing.extents, &attr, writing, buffer, size, offset,
                          ends_early, error);
}

/* Close-to-open promises nothing here, but a program that follows a growing file should see it grow. */
static void catch_up(Content *content)
{
    g_mutex_lock(&content->state.lock);
    bool outdated = content->state.outdated;
    g_mutex_unlock(&content->state.lock);
    if (!outdated)
        return;
    LOCK_OPEN(content);
    if (!content->open.superseded)
        content_open(content, false, false, NULL);
}

static ssize_t read_extent(Content *content, void *buffer, size_t size, uint64_t offset, GError **error)
{
    for (Failover failover = {0};;) {
        g_autoptr(GError) cause = NULL;
        bool ends_early = false;
        ssize_t count = read_once(content, buffer, size, offset, &failover.serial, &ends_early, &cause);
        if (count >= 0 && (!ends_early || failover.ends_early))
            return count;
        LOCK_OPEN(content);
        if (write_is_refused(cause)
                ? !content_overflow(content, failover.serial, CONTENT_NO_OFFSET, &cause, error)
                : !content_fail_over(content, &failover, offset, &cause, error))
            return -1;
    }
}

static bool starts_extent(Content *content, uint64_t offset)
{
    READ_LOCK_BACKING(content);
    return content->backing.extents && extents_end_at(content->backing.extents, offset - 1) == offset;
}

ssize_t content_read(Content *content, void *buffer, size_t size, uint64_t offset, GError **error)
{
    catch_up(content);
    for (size_t done = 0;;) {
        ssize_t count = read_extent(content, (char *)buffer + done, size - done, offset + done, error);
        if (count < 0)
            return -1;
        done += (size_t)count;
        if (!count || done == size || !starts_extent(content, offset + done))
            return (ssize_t)done;
    }
}

static bool may_stage(Content *content, uint64_t start, uint64_t end, bool append)
{
    assert_write_locked(&content->backing.lock);
    const GByteArray *memory = content->backing.memory;
    bool committed = content->backing.changed_from == content->backing.changed_to && memory->len;
    /* One range is kept, and another client's writes to a gap in it would be overwritten. If it was appended,
     * it goes after whatever another client has added. */
    bool adjoins = content->backing.changed_from == content->backing.changed_to ||
                   (start <= content->backing.changed_to && end >= content->backing.changed_from &&
                    append == content->backing.appended);
    return content->backing.staged && adjoins && start <= memory->len + MAX_STAGED_HOLE &&
           MAX(end, memory->len) <= (committed ? MAX_RECOMMITTED_BYTES : MAX_STAGED_BYTES) &&
           (end <= memory->len || end <= MAX_RECOMMITTED_BYTES ||
            budget_has_room(&content->contents->memory, 1));
}

static void resize_staged(Content *content, uint64_t size, uint64_t changed_from, uint64_t changed_to)
{
    assert_write_locked(&content->backing.lock);
    GByteArray *memory = content->backing.memory;
    size_t old_size = memory->len;
    g_byte_array_set_size(memory, (guint)size);
    budget_charge(&content->contents->memory, size);
    budget_release(&content->contents->memory, old_size);
    if (size > old_size)
        memset(memory->data + old_size, 0, size - old_size);
    bool first = content->backing.changed_from == content->backing.changed_to;
    content->backing.changed_from = first ? changed_from : MIN(content->backing.changed_from, changed_from);
    content->backing.changed_to = first ? changed_to : MAX(content->backing.changed_to, changed_to);
    LOCK_STATE(content);
    content->state.size = size;
    content->state.blocks = blocks_for(size);
    mark_dirty(content, clock_wall_ns());
}

static bool write_staged(Content *content, const void *data, size_t size, uint64_t *offset, bool append)
{
    WRITE_LOCK_BACKING(content);
    if (!content->backing.staged)
        return false;
    uint64_t start = append ? content->backing.memory->len : *offset;
    if (!may_stage(content, start, start + size, append))
        return false;
    content->backing.appended = append;
    resize_staged(content, MAX(content->backing.memory->len, start + size), start, start + size);
    memcpy(content->backing.memory->data + start, data, size);
    *offset = start;
    return true;
}

static uint64_t end_of_file(Content *content)
{
    struct stat actual;
    LOCK_STATE(content);
    return content->state.direct_fd >= 0 && fstat(content->state.direct_fd, &actual) == 0
               ? (uint64_t)actual.st_size
               : content->state.size;
}

/* What is left of a write. */
typedef struct {
    const char *data;
    size_t size;
    uint64_t end; /* of what has been written, or where it is to start */
    bool append;
} Writing;

/* Writes as much as belongs in one extent, so that a failure is that of the one at its start. Sets
 * `*in_memory`, and does nothing, if the content is not on a site. */
static bool write_once(Content *content, Writing *writing, uint64_t *serial, bool *in_memory, GError **error)
{
    READ_LOCK_BACKING(content);
    *serial = content->backing.serial;
    *in_memory = !content->backing.extents;
    if (*in_memory)
        return true;
    uint64_t offset = writing->append ? end_of_file(content) : writing->end;
    ssize_t count = (ssize_t)MIN(writing->size, extents_end_at(content->backing.extents, offset) - offset);
    if (writing->append)
        count = extents_append(content->backing.extents, writing->data, writing->size, &offset, error);
    else if (!extents_write(content->backing.extents, writing->data, (size_t)count, offset, error))
        count = -1;
    LOCK_STATE(content);
    /* Even a write that failed may have changed the object. */
    mark_dirty(content, clock_wall_ns());
    if (count < 0)
        return false;
    writing->data += count;
    writing->size -= (size_t)count;
    writing->end = offset + (size_t)count;
    if (writing->end > content->state.size)
        content->state.blocks +=
            blocks_for(writing->end) - blocks_for(MAX(content->state.size, offset - offset % PAGE_BYTES));
    content->state.size = writing->append ? writing->end : MAX(content->state.size, writing->end);
    return true;
}

static bool write_with_overflow(Content *content, Writing *writing, GError **error)
{
    assert_locked(&content->open.lock);
    for (uint64_t serial = 0; writing->size;) {
        g_autoptr(GError) cause = NULL;
        if (!write_once(content, writing, &serial, &(bool){false}, &cause) &&
            !content_overflow(content, serial, writing->append ? CONTENT_END : writing->end, &cause, error))
            return false;
    }
    return true;
}

static bool check_quota(Content *content, size_t size, uint64_t offset, bool append, GError **error)
{
    if (content_fits(content, UINT64_MAX))
        return true;
    uint64_t end = (append ? end_of_file(content) : offset) + size;
    if (content_fits(content, end))
        return true;
    LOCK_OPEN(content);
    return content_allow(content, end, error);
}

static bool fail_midway(Content *content)
{
    LOCK_STATE(content);
    content->state.unsure = true;
    return false;
}

bool content_write(Content *content, const void *data, size_t size, uint64_t *offset, bool append,
                   GError **error)
{
    if (append)
        catch_up(content);
    if (!check_quota(content, size, *offset, append, error))
        return false;
    g_autoptr(GError) cause = NULL;
    Writing writing = {data, size, *offset, append};
    bool in_memory = false;
    if (write_once(content, &writing, &(uint64_t){0}, &in_memory, &cause) && in_memory &&
        write_staged(content, data, size, offset, append))
        return true;
    if (cause && !write_is_refused(cause))
        return error_move(error, &cause) || fail_midway(content);
    if (writing.size) {
        LOCK_OPEN(content);
        if (!content_unstage(content, error))
            return false;
        if (!content->backing.extents)
            return fail(error, EBADF, "the file is not open for writing");
        if (!write_with_overflow(content, &writing, error))
            return fail_midway(content);
    }
    *offset = writing.end - MIN(size, writing.end);
    return true;
}

/* Describes what has been written, if anything. `*changes` is for reported(). */
static bool prepare_update(Content *content, bool certainly, Atlas__Op *op, uint64_t *changes)
{
    LOCK_STATE(content);
    Atlas__Update *update = op->update;
    *update->placed = location_to_placed(&content->state.location);
    update->ino = content->ino;
    update->size = content->state.size;
    update->blocks = content->state.blocks;
    update->truncated = content->state.truncated;
    update->mtime_ns = content->state.mtime_ns;
    update->tags = content->state.tags ? (uint32_t *)content->state.tags->data : NULL;
    update->n_tags = content->state.tags ? content->state.tags->len : 0;
    op->time_ns = content->state.changed_ns;
    *changes = content->state.changes;
    return content->state.dirty || (certainly && content->state.racy);
}

/* In place of a count of changes, so that the report is not taken to cover them. */
#define STILL_DIRTY UINT64_MAX

static void note_committed(Content *content, const Atlas__Update *update, const Attr *attr, uint64_t changes,
                           bool certainly)
{
    content_correct_placement(content, attr->blocks * BLOCK_BYTES);
    LOCK_STATE(content);
    if (content->backing.staged)
        content->state.location = attr->location;
    else
        content->state.outdated = attr->location.generation != ++content->state.location.generation;
    if (changes == content->state.changes) {
        content->state.size = update->size;
        content->state.racy &= !certainly || content->state.dirty;
        content->state.dirty = content->state.truncated = false;
    }
}

/* Returns false if the file is no longer private, or the journal is out of room. */
static bool commit_staged(Content *content, Atlas__Op *op)
{
    Client *client = content->client;
    WRITE_LOCK_BACKING(content);
    uint64_t changes = 0;
    if (!prepare_update(content, false, op, &changes))
        return true;
    g_autoptr(GBytes) body = g_bytes_new(content->backing.memory->data, content->backing.memory->len);
    *op->update->placed = location_to_placed(&(Location){.object = session_new_id(client->session, NULL)});
    op->update->replaces = &(Atlas__Extent)ATLAS__EXTENT__INIT;
    op->update->fresh = content->open.fresh;
    Attr attr;
    bool done = op->update->placed->object && delegate(client->session, op, body, &attr);
    op->update->replaces = NULL;
    if (done) {
        content->open.fresh = false;
        byte_cache_put(client->byte_cache, &attr.location, body);
        content->backing.changed_from = content->backing.changed_to = 0;
        note_committed(content, op->update, &attr, changes, false);
    }
    return done;
}

/* Has the catalog take the file's size and blocks from `actual`. */
static bool report(Content *content, Atlas__Op *op, const Atlas__ObjectState *actual, uint64_t changes,
                   bool certainly, GError **error)
{
    Attr attr;
    op->update->size = actual->size;
    op->update->blocks = actual->blocks;
    if (!delegate_or_call(content->client->session, op, content->state.at_home, &attr, error))
        return false;
    note_committed(content, op->update, &attr, changes, certainly);
    return true;
}

/* Writes may go on meanwhile, so the size is noted before they are waited for, or taken from the site: the
 * catalog never claims bytes that are not there. */
static bool commit_replica(Content *content, bool certainly, Atlas__Op *op, GError **error)
{
    g_mutex_lock(&content->state.lock);
    content_observe(content);
    g_mutex_unlock(&content->state.lock);
    for (g_autoptr(GError) cause = NULL;;) {
        uint64_t changes = 0;
        if (!prepare_update(content, certainly, op, &changes))
            return true;
        Atlas__ObjectState actual = {.size = op->update->size, .blocks = op->update->blocks};
        if (extents_flush(content->backing.extents, &actual, &cause))
            return report(content, op, &actual, changes, certainly, error);
        if (content_overflow(content, content->backing.serial, CONTENT_NO_OFFSET, &cause, error))
            continue;
        /* The site has a correct prefix. If it cannot say how long, the manager asks it after the last close.
         */
        if (extents_have_lost(content->backing.extents) &&
            extents_measure(content->backing.extents, &actual.size, NULL) &&
            prepare_update(content, certainly, op, &changes)) {
            actual.blocks = MIN(actual.blocks, blocks_for(actual.size));
            report(content, op, &actual, STILL_DIRTY, certainly, NULL);
        }
        return false;
    }
}

bool content_commit(Content *content, bool certainly, GError **error)
{
    assert_locked(&content->open.lock);
    Atlas__Placed placed = ATLAS__PLACED__INIT;
    Atlas__Update update = MESSAGE(update, .placed = &placed);
    Atlas__Op op = OP(UPDATE, update, &update);
    if (!content->state.write_hold || (content->backing.staged && commit_staged(content, &op)))
        return true;
    return content_unstage(content, error) &&
           (!content->backing.extents || commit_replica(content, certainly, &op, error));
}

bool content_call(Content *content, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    assert_locked(&content->open.lock);
    bool allocates = call.action == ATLAS__OBJECT_CALL__ACTION__ALLOCATE;
    for (g_autoptr(GError) cause = NULL; !extents_call(content->backing.extents, call, state, &cause);)
        if (!content_overflow(content, content->backing.serial, allocates ? call.offset : CONTENT_NO_OFFSET,
                              &cause, error))
            return false;
    return true;
}

/* What no one site has room for is allocated a piece at a time. */
static bool allocate(Content *content, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    g_autoptr(GError) cause = NULL;
    if (extents_call(content->backing.extents, call, state, &cause) || !write_is_refused(cause))
        return !cause || error_move(error, &cause);
    uint64_t piece = MAX(MIB, call.length / ALLOCATION_PIECES);
    for (uint64_t end = call.offset + call.length; call.offset < end; call.offset += call.length) {
        call.length =
            MIN(piece, MIN(end, extents_end_at(content->backing.extents, call.offset)) - call.offset);
        if (!content_call(content, call, state, error))
            return false;
    }
    return true;
}

bool content_alter(Content *content, Atlas__ObjectCall call, GError **error)
{
    assert_locked(&content->open.lock);
    Atlas__ObjectState actual = ATLAS__OBJECT_STATE__INIT;
    bool allocates = call.action == ATLAS__OBJECT_CALL__ACTION__ALLOCATE;
    bool may_grow = !allocates || !(call.mode & FALLOC_FL_PUNCH_HOLE);
    if ((may_grow && !content_allow(content, call.offset + call.length, error)) ||
        !content_unstage(content, error))
        return false;
    if (!(allocates ? allocate : content_call)(content, call, &actual, error)) {
        /* It may have got part of the way. */
        LOCK_STATE(content);
        content->state.unsure |= allocates;
        if (allocates)
            mark_dirty(content, clock_wall_ns());
        return false;
    }
    g_mutex_lock(&content->state.lock);
    content_observe(content);
    content->state.size = actual.size;
    content->state.blocks = actual.blocks;
    content->state.truncated |= call.action == ATLAS__OBJECT_CALL__ACTION__TRUNCATE;
    mark_dirty(content, clock_wall_ns());
    g_mutex_unlock(&content->state.lock);
    return content_commit(content, false, error);
}

static bool truncate_staged(Content *content, uint64_t size)
{
    WRITE_LOCK_BACKING(content);
    if (!content->backing.staged || (size && !may_stage(content, size, size, false)))
        return false;
    content->backing.appended = false;
    resize_staged(content, size, MIN(size, content->backing.memory->len), size);
    LOCK_STATE(content);
    content->state.truncated = true;
    return true;
}

bool content_truncate(Content *content, uint64_t size, GError **error)
{
    assert_locked(&content->open.lock);
    return truncate_staged(content, size)
               ? content_commit(content, false, error)
               : content_alter(content, OBJECT_CALL(TRUNCATE, .offset = size), error);
}
