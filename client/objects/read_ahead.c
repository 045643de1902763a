#include "client/objects/read_ahead.h"

#include "base/budget.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"

/* The kernel sends neighbouring reads at once, so they come a little out of order. */
#define SEQUENTIAL_SLACK MIB
#define SEQUENTIAL_AFTER (128 * KIB)
#define MAX_AHEAD (32 * MIB)
/* For all files together. Past it, nothing is read ahead. */
#define MAX_BUFFERED (128 * MIB)

enum {
    AHEAD_PER_BYTE_READ = 32,
    /* More would share the link without filling it better, and finish out of order. */
    MAX_FETCHES_UNDER_WAY = 5
};

/* A range of the object that is being fetched. It is counted, as its request may outlive its use. */
typedef struct {
    ReadAhead *reader;
    uint64_t offset;
    size_t size, capacity;
    uint8_t *data;
    bool started, done;
    GError *error;
} Block;

struct ReadAhead {
    WriteBehind *writer;
    GMutex lock;
    GCond changed;
    GPtrArray *fetched; /* of Block */
    uint64_t stored;    /* each of them was asked for after the site had carried out this many changes */
    unsigned fetching;
    uint64_t read_end, run;
};

static Account buffered = {.limit = MAX_BUFFERED};

static Block *new_block(ReadAhead *reader, uint64_t offset, size_t capacity)
{
    Block *block = g_atomic_rc_box_new(Block);
    *block = (Block){.reader = reader, .offset = offset, .capacity = capacity, .data = g_malloc(capacity)};
    budget_charge(&buffered, capacity);
    return block;
}

static void clear_block(void *data)
{
    Block *block = data;
    budget_release(&buffered, block->capacity);
    g_free(block->data);
    g_clear_error(&block->error);
}

static void unref_block(void *block)
{
    g_atomic_rc_box_release_full(block, clear_block);
}

ReadAhead *read_ahead_new(WriteBehind *writer)
{
    ReadAhead *reader = g_atomic_rc_box_new(ReadAhead);
    *reader = (ReadAhead){.writer = writer, .fetched = g_ptr_array_new_with_free_func(unref_block)};
    return reader;
}

static void clear_reader(void *data)
{
    ReadAhead *reader = data;
    g_ptr_array_unref(reader->fetched);
    write_behind_close(reader->writer);
}

void read_ahead_drop(ReadAhead *reader)
{
    LOCK(reader);
    g_ptr_array_set_size(reader->fetched, 0);
}

void read_ahead_close(ReadAhead *reader)
{
    read_ahead_drop(reader);
    g_atomic_rc_box_release_full(reader, clear_reader);
}

static void fetch_block(void *item);

static void start_fetch(Block *block)
{
    g_assert(!block->started);
    block->started = true;
    block->reader->fetching++;
    g_atomic_rc_box_acquire(block->reader);
    parallel_start(fetch_block, g_atomic_rc_box_acquire(block));
}

static void start_fetches(ReadAhead *reader)
{
    assert_locked(&reader->lock);
    for (unsigned i = 0; i < reader->fetched->len && reader->fetching < MAX_FETCHES_UNDER_WAY; i++)
        if (!((Block *)reader->fetched->pdata[i])->started)
            start_fetch(reader->fetched->pdata[i]);
}

static void fetch_block(void *item)
{
    Block *block = item;
    ReadAhead *reader = block->reader;
    ssize_t count =
        write_behind_read(reader->writer, block->data, block->capacity, block->offset, &block->error);
    g_mutex_lock(&reader->lock);
    block->size = (size_t)MAX(count, 0);
    block->done = true;
    reader->fetching--;
    if (count >= 0)
        start_fetches(reader);
    g_cond_broadcast(&reader->changed);
    g_mutex_unlock(&reader->lock);
    unref_block(block);
    g_atomic_rc_box_release_full(reader, clear_reader);
}

static Block *find_block(const ReadAhead *reader, uint64_t offset)
{
    for (unsigned i = 0; i < reader->fetched->len; i++) {
        Block *block = reader->fetched->pdata[i];
        if (block->offset <= offset && offset - block->offset < block->capacity)
            return block;
    }
    return NULL;
}

static void plan_fetches(ReadAhead *reader, uint64_t offset, size_t size, uint64_t object_size)
{
    assert_locked(&reader->lock);
    bool sequential =
        offset + SEQUENTIAL_SLACK >= reader->read_end && offset <= reader->read_end + SEQUENTIAL_SLACK;
    reader->run = (sequential ? reader->run : 0) + size;
    reader->read_end = offset + size;
    for (unsigned i = reader->fetched->len; i > 0; i--) {
        const Block *block = reader->fetched->pdata[i - 1];
        if (block->offset + block->capacity + SEQUENTIAL_SLACK <= offset ||
            block->offset > offset + 2 * MAX_AHEAD)
            g_ptr_array_remove_index(reader->fetched, i - 1);
    }
    if (!sequential || reader->run < SEQUENTIAL_AFTER)
        return;
    uint64_t end = MIN(object_size, offset + MIN(reader->run * AHEAD_PER_BYTE_READ, MAX_AHEAD));
    for (uint64_t next = offset - offset % TRANSFER_BLOCK_BYTES; next < end && budget_has_room(&buffered, 0);
         next += TRANSFER_BLOCK_BYTES) {
        if (find_block(reader, next))
            continue;
        Block *block = new_block(reader, next, MIN(TRANSFER_BLOCK_BYTES, object_size - next));
        g_ptr_array_add(reader->fetched, block);
    }
    start_fetches(reader);
}

/* Copies what has been fetched ahead, as far as it goes without a gap. */
static ssize_t take_fetched(ReadAhead *reader, uint8_t *buffer, size_t size, uint64_t offset, GError **error)
{
    assert_locked(&reader->lock);
    size_t copied = 0;
    for (Block *block = NULL; copied < size && (block = find_block(reader, offset + copied));) {
        if (!block->started)
            start_fetch(block);
        if (!block->done) {
            g_cond_wait(&reader->changed, &reader->lock);
            continue;
        }
        if (block->error) {
            error_move(error, &block->error);
            g_ptr_array_set_size(reader->fetched, 0);
            return -1;
        }
        size_t within = offset + copied - block->offset;
        if (within >= block->size)
            break;
        size_t count = MIN(size - copied, block->size - within);
        memcpy(buffer + copied, block->data + within, count);
        copied += count;
    }
    return (ssize_t)copied;
}

ssize_t read_ahead_read(ReadAhead *reader, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                        GError **error)
{
    uint64_t stored = 0;
    if (!write_behind_wait(reader->writer, &stored, error))
        return -1;
    g_mutex_lock(&reader->lock);
    if (stored > reader->stored) {
        g_ptr_array_set_size(reader->fetched, 0);
        reader->stored = stored;
    }
    plan_fetches(reader, offset, size, object_size);
    ssize_t copied = take_fetched(reader, buffer, size, offset, error);
    g_mutex_unlock(&reader->lock);
    if (copied < 0 || (size_t)copied == size)
        return copied;
    ssize_t rest = write_behind_read(reader->writer, (uint8_t *)buffer + copied, size - (size_t)copied,
                                     offset + (size_t)copied, error);
    return rest < 0 ? -1 : copied + rest;
}
