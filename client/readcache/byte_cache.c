/* The cache is a table of objects, each with a list of pieces. A piece is in one of three states:
 *
 *   arriving    It is being fetched, and is in no queue, so it cannot be evicted. Readers wait for its bytes.
 *   in memory   It is in the queue of its pool, and is evicted when it is the oldest and the pool needs room.
 *   spilled     It was a range of a pack and has been evicted to the spill file. That file is written as a
 *               ring, and the piece lasts until it is written over.
 *
 * Small files and ranges have a pool each, so that a scan of one kind does not evict the other. */
#include "client/readcache/byte_cache.h"

#include "base/budget.h"
#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"

#include <sys/statvfs.h>

#define POOL_BYTES (64 * MIB)
#define FILE_OVERHEAD_BYTES 256
#define FILE_IDLE_US (2 * SECOND_US)
/* This bounds how many ranges there can be, in memory and in the spill file. */
#define RANGE_OVERHEAD_BYTES (16 * KIB)
#define RANGE_IDLE_US (5 * SECOND_US)
#define MAX_SPILL_BYTES GIB
#define SPILL_IDLE_US (600 * SECOND_US)
#define MAX_PREFETCH_BYTES (16 * MIB)
#define FIRST_WINDOW_BYTES (128 * KIB)
/* A pack never changes, so it is kept under a generation that no file has. */
#define PACK_GENERATION UINT64_MAX

enum {
    WINDOW_GROWTH = 4,
    HITS_TO_GROW = 2,
    MAX_PREFETCHES = 16,
    /* The journal is on the same disk. */
    FREE_SPACE_DIVISOR = 8
};

typedef struct {
    uint64_t id, generation;
    GQueue pieces;
    uint32_t window_bytes, hits;
} Object;

typedef struct {
    Account account;
    uint64_t overhead_bytes; /* charged for each piece */
    GQueue pieces;           /* the oldest first */
    int64_t used_us;
} Pool;

typedef struct {
    ByteCache *cache;
    Object *object;
    Pool *pool;
    GQueue *queue; /* its pool's, the spilled, or NULL while it is arriving */
    PackRange range;
    /* NULL once it is spilled. Those of a range are never shared, and are filled in place. */
    GBytes *bytes;
    uint32_t size; /* how much of the range has arrived */
    uint64_t spill_offset;
    GList in_object, in_queue;
} Piece;

struct ByteCache {
    const char *directory;
    PackFetcher fetch;
    void *context;
    GMutex lock;
    GCond arrived;
    GHashTable *objects;
    Pool files, ranges;
    GQueue spilled; /* the oldest first */
    Fd spill;
    uint64_t spill_bytes, spill_offset;
    unsigned prefetches;
    uint64_t prefetch_bytes;
    uint64_t uses;
};

static gboolean is_same_object(const void *a, const void *b)
{
    const Object *one = a, *other = b;
    return one->id == other->id && one->generation == other->generation;
}

ByteCache *byte_cache_new(const char *directory, PackFetcher fetch, void *context)
{
    ByteCache *cache = g_new(ByteCache, 1);
    *cache = (ByteCache){directory,
                         fetch,
                         context,
                         .objects = g_hash_table_new_full(g_int64_hash, is_same_object, g_free, NULL),
                         .files = {{.limit = POOL_BYTES}, .overhead_bytes = FILE_OVERHEAD_BYTES},
                         .ranges = {{.limit = POOL_BYTES}, .overhead_bytes = RANGE_OVERHEAD_BYTES},
                         .spill = -1};
    return cache;
}

static uint32_t length_of(const PackRange *range)
{
    return range->end - range->start;
}

static Object *find_object(ByteCache *cache, uint64_t id, uint64_t generation)
{
    assert_locked(&cache->lock);
    return g_hash_table_lookup(cache->objects, &(Object){.id = id, .generation = generation});
}

/* Moves the piece to the end of `queue`, or with NULL out of any. */
static void requeue(Piece *piece, GQueue *queue)
{
    if (piece->queue)
        g_queue_unlink(piece->queue, &piece->in_queue);
    if (queue)
        g_queue_push_tail_link(queue, &piece->in_queue);
    piece->queue = queue;
}

static void free_bytes(Piece *piece)
{
    if (piece->bytes)
        budget_release(&piece->pool->account, piece->pool->overhead_bytes + length_of(&piece->range));
    g_clear_pointer(&piece->bytes, g_bytes_unref);
}

static void drop(Piece *piece)
{
    g_queue_unlink(&piece->object->pieces, &piece->in_object);
    if (!piece->object->pieces.length)
        g_hash_table_remove(piece->cache->objects, piece->object);
    requeue(piece, NULL);
    free_bytes(piece);
    g_free(piece);
}

static void drop_spilled(ByteCache *cache, uint64_t start, uint64_t end)
{
    for (Piece *oldest = NULL; (oldest = g_queue_peek_head(&cache->spilled)) &&
                               oldest->spill_offset >= start && oldest->spill_offset < end;)
        drop(oldest);
}

static bool spill(ByteCache *cache, Piece *piece)
{
    struct statvfs space;
    if (cache->spill < 0 && cache->directory && (cache->spill = io_open_scratch(cache->directory, NULL)) >= 0)
        cache->spill_bytes = fstatvfs(cache->spill, &space) == 0
                                 ? MIN(MAX_SPILL_BYTES, space.f_bavail * space.f_frsize / FREE_SPACE_DIVISOR)
                                 : 0;
    uint64_t room = MAX(piece->size, RANGE_OVERHEAD_BYTES);
    if (cache->spill_offset + room > cache->spill_bytes) {
        drop_spilled(cache, cache->spill_offset, UINT64_MAX);
        cache->spill_offset = 0;
    }
    drop_spilled(cache, cache->spill_offset, cache->spill_offset + room);
    if (cache->spill < 0 || room > cache->spill_bytes ||
        !io_write_at(cache->spill, g_bytes_get_data(piece->bytes, NULL), piece->size, cache->spill_offset,
                     NULL))
        return false;
    free_bytes(piece);
    requeue(piece, &cache->spilled);
    piece->spill_offset = cache->spill_offset;
    cache->spill_offset += room;
    return true;
}

static void evict_oldest(ByteCache *cache, Pool *pool)
{
    Piece *piece = g_queue_peek_head(&pool->pieces);
    g_assert(piece && piece->bytes);
    if (pool == &cache->files || !spill(cache, piece))
        drop(piece);
    cache->uses++;
}

/* Takes over `bytes`, which are as long as the range. */
static Piece *add(ByteCache *cache, Pool *pool, uint64_t generation, const PackRange *range, GBytes *bytes)
{
    budget_charge(&pool->account, pool->overhead_bytes + length_of(range));
    while (pool->pieces.head && !budget_has_room(&pool->account, 0))
        evict_oldest(cache, pool);
    Object *object = find_object(cache, range->pack, generation);
    if (!object) {
        object = g_memdup2(&(Object){.id = range->pack, .generation = generation}, sizeof(Object));
        g_hash_table_add(cache->objects, object);
    }
    Piece *piece = g_new(Piece, 1);
    *piece =
        (Piece){cache, object, pool, NULL, *range, bytes, .in_object.data = piece, .in_queue.data = piece};
    g_queue_push_head_link(&object->pieces, &piece->in_object);
    return piece;
}

static void note_use(ByteCache *cache, Pool *pool)
{
    cache->uses++;
    pool->used_us = clock_now_us();
}

/* The lock is taken anew for each piece, since spilling one takes a while. */
static bool evict_if_idle(ByteCache *cache, Pool *pool, int64_t idle_us)
{
    LOCK(cache);
    bool evicts = pool->pieces.head && clock_now_us() - pool->used_us > idle_us;
    if (evicts)
        evict_oldest(cache, pool);
    return evicts;
}

uint64_t byte_cache_expire(ByteCache *cache)
{
    while (evict_if_idle(cache, &cache->files, FILE_IDLE_US) ||
           evict_if_idle(cache, &cache->ranges, RANGE_IDLE_US))
        continue;
    LOCK(cache);
    if (clock_now_us() - cache->ranges.used_us > SPILL_IDLE_US) {
        drop_spilled(cache, 0, UINT64_MAX);
        fd_clear(&cache->spill);
        cache->spill_offset = 0;
    }
    return cache->uses;
}

static Piece *find_file(ByteCache *cache, const Location *location)
{
    Object *object = find_object(cache, location->object, location->generation);
    Piece *piece = object ? g_queue_peek_head(&object->pieces) : NULL;
    return piece && piece->pool == &cache->files ? piece : NULL;
}

void byte_cache_put(ByteCache *cache, const Location *location, GBytes *bytes)
{
    LOCK(cache);
    Piece *old = find_file(cache, location);
    if (old)
        drop(old);
    PackRange whole = {location->object, .end = (uint32_t)g_bytes_get_size(bytes)};
    requeue(add(cache, &cache->files, location->generation, &whole, g_bytes_ref(bytes)),
            &cache->files.pieces);
    note_use(cache, &cache->files);
}

GBytes *byte_cache_get(ByteCache *cache, const Location *location)
{
    LOCK(cache);
    const Piece *piece = find_file(cache, location);
    if (!piece)
        return NULL;
    note_use(cache, &cache->files);
    return g_bytes_ref(piece->bytes);
}

static Piece *find_range(ByteCache *cache, const PackRange *wanted)
{
    const Object *pack = find_object(cache, wanted->pack, PACK_GENERATION);
    for (const GList *item = pack ? pack->pieces.head : NULL; item; item = item->next) {
        Piece *piece = item->data;
        if (piece->range.start <= wanted->start &&
            wanted->end <= (piece->queue ? piece->range.start + piece->size : piece->range.end))
            return piece;
    }
    return NULL;
}

static Piece *add_range(ByteCache *cache, const PackRange *range)
{
    GBytes *room = g_bytes_new_take(g_malloc(length_of(range)), length_of(range));
    return add(cache, &cache->ranges, PACK_GENERATION, range, room);
}

static uint8_t *data_of(const Piece *piece)
{
    return (uint8_t *)g_bytes_get_data(piece->bytes, NULL);
}

static bool copy(ByteCache *cache, const PackRange *wanted, void *buffer)
{
    Piece *piece = NULL;
    while ((piece = find_range(cache, wanted)) && piece->range.start + piece->size < wanted->end)
        g_cond_wait(&cache->arrived, &cache->lock);
    if (!piece)
        return false;
    uint32_t offset = wanted->start - piece->range.start;
    if (piece->bytes) {
        memcpy(buffer, data_of(piece) + offset, length_of(wanted));
        requeue(piece, piece->queue);
    } else if (io_read_at(cache->spill, buffer, length_of(wanted), piece->spill_offset + offset, NULL) !=
               length_of(wanted)) {
        drop(piece);
        return false;
    }
    piece->object->hits++;
    note_use(cache, &cache->ranges);
    return true;
}

bool byte_cache_copy(ByteCache *cache, const PackRange *wanted, void *buffer)
{
    LOCK(cache);
    return copy(cache, wanted, buffer);
}

/* Only this thread changes the piece's size, and others read no further than that. */
static bool receive(const void *data, size_t size, void *context, GError **error)
{
    Piece *piece = context;
    if (size > length_of(&piece->range) - piece->size)
        return fail(error, EPROTO, "the site sent more than was asked for");
    memcpy(data_of(piece) + piece->size, data, size);
    LOCK(piece->cache);
    piece->size += (uint32_t)size;
    g_cond_broadcast(&piece->cache->arrived);
    return true;
}

static void end_fetch(ByteCache *cache, Piece *piece, bool succeeded)
{
    assert_locked(&cache->lock);
    g_assert(!piece->queue);
    if (succeeded)
        requeue(piece, &cache->ranges.pieces);
    else
        drop(piece);
    note_use(cache, &cache->ranges);
    g_cond_broadcast(&cache->arrived);
}

bool byte_cache_read(ByteCache *cache, const PackRange *wanted, const PackRange *around, void *buffer,
                     GError **error)
{
    g_mutex_lock(&cache->lock);
    Piece *piece = copy(cache, wanted, buffer) ? NULL : add_range(cache, around);
    g_mutex_unlock(&cache->lock);
    if (!piece)
        return true;
    bool whole = cache->fetch(cache->context, around, receive, piece, error) &&
                 (around->start + piece->size >= wanted->end || fail(error, EIO, "it ends early"));
    if (whole)
        memcpy(buffer, data_of(piece) + (wanted->start - around->start), length_of(wanted));
    LOCK(cache);
    end_fetch(cache, piece, whole);
    return whole;
}

static void run_prefetch(void *item)
{
    Piece *piece = item;
    ByteCache *cache = piece->cache;
    g_autoptr(GError) ignored = NULL;
    bool fetched = cache->fetch(cache->context, &piece->range, receive, piece, &ignored);
    LOCK(cache);
    cache->prefetches--;
    cache->prefetch_bytes -= length_of(&piece->range);
    end_fetch(cache, piece, fetched);
}

void byte_cache_prefetch(ByteCache *cache, const PackRange *range)
{
    LOCK(cache);
    if (!length_of(range) || length_of(range) > PACK_RANGE_MAX_BYTES || cache->prefetches == MAX_PREFETCHES ||
        cache->prefetch_bytes + length_of(range) > MAX_PREFETCH_BYTES || find_range(cache, range))
        return;
    cache->prefetches++;
    cache->prefetch_bytes += length_of(range);
    parallel_start(run_prefetch, add_range(cache, range));
}

PackRange byte_cache_window(ByteCache *cache, const PackRange *file)
{
    LOCK(cache);
    Object *pack = find_object(cache, file->pack, PACK_GENERATION);
    uint32_t bytes = FIRST_WINDOW_BYTES;
    if (pack) {
        if (pack->hits >= HITS_TO_GROW)
            bytes = (uint32_t)MIN(MAX(pack->window_bytes, bytes) * WINDOW_GROWTH, PACK_RANGE_MAX_BYTES);
        pack->window_bytes = bytes;
        pack->hits = 0;
    }
    /* A reader that is going forward has what lies just before. */
    PackRange window = *file;
    bool forward = find_range(cache, &(PackRange){file->pack, .start = file->start - 1, .end = file->start});
    window.start -= forward ? 0 : MIN(window.start, bytes / 4);
    window.end = MAX(window.end, window.start + bytes);
    return window;
}
