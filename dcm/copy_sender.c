#include "dcm/copy_sender.h"

#include "base/error.h"
#include "base/fault.h"
#include "base/io.h"
#include "dcm/block_hashes.h"
#include "dcm/copy_compression.h"
#include "dcm/durable.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

_Static_assert(G_BYTE_ORDER == G_LITTLE_ENDIAN, "frames are sent as they lie in memory");

/* What the disk is asked to have ready of each range. */
#define READ_AHEAD_BYTES MIB
/* The receiver hears something at least this often, however much is the same. */
#define MAX_SAME_BYTES (8 * MIB)

typedef struct {
    uint32_t index;
    int fd, code;
    uint64_t size, position, run_end, end;
    uint64_t place; /* on the disk */
    const Atlas__ExportRange *wanted;
    uint64_t compared_end; /* the bytes from `position` up to here are known to be needed */
} Range;

typedef struct {
    Arena *arena; /* holds the request */
    size_t count, next;
    Range ranges[];
} Sender;

static uint64_t place_of(int fd, uint64_t start, const struct stat *info)
{
    union {
        struct fiemap map;
        char room[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
    } query = {.map = {.fm_start = start, .fm_length = 1, .fm_extent_count = 1}};
    const struct fiemap *map = &query.map;
    return ioctl(fd, FS_IOC_FIEMAP, map) == 0 && map->fm_mapped_extents ? map->fm_extents[0].fe_physical
                                                                        : info->st_ino;
}

static Range open_range(const Root *root, const Atlas__ExportRange *wanted, uint32_t index)
{
    g_autoptr(GError) error = NULL;
    Range range = {
        .index = index, .wanted = wanted, .fd = root_open(root, bytes_text(wanted->path), O_RDONLY, &error)};
    struct stat info;
    if (range.fd < 0 || !durable_check(root, range.fd, bytes_text(wanted->path), &error) ||
        (fstat(range.fd, &info) != 0 && !fail_errno(&error, "stat"))) {
        range.code = error_code(error);
        return range;
    }
    range.size = (uint64_t)info.st_size;
    range.end = MIN(wanted->end, range.size);
    range.position = range.run_end = MIN(wanted->start, range.end);
    range.place = place_of(range.fd, range.position, &info);
    return range;
}

static int compare_places(const void *a, const void *b)
{
    uint64_t first = ((const Range *)a)->place;
    uint64_t second = ((const Range *)b)->place;
    return (first > second) - (first < second);
}

/* Returns how many bytes from the range's position on the receiver has. If none, sets `compared_end`. */
static uint64_t count_same(Range *range)
{
    const Atlas__ExportRange *wanted = range->wanted;
    uint64_t into = range->position - wanted->start;
    if (!wanted->n_hashes || into / wanted->block_bytes >= wanted->n_hashes) {
        range->compared_end = range->run_end;
        return 0;
    }
    uint64_t same = 0;
    for (uint64_t block = into / wanted->block_bytes;
         into % wanted->block_bytes == 0 && block < wanted->n_hashes && same < MAX_SAME_BYTES &&
         range->position + same + wanted->block_bytes <= range->run_end &&
         block_hashes_match(range->fd, range->position + same, wanted->block_bytes, wanted->hashes[block]);
         block++)
        same += wanted->block_bytes;
    if (!same)
        range->compared_end =
            MIN(range->position + wanted->block_bytes - into % wanted->block_bytes, range->run_end);
    return same;
}

/* Reads the range's next bytes into `data`, and returns their frame or the one that ends it. */
static Frame next_frame(Range *range, char *data, size_t room)
{
    g_autoptr(GError) error = NULL;
    if (!range->code && range->position == range->run_end)
        object_next_run(range->fd, range->end, &range->position, &range->run_end, &error);
    bool has_data = !range->code && !error && range->position < range->run_end;
    uint64_t same = has_data && range->position >= range->compared_end ? count_same(range) : 0;
    if (same) {
        range->position += same;
        return (Frame){range->index, FRAME_SAME, range->position - same, same};
    }
    size_t length = has_data ? MIN(room, range->compared_end - range->position) : 0;
    if (length && fault_pass("export.read", &error) &&
        io_read_at(range->fd, data, length, range->position, &error) != (ssize_t)length)
        range->code = EIO;
    if (error || range->code)
        return (Frame){range->index, FRAME_FAILED, (uint64_t)(error ? error_code(error) : range->code), 0};
    range->position += length;
    return length ? (Frame){range->index, FRAME_DATA, range->position - length, length}
                  : (Frame){range->index, FRAME_END, range->size, 0};
}

static ssize_t produce_frames(void *state, char *buffer, size_t size)
{
    Sender *sender = state;
    size_t used = 0;
    uint64_t same = 0;
    while (sender->next < sender->count && size - used > sizeof(Frame) && same < MAX_SAME_BYTES) {
        Frame frame = next_frame(&sender->ranges[sender->next], buffer + used + sizeof(Frame),
                                 size - used - sizeof(Frame));
        memcpy(buffer + used, &frame, sizeof(Frame));
        used += sizeof(Frame) + (frame.kind == FRAME_DATA ? frame.length : 0);
        same += frame.kind == FRAME_SAME ? frame.length : 0;
        sender->next += frame.kind == FRAME_END || frame.kind == FRAME_FAILED;
    }
    return (ssize_t)used;
}

static void free_sender(void *state)
{
    g_autofree Sender *sender = state;
    for (size_t i = 0; i < sender->count; i++)
        fd_clear(&sender->ranges[i].fd);
    arena_free(sender->arena);
}

static bool check_request(const Atlas__ExportRequest *request, GError **error)
{
    for (size_t i = 0; i < request->n_ranges; i++) {
        const Atlas__ExportRange *range = request->ranges[i];
        if (range->n_hashes && (range->block_bytes < MIN_BLOCK_BYTES || range->block_bytes > MAX_BLOCK_BYTES))
            return fail(error, EINVAL, "a block must have from %u to %u bytes", MIN_BLOCK_BYTES,
                        MAX_BLOCK_BYTES);
    }
    return request->n_ranges <= MAX_EXPORT_RANGES ||
           fail(error, EMSGSIZE, "one request may ask for at most %d ranges", MAX_EXPORT_RANGES);
}

bool route_export(const Root *root, HttpExchange *exchange, GError **error)
{
    const Atlas__ExportRequest *request = exchange->request;
    if (!check_request(request, error))
        return false;
    Sender *sender = g_malloc0(sizeof(Sender) + request->n_ranges * sizeof(Range));
    sender->arena = g_steal_pointer(&exchange->arena);
    for (; sender->count < request->n_ranges; sender->count++)
        sender->ranges[sender->count] =
            open_range(root, request->ranges[sender->count], (uint32_t)sender->count);
    qsort(sender->ranges, sender->count, sizeof(Range), compare_places);
    for (const Range *range = sender->ranges; range < sender->ranges + sender->count; range++)
        if (range->end > range->position)
            posix_fadvise(range->fd, (off_t)range->position,
                          (off_t)MIN(range->end - range->position, READ_AHEAD_BYTES), POSIX_FADV_WILLNEED);
    exchange->produce = produce_frames;
    exchange->produce_state = sender;
    exchange->produce_free = free_sender;
    if (request->compress)
        copy_compress(exchange);
    return true;
}

static bool check_frame(const FrameReader *reader, GError **error)
{
    const Frame *frame = &reader->frame;
    bool fits = frame->offset <= INT64_MAX && frame->length <= INT64_MAX - frame->offset;
    return (fits && frame->range < reader->range_count &&
            frame->kind <= (reader->expects_same ? FRAME_SAME : FRAME_FAILED) &&
            (frame->kind == FRAME_DATA || frame->kind == FRAME_SAME) == (frame->length > 0)) ||
           fail(error, EPROTO, "a site sent a malformed frame");
}

bool copy_read(const void *data, size_t size, void *context, GError **error)
{
    FrameReader *reader = context;
    for (const char *next = data, *end = next + size; next < end;) {
        size_t count = MIN((size_t)(end - next), sizeof(Frame) - reader->header_bytes);
        memcpy((char *)&reader->frame + reader->header_bytes, next, count);
        next += count;
        reader->header_bytes += count;
        if (reader->header_bytes < sizeof(Frame))
            break;
        if (count && !check_frame(reader, error))
            return false;
        Frame piece = reader->frame;
        if (piece.kind == FRAME_DATA)
            piece.length = MIN(piece.length, (size_t)(end - next));
        if ((piece.length || piece.kind != FRAME_DATA) && !reader->take(&piece, next, reader->context, error))
            return false;
        next += piece.kind == FRAME_DATA ? piece.length : 0;
        reader->frame.offset += piece.length;
        reader->frame.length -= piece.length;
        reader->header_bytes = reader->frame.length ? sizeof(Frame) : 0;
    }
    return true;
}
