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
    Spans *spans;
    Shelf *shelf;
    PackSpan span;
    uint8_t *data; /* NULL once it is in the file */
    uint64_t file_offset;
    uint32_t size; /* that has come */
    bool here;     /* no more will */
    GList link, age;
} Piece;

struct Spans {
    Roster *roster;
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

#define LOCK(spans) g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&(spans)->lock)

Spans *spans_new(Roster *roster, const char *directory)
{
    Spans *spans = g_new(Spans, 1);
    *spans = (Spans){.roster = roster,
                     .directory = directory,
                     .file = -1,
                     .shelves = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    return spans;
}

static uint32_t length_of(const PackSpan *span)
{
    return span->end - span->start;
}

static void free_data(Spans *spans, Piece *piece)
{
    if (piece->here)
        g_queue_unlink(&spans->ages, &piece->age);
    spans->bytes -= OVERHEAD_BYTES + length_of(&piece->span);
    g_clear_pointer(&piece->data, g_free);
}

static void drop(Spans *spans, Piece *piece)
{
    g_queue_unlink(&piece->shelf->pieces, &piece->link);
    if (!piece->shelf->pieces.length)
        g_hash_table_remove(spans->shelves, piece->shelf);
    if (piece->data)
        free_data(spans, piece);
    else
        g_queue_unlink(&spans->filed, &piece->age);
    g_free(piece);
}

static void drop_filed_within(Spans *spans, uint64_t start, uint64_t end)
{
    for (Piece *oldest = NULL; (oldest = g_queue_peek_head(&spans->filed)) && oldest->file_offset >= start &&
                               oldest->file_offset < end;)
        drop(spans, oldest);
}

static void move_to_file(Spans *spans, Piece *piece)
{
    struct statvfs space;
    if (spans->file < 0 && spans->directory && (spans->file = io_open_scratch(spans->directory, NULL)) >= 0)
        spans->file_bytes = fstatvfs(spans->file, &space) == 0
                                ? MIN(MAX_FILE_BYTES, space.f_bavail * space.f_frsize / FREE_SPACE_DIVISOR)
                                : 0;
    /* The overhead bounds how many there can be. */
    uint64_t room = MAX(piece->size, OVERHEAD_BYTES);
    if (spans->file_offset + room > spans->file_bytes) {
        drop_filed_within(spans, spans->file_offset, UINT64_MAX);
        spans->file_offset = 0;
    }
    drop_filed_within(spans, spans->file_offset, spans->file_offset + room);
    if (spans->file < 0 || room > spans->file_bytes ||
        !io_write_at(spans->file, piece->data, piece->size, spans->file_offset, NULL)) {
        drop(spans, piece);
        return;
    }
    free_data(spans, piece);
    piece->file_offset = spans->file_offset;
    spans->file_offset += room;
    g_queue_push_tail_link(&spans->filed, &piece->age);
}

static Piece *find(Spans *spans, const PackSpan *wanted)
{
    const Shelf *shelf = g_hash_table_lookup(spans->shelves, &wanted->pack);
    for (const GList *item = shelf ? shelf->pieces.head : NULL; item; item = item->next) {
        Piece *piece = item->data;
        if (piece->span.start <= wanted->start &&
            wanted->end <= (piece->here ? piece->span.start + piece->size : piece->span.end))
            return piece;
    }
    return NULL;
}

static Piece *add(Spans *spans, const PackSpan *span)
{
    spans->bytes += OVERHEAD_BYTES + length_of(span);
    while (spans->bytes > MAX_BYTES && spans->ages.head)
        move_to_file(spans, spans->ages.head->data);
    Shelf *shelf = g_hash_table_lookup(spans->shelves, &span->pack);
    if (!shelf)
        g_hash_table_add(spans->shelves, shelf = g_memdup2(&(Shelf){.pack = span->pack}, sizeof(Shelf)));
    Piece *piece = g_new(Piece, 1);
    *piece = (Piece){spans, shelf, *span, g_malloc(length_of(span)), .link.data = piece, .age.data = piece};
    g_queue_push_head_link(&shelf->pieces, &piece->link);
    return piece;
}

static void note_use(Spans *spans)
{
    spans->uses++;
    spans->used_us = clock_now_us();
}

static bool copy(Spans *spans, const PackSpan *wanted, void *buffer)
{
    Piece *piece = NULL;
    while ((piece = find(spans, wanted)) && piece->span.start + piece->size < wanted->end)
        g_cond_wait(&spans->arrived, &spans->lock);
    if (!piece)
        return false;
    uint32_t offset = wanted->start - piece->span.start;
    if (piece->data) {
        memcpy(buffer, piece->data + offset, length_of(wanted));
    } else if (io_read_at(spans->file, buffer, length_of(wanted), piece->file_offset + offset, NULL) !=
               length_of(wanted)) {
        drop(spans, piece);
        return false;
    }
    if (piece->here && piece->data) {
        g_queue_unlink(&spans->ages, &piece->age);
        g_queue_push_tail_link(&spans->ages, &piece->age);
    }
    piece->shelf->hits++;
    note_use(spans);
    return true;
}

bool spans_copy(Spans *spans, const PackSpan *wanted, void *buffer)
{
    LOCK(spans);
    return copy(spans, wanted, buffer);
}

static bool receive(const void *data, size_t size, void *context, GError **error)
{
    Piece *piece = context;
    if (size > length_of(&piece->span) - piece->size)
        return fail(error, EPROTO, "the site sent more than was asked for");
    memcpy(piece->data + piece->size, data, size);
    LOCK(piece->spans);
    piece->size += (uint32_t)size;
    g_cond_broadcast(&piece->spans->arrived);
    return true;
}

static bool fetch(Piece *piece, GError **error)
{
    const PackSpan *span = &piece->span;
    ObjectPath path = object_path(span->pack, span->tag);
    Atlas__ObjectCall request =
        OBJECT_CALL(STAT, .path = bytes_of(path.text), .offset = span->start, .length = length_of(span));
    HttpCall call = {.route = ROUTE_READ, .request = &request, .receive = receive, .context = piece};
    return roster_post(piece->spans->roster, span->site, call, false, error);
}

static void arrive(Spans *spans, Piece *piece, bool whole)
{
    piece->here = whole;
    if (whole)
        g_queue_push_tail_link(&spans->ages, &piece->age);
    else
        drop(spans, piece);
    note_use(spans);
    g_cond_broadcast(&spans->arrived);
}

bool spans_read(Spans *spans, const PackSpan *wanted, const PackSpan *around, void *buffer, GError **error)
{
    g_mutex_lock(&spans->lock);
    Piece *piece = copy(spans, wanted, buffer) ? NULL : add(spans, around);
    g_mutex_unlock(&spans->lock);
    if (!piece)
        return true;
    g_autoptr(GError) cause = NULL;
    bool whole = fetch(piece, &cause) && around->start + piece->size >= wanted->end;
    if (whole)
        memcpy(buffer, piece->data + (wanted->start - around->start), length_of(wanted));
    else
        error_set(error, EIO, "%s on site %s: %s", object_path(wanted->pack, wanted->tag).text,
                  roster_name(spans->roster, wanted->site), cause ? cause->message : "it ends early");
    LOCK(spans);
    arrive(spans, piece, whole);
    return whole;
}

static void fetch_foreseen(void *item)
{
    Piece *piece = item;
    Spans *spans = piece->spans;
    g_autoptr(GError) ignored = NULL;
    bool whole = fetch(piece, &ignored);
    LOCK(spans);
    spans->foreseen--;
    spans->foreseen_bytes -= length_of(&piece->span);
    arrive(spans, piece, whole);
}

void spans_foresee(Spans *spans, const PackSpan *span)
{
    LOCK(spans);
    if (!length_of(span) || length_of(span) > SPAN_MAX_BYTES || spans->foreseen == MAX_FORESEEN ||
        spans->foreseen_bytes + length_of(span) > MAX_FORESEEN_BYTES || find(spans, span))
        return;
    spans->foreseen++;
    spans->foreseen_bytes += length_of(span);
    parallel_start(fetch_foreseen, add(spans, span));
}

PackSpan spans_window(Spans *spans, const PackSpan *file)
{
    LOCK(spans);
    Shelf *shelf = g_hash_table_lookup(spans->shelves, &file->pack);
    uint32_t bytes = FIRST_WINDOW_BYTES;
    if (shelf) {
        if (shelf->hits >= HITS_TO_GROW)
            bytes = (uint32_t)MIN(MAX(shelf->window_bytes, bytes) * WINDOW_GROWTH, SPAN_MAX_BYTES);
        shelf->window_bytes = bytes;
        shelf->hits = 0;
    }
    /* A reader that is going forward has what lies just before. */
    PackSpan window = *file;
    bool forward = find(spans, &(PackSpan){file->pack, .start = file->start - 1, .end = file->start});
    window.start -= forward ? 0 : MIN(window.start, bytes / 4);
    window.end = MAX(window.end, window.start + bytes);
    return window;
}

uint64_t spans_expire(Spans *spans)
{
    LOCK(spans);
    for (; spans->ages.head && clock_now_us() - spans->used_us > IDLE_US; spans->uses++)
        move_to_file(spans, spans->ages.head->data);
    if (clock_now_us() - spans->used_us > FILE_IDLE_US) {
        drop_filed_within(spans, 0, UINT64_MAX);
        fd_clear(&spans->file);
        spans->file_offset = 0;
    }
    return spans->uses;
}
