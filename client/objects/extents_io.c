#include "client/objects/extents_parts.h"

#include "base/error.h"
#include "base/io.h"

#include <fcntl.h>

#define COPY_BYTES MIB

ssize_t extents_read(Extents *extents, void *buffer, size_t size, uint64_t offset, uint64_t file_size,
                     GError **error)
{
    Part *part = part_holding(extents, offset);
    if (part->start && part->start >= file_size)
        return 0;
    Replica *replica = part_replica(extents, part, error);
    return replica ? replica_read(replica, buffer, MIN(size, part->end - offset),
                                  extents->pack_start + offset - part->start,
                                  extents->pack_start + part_share(part, file_size), error)
                   : -1;
}

uint64_t extents_end_at(const Extents *extents, uint64_t offset)
{
    return part_holding(extents, offset)->end;
}

bool part_resize(Extents *extents, Part *part, uint64_t length, GError **error)
{
    Replica *replica = part_replica(extents, part, error);
    return replica &&
           replica_call(replica, OBJECT_CALL(TRUNCATE, .offset = length), &(Atlas__ObjectState){0}, error);
}

static uint64_t known_size(Extents *extents)
{
    LOCK(extents);
    return extents->size;
}

static void grow_to(Extents *extents, uint64_t size)
{
    LOCK(extents);
    extents->size = MAX(extents->size, size);
}

static bool fill_before(Extents *extents, const Part *last, GError **error)
{
    for (Part *part = part_holding(extents, 0); part < last; part++) {
        if (known_size(extents) < part->end && !part_resize(extents, part, part->end - part->start, error))
            return false;
        grow_to(extents, part->end);
    }
    return true;
}

static bool check_lost(const Extents *extents, GError **error)
{
    return !extents->lost || fail(error, error_code(extents->lost), "%s", extents->lost->message);
}

bool extents_write(Extents *extents, const void *data, size_t size, uint64_t offset, GError **error)
{
    for (size_t done = 0, count = 0; done < size; done += count) {
        Part *part = part_holding(extents, offset + done);
        count = MIN(size - done, part->end - offset - done);
        Replica *replica = check_lost(extents, error) && fill_before(extents, part, error)
                               ? part_replica(extents, part, error)
                               : NULL;
        if (!replica ||
            !replica_write(replica, (const char *)data + done, count, offset + done - part->start, error))
            return false;
        if (extents->irregular)
            grow_to(extents, offset + done + count);
    }
    return true;
}

static Replica *if_open(Extents *extents, const Part *part)
{
    LOCK(extents);
    return part->replica;
}

static bool stat_part(Extents *extents, Part *part, uint64_t *end, GError **error)
{
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    Replica *replica = part_replica(extents, part, error);
    if (!replica || !replica_call(replica, OBJECT_CALL(STAT), &state, error))
        return false;
    *end = MIN(part->start + state.size, part->end);
    return true;
}

bool extents_measure(Extents *extents, uint64_t *size, GError **error)
{
    Part *part = part_holding(extents, UINT64_MAX);
    for (;; part--) {
        if (!stat_part(extents, part, size, error))
            return false;
        if (*size > part->start || !part->start)
            break;
    }
    LOCK(extents);
    extents->size = *size;
    extents->ends_in_last = part->end == UINT64_MAX;
    return true;
}

static void forget_end(Extents *extents)
{
    LOCK(extents);
    extents->ends_in_last = false;
}

/* The part that holds the file's end, which is at `*end` as far as is known. */
static Part *find_end(Extents *extents, uint64_t *end, GError **error)
{
    g_mutex_lock(&extents->lock);
    bool known = extents->parts->len == 1 || extents->ends_in_last;
    extents->appended = true;
    g_mutex_unlock(&extents->lock);
    if (known)
        return part_holding(extents, UINT64_MAX);
    return extents_measure(extents, end, error) ? part_holding(extents, *end) : NULL;
}

/* The site checks that the file still ends in that part, since another client may have cut it short. */
ssize_t extents_append(Extents *extents, const void *data, size_t size, uint64_t *offset, GError **error)
{
    Part *part = check_lost(extents, error) ? find_end(extents, offset, error) : NULL;
    Replica *replica = part ? part_replica(extents, part, error) : NULL;
    if (!replica)
        return -1;
    uint64_t within = MAX(*offset, part->start) - part->start;
    Atlas__ObjectCall call = OBJECT_CALL(APPEND, .data = {MIN(size, part->end - *offset), (uint8_t *)data});
    call.offset = call.data.len < size ? within : part->start && within;
    call.length = part->end == UINT64_MAX ? 0 : part->end - part->start;
    if (!replica_append(replica, &call, &within, error))
        return -1;
    *offset = part->start + within;
    grow_to(extents, *offset + call.data.len);
    return (ssize_t)call.data.len;
}

static bool has_appended(Extents *extents)
{
    LOCK(extents);
    return extents->appended;
}

/* A part that has not been opened counts as having no holes. */
bool extents_flush(Extents *extents, Atlas__ObjectState *state, GError **error)
{
    Replica *whole = extents_whole(extents);
    if (!check_lost(extents, error))
        return false;
    if (whole)
        return replica_flush(whole, state, error);
    state->blocks = 0;
    FOR_EACH_PART (extents) {
        Replica *replica = if_open(extents, part);
        Atlas__ObjectState own = {.blocks = (part_share(part, known_size(extents)) + BLOCK_BYTES - 1) /
                                            BLOCK_BYTES};
        if (replica && !replica_flush(replica, &own, error))
            return false;
        state->blocks += own.blocks;
    }
    return !has_appended(extents) || extents_measure(extents, &state->size, error);
}

bool extents_have_lost(Extents *extents)
{
    FOR_EACH_PART (extents) {
        Replica *replica = if_open(extents, part);
        if (replica && replica_has_lost(replica))
            return true;
    }
    return extents->lost;
}

/* From the end, so that a crash leaves a file that is merely longer than was asked. */
static bool truncate_parts(Extents *extents, uint64_t size, GError **error)
{
    uint64_t old_size = has_appended(extents) ? UINT64_MAX : known_size(extents);
    Part *last = part_holding(extents, size ? size - 1 : 0);
    for (Part *part = part_holding(extents, UINT64_MAX - 1); part > last; part--)
        if (part->start < old_size && !part_resize(extents, part, 0, error))
            return false;
    if (!fill_before(extents, last, error) || !part_resize(extents, last, size - last->start, error))
        return false;
    LOCK(extents);
    extents->size = size;
    extents->ends_in_last = false;
    return true;
}

static bool allocate_parts(Extents *extents, Atlas__ObjectCall call, GError **error)
{
    bool grows = !(call.mode & FALLOC_FL_KEEP_SIZE);
    for (uint64_t offset = call.offset, end = offset + call.length; offset < end; offset += call.length) {
        Part *part = part_holding(extents, offset);
        call.offset = offset - part->start;
        call.length = MIN(end, part->end) - offset;
        Replica *replica =
            !grows || fill_before(extents, part, error) ? part_replica(extents, part, error) : NULL;
        if (!replica || !replica_call(replica, call, &(Atlas__ObjectState){0}, error))
            return false;
        if (grows)
            grow_to(extents, offset + call.length);
    }
    return true;
}

static bool seek_parts(Extents *extents, Atlas__ObjectCall call, uint64_t *found, GError **error)
{
    uint64_t size = known_size(extents);
    uint64_t from = call.offset;
    for (*found = from; *found < size;) {
        Part *part = part_holding(extents, *found);
        Replica *replica = part_replica(extents, part, error);
        Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
        g_autoptr(GError) cause = NULL;
        call.offset = *found - part->start;
        if (!replica || (!replica_call(replica, call, &state, &cause) && !error_is(cause, ENXIO)))
            return replica && error_move(error, &cause);
        *found = MIN(cause ? UINT64_MAX : part->start + state.offset, MIN(part->end, size));
        if (*found < MIN(part->end, size))
            return true;
    }
    return (from < size && call.action == ATLAS__OBJECT_CALL__ACTION__SEEK_TO_HOLE) ||
           fail_code(error, ENXIO);
}

bool extents_sync_range(Extents *extents, uint64_t start, uint64_t end, GError **error)
{
    FOR_EACH_PART (extents) {
        if (part->end <= start || part->start >= end ||
            (!part_share(part, known_size(extents)) && !if_open(extents, part)))
            continue;
        Replica *replica = part_replica(extents, part, error);
        if (!replica || !replica_call(replica, OBJECT_CALL(SYNC), &(Atlas__ObjectState){0}, error))
            return false;
    }
    return check_lost(extents, error);
}

bool extents_call(Extents *extents, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error)
{
    Replica *whole = extents_whole(extents);
    if (!check_lost(extents, error))
        return false;
    if (whole)
        return replica_call(whole, call, state, error);
    bool changed = false;
    switch (call.action) {
    case ATLAS__OBJECT_CALL__ACTION__SYNC:
        return extents_sync_range(extents, 0, UINT64_MAX, error);
    case ATLAS__OBJECT_CALL__ACTION__TRUNCATE:
        changed = truncate_parts(extents, call.offset, error);
        break;
    case ATLAS__OBJECT_CALL__ACTION__ALLOCATE:
        changed = allocate_parts(extents, call, error);
        break;
    default:
        return seek_parts(extents, call, &state->offset, error);
    }
    state->size = known_size(extents);
    return changed && extents_flush(extents, state, error);
}

void extents_take_refused(Extents *extents, GQueue *refused)
{
    forget_end(extents);
    FOR_EACH_PART (extents) {
        GQueue own = G_QUEUE_INIT;
        if (part->replica)
            replica_take_refused(part->replica, &own);
        for (Refused *write = NULL; (write = g_queue_pop_tail(&own));) {
            write->offset += part->start;
            g_queue_push_head(refused, write);
        }
    }
}

void extents_give_up(Extents *extents, const GError *cause)
{
    if (!extents->lost)
        extents->lost = g_error_copy(cause);
}

bool extents_find_end(Extents *extents, uint64_t offset, uint64_t *end, GError **error)
{
    Part *part = part_holding(extents, offset);
    if (!stat_part(extents, part, end, error))
        return false;
    if (extents->parts->len == 1)
        extents->size = *end;
    else if (*end > part->start)
        extents->size = MAX(extents->size, *end);
    return true;
}

static bool next_run(Extents *extents, uint64_t *start, uint64_t *end, GError **error)
{
    Atlas__ObjectState data = ATLAS__OBJECT_STATE__INIT;
    Atlas__ObjectState hole = ATLAS__OBJECT_STATE__INIT;
    g_autoptr(GError) cause = NULL;
    if (!extents_call(extents, OBJECT_CALL(SEEK_TO_DATA, .offset = *start), &data, &cause) ||
        !extents_call(extents, OBJECT_CALL(SEEK_TO_HOLE, .offset = data.offset), &hole, &cause))
        data.offset = hole.offset = UINT64_MAX;
    *start = data.offset;
    *end = hole.offset;
    return !cause || error_is(cause, ENXIO) || error_move(error, &cause);
}

bool extents_copy(Extents *extents, uint64_t start, uint64_t end, Replica *to, GError **error)
{
    g_autofree char *buffer = g_malloc(COPY_BYTES);
    for (uint64_t offset = start, run_end = start; offset < end;) {
        if (offset == run_end && !next_run(extents, &offset, &run_end, error))
            return false;
        if (offset >= end)
            break;
        size_t size = MIN(COPY_BYTES, MIN(run_end, end) - offset);
        ssize_t count = extents_read(extents, buffer, size, offset, end, error);
        if (count < 0 || ((size_t)count < size && !fail(error, EIO, "its object ends early")) ||
            !replica_write(to, buffer, size, offset - start, error))
            return false;
        offset += size;
    }
    Atlas__ObjectState ignored;
    return replica_call(to, OBJECT_CALL(TRUNCATE, .offset = end > start ? end - start : 0), &ignored,
                        error) &&
           replica_call(to, OBJECT_CALL(SYNC), &ignored, error);
}
