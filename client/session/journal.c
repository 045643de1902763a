/* The journal is the files journal/SEQ, each named for the sequence number of its first record, in 16
 * hexadecimal digits. A file that is begun while an earlier one is still needed is journal/SEQ-PREVIOUS, with
 * the number of the record before it. A power cut may take any file or the end of it, and that shows the gap.
 * Numbers are little-endian. A file starts with:
 *
 *   0   8  "ATLASJNL"
 *   8   4  format version
 *
 * and each record is:
 *
 *   0   8  XXH3-64 of the parts, each seeded with the one before and the first with that of bytes 8 to 27
 *   8   8  sequence number
 *   16  4  bytes of the operation
 *   20  4  bytes of the sites
 *   24  4  bytes of the body, plus one; 0 for none
 *   28     an Op (proto/ops.proto); the sites' ids, 4 bytes each; the body */
#include "client/session/journal.h"

#include "base/error.h"
#include "base/io.h"
#include "base/portability.h"

#include <fcntl.h>
#include <glib/gstdio.h>
#include <inttypes.h>
#include <sys/uio.h>
#include <xxhash.h>

#define JOURNAL_MAGIC "ATLASJNL"
#define JOURNAL_FORMAT 1
#define SEGMENT_BYTES (8 * MIB)

_Static_assert(G_BYTE_ORDER == G_LITTLE_ENDIAN, "the journal's structs are written as they lie in memory");

typedef struct __attribute__((packed)) {
    char magic[8] NONSTRING;
    uint32_t format;
} FileHeader;

enum {
    PART_OP,
    PART_SITES,
    PART_BODY,
    PART_COUNT
};

typedef struct __attribute__((packed)) {
    uint64_t checksum;
    uint64_t seq;
    uint32_t sizes[PART_COUNT];
} RecordHeader;

typedef struct {
    char *path;
    uint64_t last_seq;
    bool synced;
} Segment;

struct Journal {
    char *directory;
    GQueue segments;
    int fd; /* of the last, or -1 if the next record starts a new one */
    uint64_t size;
    uint64_t last_seq; /* of the last record that was written whole */
    bool unsynced;     /* files have been made or removed */
};

void record_clear(Record *record)
{
    g_clear_pointer(&record->op, g_bytes_unref);
    g_clear_pointer(&record->body, g_bytes_unref);
    g_clear_pointer(&record->sites, g_bytes_unref);
}

Atlas__Op *record_unpack(const Record *record, Arena *arena, GError **error)
{
    size_t size = 0;
    const void *data = g_bytes_get_data(record->op, &size);
    Atlas__Op *op = message_unpack(arena, &atlas__op__descriptor, data, size, error);
    if (op && record->body && (op->kind_case != ATLAS__OP__KIND_UPDATE || !op->update->placed)) {
        error_set(error, EBADMSG, "a record has bytes but no object for them");
        return NULL;
    }
    return op;
}

static uint64_t checksum_of(const RecordHeader *header, const struct iovec parts[PART_COUNT])
{
    uint64_t sum = XXH3_64bits((const char *)header + sizeof(uint64_t), sizeof(*header) - sizeof(uint64_t));
    for (int i = 0; i < PART_COUNT; i++)
        sum = XXH3_64bits_withSeed(parts[i].iov_base, parts[i].iov_len, sum);
    return sum;
}

static struct iovec vector_of(GBytes *bytes)
{
    size_t size = 0;
    const void *data = bytes ? g_bytes_get_data(bytes, &size) : NULL;
    return (struct iovec){(void *)data, size};
}

/* Writes the record at `*size`, the end of the file, and advances that. */
static bool write_record(int fd, uint64_t *size, const Record *record, GError **error)
{
    FileHeader file = {JOURNAL_MAGIC, JOURNAL_FORMAT};
    RecordHeader header = {.seq = record->seq};
    struct iovec vectors[] = {{&file, *size ? 0 : sizeof(file)},
                              {&header, sizeof(header)},
                              vector_of(record->op),
                              vector_of(record->sites),
                              vector_of(record->body)};
    const struct iovec *parts = vectors + 2;
    size_t total = vectors[0].iov_len + vectors[1].iov_len;
    for (int i = 0; i < PART_COUNT; i++) {
        header.sizes[i] = (uint32_t)parts[i].iov_len + (i == PART_BODY && record->body);
        total += parts[i].iov_len;
    }
    header.checksum = checksum_of(&header, parts);
    ssize_t written = pwritev(fd, vectors, G_N_ELEMENTS(vectors), (off_t)*size);
    if (written >= 0 && (size_t)written < total)
        errno = ENOSPC;
    if (written != (ssize_t)total) {
        error_set_errno(error, "write the journal");
        /* What was left of it would hide the files after this one. */
        if (ftruncate(fd, (off_t)*size) != 0)
            g_warning("cut the journal back: %s", g_strerror(errno));
        return false;
    }
    *size += total;
    return true;
}

/* Returns false at the end of the file, or at a record that is not whole. */
static bool parse_record(const char **next, const char *end, Record *record)
{
    RecordHeader header;
    if ((size_t)(end - *next) < sizeof(header))
        return false;
    memcpy(&header, *next, sizeof(header));
    const char *at = *next + sizeof(header);
    struct iovec parts[PART_COUNT];
    for (int i = 0; i < PART_COUNT; i++) {
        parts[i] = (struct iovec){(void *)at, header.sizes[i] - (i == PART_BODY && header.sizes[i])};
        if (parts[i].iov_len > (size_t)(end - at))
            return false;
        at += parts[i].iov_len;
    }
    if (header.checksum != checksum_of(&header, parts))
        return false;
    *record = (Record){.seq = header.seq, .op = g_bytes_new(parts[PART_OP].iov_base, parts[PART_OP].iov_len)};
    if (header.sizes[PART_BODY]) {
        record->sites = g_bytes_new(parts[PART_SITES].iov_base, parts[PART_SITES].iov_len);
        record->body = g_bytes_new(parts[PART_BODY].iov_base, parts[PART_BODY].iov_len);
    }
    *next = at;
    return true;
}

static bool read_file(const char *path, GArray *records, bool *whole, GError **error)
{
    g_autofree char *data = NULL;
    size_t size = 0;
    FileHeader header = {0};
    if (!g_file_get_contents(path, &data, &size, error))
        return false;
    memcpy(&header, data, MIN(size, sizeof(header)));
    /* After a power cut a file may hold anything. */
    *whole = false;
    if (size < sizeof(header) || memcmp(header.magic, JOURNAL_MAGIC, sizeof(header.magic)) != 0)
        return true;
    if (header.format > JOURNAL_FORMAT)
        return fail(error, ENOTSUP, "%s has format %u, newer than this release reads (%d): upgrade atlasfs",
                    path, header.format, JOURNAL_FORMAT);
    const char *next = data + sizeof(header);
    for (Record record; parse_record(&next, data + size, &record);)
        g_array_append_val(records, record);
    *whole = next == data + size;
    return true;
}

static GPtrArray *list_segments(const char *directory, GError **error)
{
    g_auto(Fd) fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0)
        return io_list_directory(fd, error);
    error_set_errno(error, "open %s", directory);
    return NULL;
}

bool journal_has_records(const char *cache_directory)
{
    g_autofree char *directory = g_build_filename(cache_directory, "journal", NULL);
    g_autoptr(GError) error = NULL;
    g_autoptr(GPtrArray) names = list_segments(directory, &error);
    return names ? names->len : !error_is(error, ENOENT);
}

static void add_segment(Journal *journal, const char *path, uint64_t last_seq)
{
    g_queue_push_tail(&journal->segments,
                      g_memdup2(&(Segment){g_strdup(path), last_seq, false}, sizeof(Segment)));
    journal->unsynced = true;
}

static uint64_t last_seq_of(const GArray *records)
{
    return records->len ? g_array_index(records, Record, records->len - 1).seq : 0;
}

/* An operation rests on those before it. Without them, the rename of a new file over an old one could put
 * an empty file in the place of one that was synced. */
static bool read_segments(const char *directory, GPtrArray *names, uint64_t committed_seq, GArray *records,
                          GError **error)
{
    bool whole = true;
    for (unsigned i = 0; i < names->len; i++) {
        g_autofree char *path = g_build_filename(directory, names->pdata[i], NULL);
        const char *dash = strchr(names->pdata[i], '-');
        uint64_t previous = dash ? g_ascii_strtoull(dash + 1, NULL, 16) : 0;
        bool follows = dash ? previous <= committed_seq || previous == last_seq_of(records) : whole;
        unsigned before = records->len;
        if (!read_file(path, records, &whole, error))
            return false;
        if (!follows)
            g_array_set_size(records, before);
        whole &= follows;
    }
    if (!whole)
        g_warning("the journal in %s is cut short: changes after its last whole record are lost", directory);
    return true;
}

Journal *journal_open(const char *cache_directory, uint64_t committed_seq, GArray *records, GError **error)
{
    g_autofree char *directory = g_build_filename(cache_directory, "journal", NULL);
    if (g_mkdir_with_parents(directory, 0700) != 0) {
        error_set_errno(error, "make %s", directory);
        return NULL;
    }
    g_autoptr(GPtrArray) names = list_segments(directory, error);
    if (!names || !read_segments(directory, names, committed_seq, records, error))
        return NULL;
    Journal *journal = g_new(Journal, 1);
    *journal = (Journal){.directory = g_steal_pointer(&directory),
                         .segments = G_QUEUE_INIT,
                         .fd = -1,
                         .last_seq = last_seq_of(records)};
    for (unsigned i = 0; i < names->len; i++) {
        g_autofree char *path = g_build_filename(journal->directory, names->pdata[i], NULL);
        add_segment(journal, path, journal->last_seq);
    }
    return journal;
}

bool journal_append(Journal *journal, const Record *record, GError **error)
{
    if (journal->fd < 0 || journal->size >= SEGMENT_BYTES) {
        g_autofree char *path = journal->segments.length
                                    ? g_strdup_printf("%s/%016" PRIx64 "-%016" PRIx64, journal->directory,
                                                      record->seq, journal->last_seq)
                                    : g_strdup_printf("%s/%016" PRIx64, journal->directory, record->seq);
        fd_clear(&journal->fd);
        journal->fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
        journal->size = 0;
        if (journal->fd < 0)
            return fail_errno(error, "open %s", path);
        add_segment(journal, path, record->seq);
    }
    ((Segment *)g_queue_peek_tail(&journal->segments))->last_seq = record->seq;
    if (!write_record(journal->fd, &journal->size, record, error))
        return false;
    journal->last_seq = record->seq;
    return true;
}

int journal_prepare_sync(Journal *journal, GError **error)
{
    for (GList *item = journal->segments.head; item && item->next; item = item->next) {
        Segment *segment = item->data;
        g_auto(Fd) fd = segment->synced ? -1 : open(segment->path, O_RDONLY | O_CLOEXEC);
        if (!segment->synced && (fd < 0 || fdatasync(fd) != 0)) {
            error_set_errno(error, "sync %s", segment->path);
            return -1;
        }
        segment->synced = true;
    }
    if (journal->unsynced && !io_sync_directory(AT_FDCWD, journal->directory, error))
        return -1;
    journal->unsynced = false;
    int fd = fcntl(journal->fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        error_set_errno(error, "sync the journal");
    return fd;
}

static bool trim(Journal *journal, uint64_t seq, GError **error)
{
    for (Segment *first = NULL; (first = g_queue_peek_head(&journal->segments)) && first->last_seq < seq;) {
        if (g_unlink(first->path) != 0 && errno != ENOENT)
            return fail_errno(error, "remove %s", first->path);
        g_free(first->path);
        g_free(g_queue_pop_head(&journal->segments));
    }
    if (!journal->segments.length)
        fd_clear(&journal->fd);
    return true;
}

void journal_trim(Journal *journal, uint64_t seq)
{
    trim(journal, seq, NULL);
}

bool journal_clear(Journal *journal, GError **error)
{
    if (!trim(journal, UINT64_MAX, error) ||
        (journal->unsynced && !io_sync_directory(AT_FDCWD, journal->directory, error)))
        return false;
    journal->unsynced = false;
    return true;
}

bool record_save(const Record *record, const char *path, GError **error)
{
    g_autofree char *directory = g_path_get_dirname(path);
    g_autofree char *parent = g_path_get_dirname(directory);
    if (g_mkdir_with_parents(directory, 0700) != 0)
        return fail_errno(error, "make %s", directory);
    g_auto(Fd) fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    uint64_t size = 0;
    if (fd < 0)
        return fail_errno(error, "open %s", path);
    if (write_record(fd, &size, record, error) && (fsync(fd) == 0 || fail_errno(error, "sync %s", path)))
        return io_sync_directory(AT_FDCWD, directory, error) && io_sync_directory(AT_FDCWD, parent, error);
    g_unlink(path);
    return false;
}

bool record_load(Record *record, const char *path, GError **error)
{
    g_autoptr(GArray) records = g_array_new(FALSE, FALSE, sizeof(Record));
    g_array_set_clear_func(records, (GDestroyNotify)record_clear);
    bool whole = false;
    if (!read_file(path, records, &whole, error))
        return false;
    if (!records->len)
        return fail(error, EBADMSG, "%s is cut short", path);
    *record = g_array_index(records, Record, 0);
    g_array_index(records, Record, 0) = (Record){0};
    return true;
}
