#include "client/stream.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "client/roster.h"
#include "dcm/routes.h"

/* The kernel sends neighbouring reads at once, so they come a little out of order. */
#define SEQUENTIAL_SLACK MIB
#define SEQUENTIAL_AFTER (128 * KIB)
#define MAX_AHEAD (32 * MIB)
/* For all files together. Past it, nothing is read ahead and each file has one write under way. */
#define MAX_BUFFERED (128 * MIB)

enum {
    AHEAD_PER_BYTE_READ = 32,
    /* More would share the link without filling it better, and finish out of order. */
    MAX_FETCHES_UNDER_WAY = 5,
    MAX_WRITES_UNDER_WAY = 8
};

/* A range of the object that is being fetched or stored. It is counted, as its request may outlive its use.
 */
typedef struct {
    Stream *stream;
    uint64_t offset;
    size_t size, capacity;
    uint8_t *data;
    bool started, done;
    GError *error;
} Block;

struct Stream {
    Roster *roster;
    uint32_t site;
    char *path;
    GMutex lock;
    GCond changed;
    GPtrArray *fetched, *storing, *refused; /* of Block */
    unsigned fetching;
    Block *gathering;
    uint64_t read_end, run;
    uint64_t blocks;
    GError *write_error;
};

static gssize buffered_bytes; /* atomic */

#define LOCK(stream) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(stream)->lock)

static bool is_over_budget(void)
{
    return (uint64_t)g_atomic_pointer_add(&buffered_bytes, 0) > MAX_BUFFERED;
}

static void reserve(Block *block, size_t capacity)
{
    g_atomic_pointer_add(&buffered_bytes, (gssize)capacity - (gssize)block->capacity);
    block->data = g_realloc(block->data, capacity);
    block->capacity = capacity;
}

static Block *new_block(Stream *stream, uint64_t offset, size_t capacity)
{
    Block *block = g_atomic_rc_box_new0(Block);
    block->stream = stream;
    block->offset = offset;
    reserve(block, capacity);
    return block;
}

static void clear_block(void *data)
{
    Block *block = data;
    reserve(block, 0);
    g_clear_error(&block->error);
}

static void unref_block(void *block)
{
    g_atomic_rc_box_release_full(block, clear_block);
}

Stream *stream_new(Roster *roster, uint32_t site, const char *path)
{
    Stream *stream = g_atomic_rc_box_new(Stream);
    *stream = (Stream){.roster = roster,
                       .site = site,
                       .path = g_strdup(path),
                       .fetched = g_ptr_array_new_with_free_func(unref_block),
                       .storing = g_ptr_array_new_with_free_func(unref_block),
                       .refused = g_ptr_array_new_with_free_func(unref_block)};
    return stream;
}

static void clear_stream(void *data)
{
    Stream *stream = data;
    g_free(stream->path);
    g_ptr_array_unref(stream->fetched);
    g_ptr_array_unref(stream->storing);
    g_ptr_array_unref(stream->refused);
    g_clear_pointer(&stream->gathering, unref_block);
    g_clear_error(&stream->write_error);
}

void stream_unref(Stream *stream)
{
    g_atomic_rc_box_release_full(stream, clear_stream);
}

static void start(Block *block, void (*run)(void *block))
{
    g_atomic_rc_box_acquire(block->stream);
    parallel_start(run, g_atomic_rc_box_acquire(block));
}

/* Ends what start() began. Call with the lock, which this releases. */
static void finish(Block *block)
{
    Stream *stream = block->stream;
    block->done = true;
    g_cond_broadcast(&stream->changed);
    g_mutex_unlock(&stream->lock);
    unref_block(block);
    stream_unref(stream);
}

static bool call_agent(Stream *stream, Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    call->path = bytes_of(stream->path);
    bool slow = call->action == ATLAS__OBJECT_CALL__ACTION__SYNC ||
                call->action == ATLAS__OBJECT_CALL__ACTION__ALLOCATE;
    const Atlas__ObjectState *reply =
        roster_post_message(stream->roster, stream->site, (HttpCall){.route = ROUTE_OBJECT, .request = call},
                            slow, &atlas__object_state__descriptor, arena, error);
    if (reply)
        *state = *reply;
    return reply;
}

static void store_block(void *item)
{
    Block *block = item;
    Stream *stream = block->stream;
    Atlas__ObjectCall call = ATLAS__OBJECT_CALL__INIT;
    call.action = ATLAS__OBJECT_CALL__ACTION__WRITE;
    call.offset = block->offset;
    call.data = (ProtobufCBinaryData){block->size, block->data};
    Atlas__ObjectState state = ATLAS__OBJECT_STATE__INIT;
    g_autoptr(GError) error = NULL;
    call_agent(stream, &call, &state, &error);
    g_mutex_lock(&stream->lock);
    if (error_is(error, ENOSPC))
        g_ptr_array_add(stream->refused, g_atomic_rc_box_acquire(block));
    if (error && (!stream->write_error || error_is(stream->write_error, ENOSPC))) {
        g_clear_error(&stream->write_error);
        stream->write_error = g_steal_pointer(&error);
    }
    stream->blocks = MAX(stream->blocks, state.blocks);
    g_ptr_array_remove_fast(stream->storing, block);
    finish(block);
}

/* Requests may overtake each other, so two that overlap are never under way together. */
static bool may_store(const Stream *stream, const Block *block)
{
    for (unsigned i = 0; i < stream->storing->len; i++) {
        const Block *other = stream->storing->pdata[i];
        if (other->offset < block->offset + block->size && block->offset < other->offset + other->size)
            return false;
    }
    /* Writes that share a site's last room leave pieces, which then have to be carried to another. */
    bool cramped =
        roster_free_bytes(stream->roster, stream->site) < MAX_WRITES_UNDER_WAY * STREAM_BLOCK_BYTES;
    return stream->storing->len < (cramped || is_over_budget() ? 1 : MAX_WRITES_UNDER_WAY);
}

/* Sends the gathered block, or waits a while for its turn. Either way the lock may have been released. */
static void push_gathered(Stream *stream)
{
    if (!may_store(stream, stream->gathering)) {
        g_cond_wait(&stream->changed, &stream->lock);
        return;
    }
    g_ptr_array_add(stream->storing, stream->gathering);
    start(g_steal_pointer(&stream->gathering), store_block);
}

static bool check_writes(const Stream *stream, GError **error)
{
    return !stream->write_error ||
           fail(error, error_code(stream->write_error), "%s", stream->write_error->message);
}

static bool flush(Stream *stream, GError **error)
{
    while (stream->gathering && !stream->write_error)
        push_gathered(stream);
    while (stream->storing->len)
        g_cond_wait(&stream->changed, &stream->lock);
    return check_writes(stream, error);
}

bool stream_flush(Stream *stream, GError **error)
{
    LOCK(stream);
    return flush(stream, error);
}

bool stream_write(Stream *stream, const void *data, size_t size, uint64_t offset, GError **error)
{
    LOCK(stream);
    while (!stream->write_error && stream->gathering &&
           (stream->gathering->offset + stream->gathering->size != offset ||
            stream->gathering->size + size > STREAM_BLOCK_BYTES))
        push_gathered(stream);
    if (!check_writes(stream, error))
        return false;
    g_ptr_array_set_size(stream->fetched, 0);
    if (!stream->gathering)
        stream->gathering = new_block(stream, offset, size);
    Block *block = stream->gathering;
    if (block->size + size > block->capacity)
        reserve(block, MIN(STREAM_BLOCK_BYTES, 2 * (block->size + size)));
    memcpy(block->data + block->size, data, size);
    block->size += size;
    if ((block->size >= STREAM_BLOCK_BYTES || is_over_budget()) && may_store(stream, block))
        push_gathered(stream);
    return true;
}

void refused_free(Refused *refused)
{
    g_free(refused->data);
    g_free(refused);
}

void stream_take_refused(Stream *stream, GQueue *refused)
{
    LOCK(stream);
    if (flush(stream, NULL) || !error_is(stream->write_error, ENOSPC))
        return;
    if (stream->gathering)
        g_ptr_array_add(stream->refused, g_steal_pointer(&stream->gathering));
    for (unsigned i = 0; i < stream->refused->len; i++) {
        const Block *block = stream->refused->pdata[i];
        g_queue_push_tail(
            refused, g_memdup2(&(Refused){block->offset, block->size, g_memdup2(block->data, block->size)},
                               sizeof(Refused)));
    }
    g_ptr_array_set_size(stream->refused, 0);
    g_clear_error(&stream->write_error);
}

bool stream_call(Stream *stream, Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error)
{
    if (!stream_flush(stream, error) || !call_agent(stream, call, state, error))
        return false;
    LOCK(stream);
    stream->blocks = state->blocks;
    g_ptr_array_set_size(stream->fetched, 0);
    return true;
}

void stream_refresh(Stream *stream)
{
    LOCK(stream);
    g_ptr_array_set_size(stream->fetched, 0);
}

uint64_t stream_blocks(Stream *stream)
{
    LOCK(stream);
    return stream->blocks;
}

static bool fill(const void *data, size_t size, void *context, GError **error)
{
    Block *block = context;
    if (size > block->capacity - block->size)
        return fail(error, EIO, "the site sent more than was asked for");
    memcpy(block->data + block->size, data, size);
    block->size += size;
    return true;
}

static bool fetch(Block *block, GError **error)
{
    Atlas__ObjectCall call = ATLAS__OBJECT_CALL__INIT;
    call.path = bytes_of(block->stream->path);
    call.offset = block->offset;
    call.length = block->capacity;
    return roster_post(block->stream->roster, block->stream->site,
                       (HttpCall){.route = ROUTE_READ, .request = &call, .receive = fill, .context = block},
                       false, error);
}

static void fetch_block(void *item);

static void start_fetch(Block *block)
{
    block->started = true;
    block->stream->fetching++;
    start(block, fetch_block);
}

static void start_fetches(Stream *stream)
{
    for (unsigned i = 0; i < stream->fetched->len && stream->fetching < MAX_FETCHES_UNDER_WAY; i++)
        if (!((Block *)stream->fetched->pdata[i])->started)
            start_fetch(stream->fetched->pdata[i]);
}

static void fetch_block(void *item)
{
    Block *block = item;
    bool fetched = fetch(block, &block->error);
    g_mutex_lock(&block->stream->lock);
    block->stream->fetching--;
    if (fetched)
        start_fetches(block->stream);
    finish(block);
}

static Block *find_block(const Stream *stream, uint64_t offset)
{
    for (unsigned i = 0; i < stream->fetched->len; i++) {
        Block *block = stream->fetched->pdata[i];
        if (block->offset <= offset && offset - block->offset < block->capacity)
            return block;
    }
    return NULL;
}

static void read_ahead(Stream *stream, uint64_t offset, size_t size, uint64_t object_size)
{
    bool sequential =
        offset + SEQUENTIAL_SLACK >= stream->read_end && offset <= stream->read_end + SEQUENTIAL_SLACK;
    stream->run = (sequential ? stream->run : 0) + size;
    stream->read_end = offset + size;
    for (unsigned i = stream->fetched->len; i > 0; i--) {
        const Block *block = stream->fetched->pdata[i - 1];
        if (block->offset + block->capacity + SEQUENTIAL_SLACK <= offset ||
            block->offset > offset + 2 * MAX_AHEAD)
            g_ptr_array_remove_index(stream->fetched, i - 1);
    }
    if (!sequential || stream->run < SEQUENTIAL_AFTER)
        return;
    uint64_t end = MIN(object_size, offset + MIN(stream->run * AHEAD_PER_BYTE_READ, MAX_AHEAD));
    for (uint64_t next = offset - offset % STREAM_BLOCK_BYTES; next < end && !is_over_budget();
         next += STREAM_BLOCK_BYTES) {
        if (find_block(stream, next))
            continue;
        Block *block = new_block(stream, next, MIN(STREAM_BLOCK_BYTES, object_size - next));
        g_ptr_array_add(stream->fetched, block);
    }
    start_fetches(stream);
}

/* Copies what has been fetched ahead, as far as it goes without a gap. */
static ssize_t take_fetched(Stream *stream, uint8_t *buffer, size_t size, uint64_t offset, GError **error)
{
    size_t copied = 0;
    for (Block *block = NULL; copied < size && (block = find_block(stream, offset + copied));) {
        if (!block->started)
            start_fetch(block);
        if (!block->done) {
            g_cond_wait(&stream->changed, &stream->lock);
            continue;
        }
        if (block->error) {
            error_move(error, &block->error);
            g_ptr_array_set_size(stream->fetched, 0);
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

ssize_t stream_read(Stream *stream, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                    GError **error)
{
    g_mutex_lock(&stream->lock);
    ssize_t copied = -1;
    if (flush(stream, error)) {
        read_ahead(stream, offset, size, object_size);
        copied = take_fetched(stream, buffer, size, offset, error);
    }
    g_mutex_unlock(&stream->lock);
    if (copied < 0 || (size_t)copied == size)
        return copied;
    Block rest = {.stream = stream,
                  .offset = offset + (size_t)copied,
                  .capacity = size - (size_t)copied,
                  .data = (uint8_t *)buffer + copied};
    return fetch(&rest, error) ? copied + (ssize_t)rest.size : -1;
}
