/* Overflow continues a file on another site, when its own site is full or when the writer has planned a
 * cut. This file also keeps a growing file within its quota.
 *
 * The extent is cut where the write failed, in three steps:
 *
 *   1. The bytes past the cut are copied to a new object, which is synced. A file that only grows has few.
 *   2. The manager records the cut durably. It refuses if another client has written since the copy began.
 *   3. The old object is shortened.
 *
 * A crash between the steps leaves an unused object or one that is too long, and never a gap in the file. */
#include "client/file/content.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "base/paths.h"
#include "client/session/batcher.h"

/* The kernel reports a close after close(2) has returned. */
#define OTHER_WRITER_US SECOND_US
#define OTHER_WRITER_POLL_US (20 * MILLISECOND_US)

enum {
    /* If no site can take all that lies past the write, the last half is tried, and so on. */
    MAX_HALVINGS = 8,
    MAX_SPLIT_ATTEMPTS = 4
};

static const Atlas__Result *ask(Content *content, Atlas__Split *split, Arena *arena, GError **error)
{
    split->ino = content->ino;
    split->handle = content->state.handle;
    for (int64_t deadline_us = clock_now_us() + OTHER_WRITER_US;; g_usleep(OTHER_WRITER_POLL_US)) {
        g_autoptr(GError) cause = NULL;
        const Atlas__Result *result =
            batcher_call(content->client->session->batcher, &OP(SPLIT, split, split), false, arena, &cause);
        if (result)
            return result;
        if (!error_is(cause, EBUSY) || clock_now_us() > deadline_us) {
            error_set(error, error_is(cause, EBUSY) ? ENOSPC : error_code(cause), "%s", cause->message);
            return NULL;
        }
        session_call(content->client->session, "Reclaim", MESSAGE_NEW(arena, empty), arena, NULL);
    }
}

/* Returns a new object that has the bytes from `start` to `end`, on the first site that takes them. */
static Replica *copy_tail(Content *content, uint64_t start, uint64_t end, Location *location, GError **error)
{
    Client *client = content->client;
    g_autoptr(Arena) arena = arena_new();
    Atlas__Split split = ATLAS__SPLIT__INIT;
    for (unsigned i = 0; i < content->open.full_sites->len; i++)
        MESSAGE_APPEND(arena, &split, avoid, g_array_index(content->open.full_sites, uint32_t, i));
    for (;;) {
        const Atlas__Result *result = ask(content, &split, arena, error);
        *location = (Location){.object = result ? session_new_id(client->session, error) : 0,
                               .site = result ? result->site : 0,
                               .tag = replica_new_tag()};
        if (!location->object)
            return NULL;
        Replica *replica = replica_open(client->session->site_table, location, NULL, REPLICA_CREATE, NULL);
        if (replica && extents_copy(content->backing.extents, start, end, replica, NULL))
            return replica;
        g_clear_pointer(&replica, replica_discard);
        MESSAGE_APPEND(arena, &split, avoid, location->site);
    }
}

/* Takes over the replica. */
static bool record_cut(Content *content, uint64_t start, uint64_t generation, Location location,
                       Replica *replica, GError **error)
{
    assert_write_locked(&content->backing.lock);
    g_autoptr(Arena) arena = arena_new();
    g_autoptr(GError) cause = NULL;
    Atlas__Placed placed = location_to_placed(&location);
    Atlas__Split split = MESSAGE(split, .placed = &placed, .start = start, .generation = generation);
    if (!fault_pass("split.copied", &cause) || !ask(content, &split, arena, &cause) ||
        !fault_pass("split.recorded", &cause)) {
        /* Unless it was plainly refused, the manager may have made the cut, and writing past it would be
         * lost. */
        bool refused = error_is(cause, ENOSPC) || error_is(cause, EAGAIN);
        if (!refused)
            extents_give_up(content->backing.extents, cause);
        (refused ? replica_discard : replica_free)(replica);
        return error_move(error, &cause);
    }
    g_mutex_lock(&content->state.lock);
    content->state.location.generation++;
    content->state.direct_fd = -1;
    g_mutex_unlock(&content->state.lock);
    extents_split(content->backing.extents, start, &location, replica);
    LOCK_STATE(content);
    content_follow_extents(content);
    return true;
}

bool content_cut(Content *content, uint64_t start, uint32_t site, GError **error)
{
    assert_locked(&content->open.lock);
    WRITE_LOCK_BACKING(content);
    Location location = {
        .object = session_new_id(content->client->session, error), .site = site, .tag = replica_new_tag()};
    Replica *replica = location.object ? replica_open(content->client->session->site_table, &location, NULL,
                                                      REPLICA_CREATE, error)
                                       : NULL;
    return replica && record_cut(content, start, 0, location, replica, error);
}

static bool cut_near(Content *content, uint64_t offset, uint64_t end, uint64_t generation, GError **error)
{
    for (int halvings = 0;; offset += (end - offset) / 2) {
        g_autoptr(GError) cause = NULL;
        Location location = {0};
        Replica *replica = copy_tail(content, offset, end, &location, &cause);
        if (replica && record_cut(content, offset, generation, location, replica, &cause))
            return true;
        if (!error_is(cause, ENOSPC) || end < offset + 2 * MIB || halvings++ == MAX_HALVINGS)
            return error_move(error, &cause);
    }
}

/* As much of a write as the site took stays there. */
static uint64_t first_unwritten(Content *content, uint64_t offset)
{
    Atlas__ObjectState hole = ATLAS__OBJECT_STATE__INIT;
    bool found =
        extents_call(content->backing.extents, OBJECT_CALL(SEEK_TO_HOLE, .offset = offset), &hole, NULL);
    return found && hole.offset <
                        MIN(offset + TRANSFER_BLOCK_BYTES, extents_end_at(content->backing.extents, offset))
               ? hole.offset
               : offset;
}

/* Finds where to cut for a write at `*offset`, and what lies past that. */
static bool find_cut(Content *content, uint64_t *offset, uint64_t *end, uint64_t *generation, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Opened opened;
    bool appends = *offset == CONTENT_END;
    if (!content_ask(content, NULL, &opened, arena, error) ||
        (appends && !extents_measure(content->backing.extents, offset, error)) ||
        !extents_find_end(content->backing.extents, *offset, end, error))
        return false;
    *generation = opened.attr.location.generation;
    *offset = appends ? *offset : first_unwritten(content, *offset);
    return true;
}

static void note_full_site(Content *content, uint64_t offset)
{
    if (!content->open.full_sites || content->open.cut_offset != offset) {
        g_clear_pointer(&content->open.full_sites, g_array_unref);
        content->open.full_sites = g_array_new(FALSE, FALSE, sizeof(uint32_t));
        content->open.cut_offset = offset;
        content->open.reclaimed = false;
    }
    g_array_append_vals(content->open.full_sites,
                        &(uint32_t){extents_site_at(content->backing.extents, offset)}, 1);
}

/* A site can show free space and still refuse, so each is tried once, and once more after reclaiming. */
static bool split_once(Content *content, uint64_t offset, GError **error)
{
    uint64_t end = 0;
    uint64_t generation = 0;
    if (!find_cut(content, &offset, &end, &generation, error))
        return false;
    note_full_site(content, offset);
    g_autoptr(GError) cause = NULL;
    while (!cut_near(content, offset, end, generation, &cause)) {
        if (content->open.reclaimed || !session_reclaim(content->client->session, false, &cause)) {
            g_clear_pointer(&content->open.full_sites, g_array_unref);
            return error_move(error, &cause);
        }
        content->open.reclaimed = true;
        g_array_set_size(content->open.full_sites, 0);
    }
    return true;
}

static bool split_at(Content *content, uint64_t offset, GError **error)
{
    for (int attempt = 0; attempt < MAX_SPLIT_ATTEMPTS; attempt++) {
        g_autoptr(GError) cause = NULL;
        if (split_once(content, offset, &cause))
            return true;
        if (!error_is(cause, EAGAIN))
            return error_move(error, &cause);
    }
    return fail(error, ENOSPC, "its site is full, and other clients keep writing to it");
}

/* Writes again what was refused, as far as there is room. */
static bool write_again(Content *content, GQueue *refused, GError **error)
{
    for (Refused *write = NULL; (write = g_queue_peek_head(refused));) {
        uint64_t end = 0;
        ssize_t count = -1;
        if (!write->append)
            count = extents_write(content->backing.extents, write->data, write->size, write->offset, error)
                        ? (ssize_t)write->size
                        : -1;
        else if (extents_measure(content->backing.extents, &end, error))
            count = extents_append(content->backing.extents, write->data, write->size, &end, error);
        if (count < 0)
            return false;
        write->size -= (size_t)count;
        memmove(write->data, write->data + count, write->size);
        if (!write->size)
            refused_free(g_queue_pop_head(refused));
    }
    return true;
}

static uint64_t offset_of(const Refused *write)
{
    return write->append ? CONTENT_END : write->offset;
}

/* `*cause` is why a write at `offset`, or an earlier one, was refused. */
static bool make_room(Content *content, uint64_t offset, GQueue *refused, GError **cause)
{
    assert_write_locked(&content->backing.lock);
    for (;;) {
        bool full = error_is(*cause, ENOSPC);
        unsigned before = refused->length;
        extents_take_refused(content->backing.extents, refused);
        if (refused->length)
            offset = offset_of(refused->head->data);
        const GList *item = refused->head;
        for (unsigned i = 0; i < refused->length - before; i++, item = item->next)
            offset = MIN(offset, offset_of(item->data));
        if (offset == CONTENT_NO_OFFSET)
            return false;
        g_clear_error(cause);
        if (full && !split_at(content, offset, cause))
            return false;
        if (write_again(content, refused, cause) || !write_is_refused(*cause))
            return !*cause;
    }
}

bool content_overflow(Content *content, uint64_t serial, uint64_t offset, GError **cause, GError **error)
{
    assert_locked(&content->open.lock);
    /* A file in a home stays on its site. */
    if (content->state.at_home && error_is(*cause, ENOSPC))
        return session_reclaim(content->client->session, true, cause) || error_move(error, cause);
    if (!write_is_refused(*cause) || !content->state.write_hold || !content->backing.extents ||
        content->state.pinned || extents_have_lost(content->backing.extents))
        return error_move(error, cause);
    WRITE_LOCK_BACKING(content);
    GQueue refused = G_QUEUE_INIT;
    if (serial != content->backing.serial || make_room(content, offset, &refused, cause)) {
        content->backing.serial++;
        g_clear_error(cause);
        return true;
    }
    if (refused.length)
        extents_give_up(content->backing.extents, *cause);
    g_queue_clear_full(&refused, (GDestroyNotify)refused_free);
    return error_move(error, cause);
}

bool content_fits(Content *content, uint64_t size)
{
    LOCK_STATE(content);
    return !content->state.limited || size <= content->state.allowance || size <= content->state.size;
}

void content_note_allowance(Content *content, const Atlas__Result *result)
{
    LOCK_STATE(content);
    content->state.allowance = MAX(content->state.limited ? content->state.allowance : 0, result->allowance);
    content->state.limited = result->limited;
}

bool content_allow(Content *content, uint64_t size, GError **error)
{
    assert_locked(&content->open.lock);
    if (content_fits(content, size))
        return true;
    g_autoptr(Arena) arena = arena_new();
    Atlas__Grow grow = MESSAGE(grow, .ino = content->ino, .handle = content->state.handle, .size = size);
    const Atlas__Result *result = home_or_call(content->client->session, &OP(GROW, grow, &grow),
                                               &(bool){content->state.at_home}, arena, error);
    if (result)
        content_note_allowance(content, result);
    return result;
}
