#include "dcm/bricks.h"

#include "base/error.h"
#include "base/portability.h"

#include <fcntl.h>

#define MAGIC "ATLASBRK"
#define RUN_FORMAT 1
/* Reading through a gap this short costs a disk less than another request does. */
#define MAX_GAP_BYTES (32 * KIB)
/* The kernel reads no more than its own limit ahead for one piece of advice. */
#define ADVICE_BYTES (2 * MIB)
#define MAX_ADVISED_BYTES (256 * MIB)

typedef struct {
    char magic[8] NONSTRING;
    uint32_t format, first, count, zero;
} RunHeader;

typedef struct {
    uint64_t offset;
    uint32_t size, check;
} RunEntry;

typedef struct {
    PlaneHead head;
    int fd;
    uint64_t offset;
} Wanted;

struct BrickReader {
    GArray *wanted;
    GArray *fds;
    uint64_t advised_bytes;
};

static uint64_t entry_offset(uint32_t index)
{
    return sizeof(RunHeader) + (uint64_t)index * sizeof(RunEntry);
}

RunDraft run_draft(const Bricking *bricking, uint32_t run)
{
    g_assert(run < bricking->run_count);
    uint32_t count = (bricking->runs[run + 1] - bricking->runs[run]) * bricking->bands;
    return (RunDraft){bricking->runs[run] * bricking->bands, count, 0, entry_offset(count)};
}

bool run_add(RunDraft *draft, int fd, const PlaneHead *head, const void *packed, GError **error)
{
    g_assert(head->plane - draft->first < draft->count && draft->written < draft->count);
    RunHeader header = {MAGIC, RUN_FORMAT, draft->first, draft->count, 0};
    RunEntry entry = {draft->size, head->size, head->check};
    draft->size += head->size;
    return (draft->written++ || io_write_at(fd, &header, sizeof(header), 0, error)) &&
           io_write_at(fd, &entry, sizeof(entry), entry_offset(head->plane - draft->first), error) &&
           io_write_at(fd, packed, head->size, entry.offset, error);
}

static bool read_exactly(int fd, void *buffer, size_t size, uint64_t offset, GError **error)
{
    ssize_t count = io_read_at(fd, buffer, size, offset, error);
    return count >= 0 && ((size_t)count == size || fail(error, EBADMSG, "a run of bricks is cut short"));
}

/* The entries from the first plane that is asked for to the last. */
static RunEntry *read_entries(int fd, const Atlas__RunPlanes *run, GError **error)
{
    RunHeader header;
    if (!read_exactly(fd, &header, sizeof(header), 0, error))
        return NULL;
    bool valid =
        memcmp(header.magic, MAGIC, sizeof(header.magic)) == 0 && header.count <= BRICKING_MAX_PLANES;
    for (size_t i = 0; i < run->n_planes; i++)
        valid &= run->planes[i] >= (i ? run->planes[i - 1] : header.first) &&
                 run->planes[i] - header.first < header.count;
    if (!valid || header.format != RUN_FORMAT) {
        error_set(error, valid ? ENOTSUP : EBADMSG, "a run of bricks is damaged, or of a newer format");
        return NULL;
    }
    size_t size = (run->planes[run->n_planes - 1] - run->planes[0] + 1) * sizeof(RunEntry);
    g_autofree RunEntry *entries = g_malloc(size);
    return read_exactly(fd, entries, size, entry_offset(run->planes[0] - header.first), error)
               ? g_steal_pointer(&entries)
               : NULL;
}

static int compare_offsets(const void *a, const void *b)
{
    uint64_t first = ((const Wanted *)a)->offset, second = ((const Wanted *)b)->offset;
    return (first > second) - (first < second);
}

static void advise(BrickReader *reader, const Wanted *planes, size_t count)
{
    g_autofree Wanted *sorted = g_memdup2(planes, count * sizeof(Wanted));
    qsort(sorted, count, sizeof(Wanted), compare_offsets);
    for (size_t i = 0; i < count && reader->advised_bytes < MAX_ADVISED_BYTES;) {
        uint64_t start = sorted[i].offset, end = start;
        for (; i < count && sorted[i].offset <= end + MAX_GAP_BYTES && end - start < ADVICE_BYTES / 2; i++)
            end = sorted[i].offset + sorted[i].head.size;
        if (end > start)
            posix_fadvise(planes->fd, (off_t)start, (off_t)(end - start), POSIX_FADV_WILLNEED);
        reader->advised_bytes += end - start;
    }
}

static void add_run(BrickReader *reader, const Atlas__RunPlanes *run, int fd, GError *cause)
{
    g_autoptr(GError) error = cause;
    g_autofree RunEntry *entries = fd < 0 ? NULL : read_entries(fd, run, &error);
    for (size_t i = 0; i < run->n_planes; i++) {
        const RunEntry *entry = entries ? &entries[run->planes[i] - run->planes[0]] : NULL;
        Wanted wanted = {{run->planes[i], 0, (uint32_t)(error ? error_code(error) : EBADMSG)}, fd, 0};
        if (entry && entry->size && entry->size <= PLANE_MAX_PACKED_BYTES && entry->offset <= INT64_MAX / 2)
            wanted = (Wanted){{run->planes[i], entry->size, entry->check}, fd, entry->offset};
        g_array_append_val(reader->wanted, wanted);
    }
    if (entries)
        advise(reader, &g_array_index(reader->wanted, Wanted, reader->wanted->len - run->n_planes),
               run->n_planes);
}

BrickReader *brick_reader_new(Atlas__RunPlanes *const *runs, size_t count,
                              int (*open)(const char *path, void *context, GError **error), void *context)
{
    BrickReader *reader = g_new(BrickReader, 1);
    *reader =
        (BrickReader){g_array_new(FALSE, FALSE, sizeof(Wanted)), g_array_new(FALSE, FALSE, sizeof(int)), 0};
    g_array_set_clear_func(reader->fds, (GDestroyNotify)fd_clear);
    g_autofree GError **causes = g_new0(GError *, count + 1);
    /* Every index is on its way before the first is waited for. */
    for (size_t i = 0; i < count; i++) {
        int fd = runs[i]->n_planes ? open(bytes_text(runs[i]->path), context, &causes[i]) : -1;
        g_array_append_val(reader->fds, fd);
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
        posix_fadvise(fd, 0, 4 * KIB, POSIX_FADV_WILLNEED);
    }
    for (size_t i = 0; i < count; i++)
        add_run(reader, runs[i], g_array_index(reader->fds, int, i), causes[i]);
    return reader;
}

void brick_reader_free(BrickReader *reader)
{
    g_array_unref(reader->wanted);
    g_array_unref(reader->fds);
    g_free(reader);
}

size_t brick_reader_count(const BrickReader *reader)
{
    return reader->wanted->len;
}

void brick_reader_get(const BrickReader *reader, size_t index, GString *out)
{
    g_assert(index < reader->wanted->len);
    const Wanted *wanted = &g_array_index(reader->wanted, Wanted, index);
    PlaneHead head = wanted->head;
    char *at = string_reserve(out, sizeof(head) + head.size);
    g_autoptr(GError) error = NULL;
    if (head.size && !read_exactly(wanted->fd, at + sizeof(head), head.size, wanted->offset, &error))
        head = (PlaneHead){head.plane, 0, (uint32_t)error_code(error)};
    string_end_at(out, (char *)mempcpy(at, &head, sizeof(head)) + head.size);
}

typedef struct {
    BrickReader *reader;
    size_t next, sent;
    GString *plane;
} Reply;

static ssize_t produce_planes(void *state, char *buffer, size_t size)
{
    Reply *reply = state;
    size_t used = 0;
    while (used < size &&
           (reply->sent < reply->plane->len || reply->next < brick_reader_count(reply->reader))) {
        if (reply->sent == reply->plane->len) {
            reply->sent = 0;
            brick_reader_get(reply->reader, reply->next++, g_string_truncate(reply->plane, 0));
        }
        size_t count = MIN(size - used, reply->plane->len - reply->sent);
        memcpy(buffer + used, reply->plane->str + reply->sent, count);
        used += count;
        reply->sent += count;
    }
    return (ssize_t)used;
}

static void free_reply(void *state)
{
    g_autofree Reply *reply = state;
    brick_reader_free(reply->reader);
    g_string_free(reply->plane, TRUE);
}

static int open_run(const char *path, void *root, GError **error)
{
    return root_open(root, path, O_RDONLY, error);
}

bool route_bricks(const Root *root, HttpExchange *exchange, GError **error)
{
    const Atlas__BricksRequest *request = exchange->request;
    size_t planes = 0;
    for (size_t i = 0; i < request->n_runs; i++)
        planes += request->runs[i]->n_planes;
    if (request->n_runs > MAX_RUNS_PER_REQUEST || planes > BRICKING_MAX_PLANES)
        return fail(error, EMSGSIZE, "one request may ask for at most %d runs and %d planes",
                    MAX_RUNS_PER_REQUEST, BRICKING_MAX_PLANES);
    Reply reply = {brick_reader_new(request->runs, request->n_runs, open_run, (void *)root),
                   .plane = g_string_new(NULL)};
    exchange->produce = produce_planes;
    exchange->produce_state = g_memdup2(&reply, sizeof(reply));
    exchange->produce_free = free_reply;
    return true;
}
