/* A piece is on its way, then in memory, and then in a file that is written round and round, until it is
 * written over. */
#include "client/readcache/pack_range_cache.h"

#include "base/error.h"
#include "base/parallel.h"
#include "base/paths.h"
#include "client/objects/replica.h"
#include "client/objects/site_table.h"
#include "dcm/routes.h"

#include <sys/statvfs.h>

#define MAX_BYTES (64 * MIB)
#define MAX_FORESEEN_BYTES (16 * MIB)
#define FIRST_WINDOW_BYTES (128 * KIB)
#define OVERHEAD_BYTES (16 * KIB)
#define MAX_FILE_BYTES GIB
#define IDLE_US (5 * SECOND_US)
#define FILE_IDLE_US (600 * SECOND_US)

enum {
    WINDOW_GROWTH = 4,
    HITS_TO_GROW = 2,
    MAX_FORESEEN = 16,
    /* The journal is on the same disk. */
    FREE_SPACE_DIVISOR = 8
};

/* What is here of one pack. */
typedef struct {
    uint64_t pack;
    GQueue pieces;
    uint32_t window_bytes, hits;
} Shelf;

typedef struct {
    PackRangeCache *pack_ranges;
    Shelf *shelf;
    PackSpan span;
    uint8_t *data; /* NULL once it is in the file */
    uint64_t file_offset;
    uint32_t size; /* that has come */
    bool here;     /* no more will */
    GList link, age;
} Piece;

struct PackRangeCache {
    SiteTable *site_table;
    const char *directory;
    GMutex lock;
    GCond arrived;
    GHashTable *shelves;
    GQueue ages;  /* of those that are here in memory, the least lately used first */
    GQueue filed; /* the oldest first */
    Fd file;
    uint64_t file_bytes, file_offset;
    uint64_t bytes, foreseen_bytes;
    unsigned foreseen;
    uint64_t uses;
    int64_t used_us;
};

#define LOCK(pack_ranges) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(pack_ranges)->lock)

PackRangeCache *pack_range_cache_new(SiteTable *site_table, const char *directory)
{
    PackRangeCache *pack_ranges = g_new(PackRangeCache, 1);
    *pack_ranges =
        (PackRangeCache){.site_table = site_table,
                         .directory = directory,
                         .file = -1,
                         .shelves = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    return pack_ranges;
}

static uint32_t length_of(const PackSpan *span)
{
    return span->end - span->start;
}

static void free_data(PackRangeCache *pack_ranges, Piece *piece)
{
    if (piece->here)
        g_queue_unlink(&pack_ranges->ages, &piece->age);
    pack_ranges->bytes -= OVERHEAD_BYTES + length_of(&piece->span);
    g_clear_pointer(&piece->data, g_free);
}

static void drop(PackRangeCache *pack_ranges, Piece *piece)
{
    g_queue_unlink(&piece->shelf->pieces, &piece->link);
    if (!piece->shelf->pieces.length)
        g_hash_table_remove(pack_ranges->shelves, piece->shelf);
    if (piece->data)
        free_data(pack_ranges, piece);
    else
        g_queue_unlink(&pack_ranges->filed, &piece->age);
    g_free(piece);
}

static void drop_filed_within(PackRangeCache *pack_ranges, uint64_t start, uint64_t end)
{
    for (Piece *oldest = NULL; (oldest = g_queue_peek_head(&pack_ranges->filed)) &&
                               oldest->file_offset >= start && oldest->file_offset < end;)
        drop(pack_ranges, oldest);
}

static void move_to_file(PackRangeCache *pack_ranges, Piece *piece)
{
    struct statvfs space;
    if (pack_ranges->file < 0 && pack_ranges->directory &&
        (pack_ranges->file = io_open_scratch(pack_ranges->directory, NULL)) >= 0)
        pack_ranges->file_bytes =
            fstatvfs(pack_ranges->file, &space) == 0
                ? MIN(MAX_FILE_BYTES, space.f_bavail * space.f_frsize / FREE_SPACE_DIVISOR)
                : 0;
    /* The overhead bounds how many there can be. */
    uint64_t room = MAX(piece->size, OVERHEAD_BYTES);
    if (pack_ranges->file_offset + room > pack_ranges->file_bytes) {
        drop_filed_within(pack_ranges, pack_ranges->file_offset, UINT64_MAX);
        pack_ranges->file_offset = 0;
    }
    drop_filed_within(pack_ranges, pack_ranges->file_offset, pack_ranges->file_offset + room);
    if (pack_ranges->file < 0 || room > pack_ranges->file_bytes ||
        !io_write_at(pack_ranges->file, piece->data, piece->size, pack_ranges->file_offset, NULL)) {
        drop(pack_ranges, piece);
        return;
    }
    free_data(pack_ranges, piece);
    piece->file_offset = pack_ranges->file_offset;
    pack_ranges->file_offset += room;
    g_queue_push_tail_link(&pack_ranges->filed, &piece->age);
}

static Piece *find(PackRangeCache *pack_ranges, const PackSpan *wanted)
{
    const Shelf *shelf = g_hash_table_lookup(pack_ranges->shelves, &wanted->pack);
    for (const GList *item = shelf ? shelf->pieces.head : NULL; item; item = item->next) {
        Piece *piece = item->data;
        if (piece->span.start <= wanted->start &&
            wanted->end <= (piece->here ? piece->span.start + piece->size : piece->span.end))
            return piece;
    }
    return NULL;
}

static Piece *add(PackRangeCache *pack_ranges, const PackSpan *span)
{
    pack_ranges->bytes += OVERHEAD_BYTES + length_of(span);
    while (pack_ranges->bytes > MAX_BYTES && pack_ranges->ages.head)
        move_to_file(pack_ranges, pack_ranges->ages.head->data);
    Shelf *shelf = g_hash_table_lookup(pack_ranges->shelves, &span->pack);
    if (!shelf)
        g_hash_table_add(pack_ranges->shelves,
                         shelf = g_memdup2(&(Shelf){.pack = span->pack}, sizeof(Shelf)));
    Piece *piece = g_new(Piece, 1);
    *piece =
        (Piece){pack_ranges, shelf, *span, g_malloc(length_of(span)), .link.data = piece, .age.data = piece};
    g_queue_push_head_link(&shelf->pieces, &piece->link);
    return piece;
}

static void note_use(PackRangeCache *pack_ranges)
{
    pack_ranges->uses++;
    pack_ranges->used_us = clock_now_us();
}

static bool copy(PackRangeCache *pack_ranges, const PackSpan *wanted, void *buffer)
{
    Piece *piece = NULL;
    while ((piece = find(pack_ranges, wanted)) && piece->span.start + piece->size < wanted->end)
        g_cond_wait(&pack_ranges->arrived, &pack_ranges->lock);
    if (!piece)
        return false;
    uint32_t offset = wanted->start - piece->span.start;
    if (piece->data) {
        memcpy(buffer, piece->data + offset, length_of(wanted));
    } else if (io_read_at(pack_ranges->file, buffer, length_of(wanted), piece->file_offset + offset, NULL) !=
               length_of(wanted)) {
        drop(pack_ranges, piece);
        return false;
    }
    if (piece->here && piece->data) {
        g_queue_unlink(&pack_ranges->ages, &piece->age);
        g_queue_push_tail_link(&pack_ranges->ages, &piece->age);
    }
    piece->shelf->hits++;
    note_use(pack_ranges);
    return true;
}

bool pack_range_cache_copy(PackRangeCache *pack_ranges, const PackSpan *wanted, void *buffer)
{
    LOCK(pack_ranges);
    return copy(pack_ranges, wanted, buffer);
}

static bool receive(const void *data, size_t size, void *context, GError **error)
{
    Piece *piece = context;
    if (size > length_of(&piece->span) - piece->size)
        return fail(error, EPROTO, "the site sent more than was asked for");
    memcpy(piece->data + piece->size, data, size);
    LOCK(piece->pack_ranges);
    piece->size += (uint32_t)size;
    g_cond_broadcast(&piece->pack_ranges->arrived);
    return true;
}

static bool fetch(Piece *piece, GError **error)
{
    const PackSpan *span = &piece->span;
    ObjectPath path = object_path(span->pack, span->tag);
    Atlas__ObjectCall request =
        OBJECT_CALL(STAT, .path = bytes_of(path.text), .offset = span->start, .length = length_of(span));
    HttpCall call = {.route = ROUTE_READ, .request = &request, .receive = receive, .context = piece};
    return site_table_post(piece->pack_ranges->site_table, span->site, call, false, error);
}

static void arrive(PackRangeCache *pack_ranges, Piece *piece, bool whole)
{
    piece->here = whole;
    if (whole)
        g_queue_push_tail_link(&pack_ranges->ages, &piece->age);
    else
        drop(pack_ranges, piece);
    note_use(pack_ranges);
    g_cond_broadcast(&pack_ranges->arrived);
}

bool pack_range_cache_read(PackRangeCache *pack_ranges, const PackSpan *wanted, const PackSpan *around,
                           void *buffer, GError **error)
{
    g_mutex_lock(&pack_ranges->lock);
    Piece *piece = copy(pack_ranges, wanted, buffer) ? NULL : add(pack_ranges, around);
    g_mutex_unlock(&pack_ranges->lock);
    if (!piece)
        return true;
    g_autoptr(GError) cause = NULL;
    bool whole = fetch(piece, &cause) && around->start + piece->size >= wanted->end;
    if (whole)
        memcpy(buffer, piece->data + (wanted->start - around->start), length_of(wanted));
    else
        error_set(error, EIO, "%s on site %s: %s", object_path(wanted->pack, wanted->tag).text,
                  site_table_name(pack_ranges->site_table, wanted->site),
                  cause ? cause->message : "it ends early");
    LOCK(pack_ranges);
    arrive(pack_ranges, piece, whole);
    return whole;
}

static void fetch_foreseen(void *item)
{
    Piece *piece = item;
    PackRangeCache *pack_ranges = piece->pack_ranges;
    g_autoptr(GError) ignored = NULL;
    bool whole = fetch(piece, &ignored);
    LOCK(pack_ranges);
    pack_ranges->foreseen--;
    pack_ranges->foreseen_bytes -= length_of(&piece->span);
    arrive(pack_ranges, piece, whole);
}

void pack_range_cache_prefetch(PackRangeCache *pack_ranges, const PackSpan *span)
{
    LOCK(pack_ranges);
    if (!length_of(span) || length_of(span) > SPAN_MAX_BYTES || pack_ranges->foreseen == MAX_FORESEEN ||
        pack_ranges->foreseen_bytes + length_of(span) > MAX_FORESEEN_BYTES || find(pack_ranges, span))
        return;
    pack_ranges->foreseen++;
    pack_ranges->foreseen_bytes += length_of(span);
    parallel_start(fetch_foreseen, add(pack_ranges, span));
}

PackSpan pack_range_cache_window(PackRangeCache *pack_ranges, const PackSpan *file)
{
    LOCK(pack_ranges);
    Shelf *shelf = g_hash_table_lookup(pack_ranges->shelves, &file->pack);
    uint32_t bytes = FIRST_WINDOW_BYTES;
    if (shelf) {
        if (shelf->hits >= HITS_TO_GROW)
            bytes = (uint32_t)MIN(MAX(shelf->window_bytes, bytes) * WINDOW_GROWTH, SPAN_MAX_BYTES);
        shelf->window_bytes = bytes;
        shelf->hits = 0;
    }
    /* A reader that is going forward has what lies just before. */
    PackSpan window = *file;
    bool forward = find(pack_ranges, &(PackSpan){file->pack, .start = file->start - 1, .end = file->start});
    window.start -= forward ? 0 : MIN(window.start, bytes / 4);
    window.end = MAX(window.end, window.start + bytes);
    return window;
}

uint64_t pack_range_cache_expire(PackRangeCache *pack_ranges)
{
    LOCK(pack_ranges);
    for (; pack_ranges->ages.head && clock_now_us() - pack_ranges->used_us > IDLE_US; pack_ranges->uses++)
        move_to_file(pack_ranges, pack_ranges->ages.head->data);
    if (clock_now_us() - pack_ranges->used_us > FILE_IDLE_US) {
        drop_filed_within(pack_ranges, 0, UINT64_MAX);
        fd_clear(&pack_ranges->file);
        pack_ranges->file_offset = 0;
    }
    return pack_ranges->uses;
}
