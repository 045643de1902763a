/* The log is the files atlasfs-backups/labels-TIME-RANDOM. An agent starts a new one each day and each time
 * that it starts, so a record that a crash cut short hides no other. Numbers are little-endian. A file starts
 * with:
 *
 *   0   8  "ATLASLBL"
 *   8   4  format version
 *
 * and each record is:
 *
 *   0   8  XXH3-64 of the label
 *   8   4  bytes of the label
 *   12     a Label (proto/types.proto) */
#include "dcm/labels.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/io.h"
#include "base/portability.h"

#include <fcntl.h>
#include <inttypes.h>
#include <xxhash.h>

#define LABELS_MAGIC "ATLASLBL"
#define LABELS_FORMAT 1
#define LABELS_PREFIX "labels-"
#define KEEP_NS (30 * DAY_NS)
#define PAGE_BYTES MIB

_Static_assert(G_BYTE_ORDER == G_LITTLE_ENDIAN, "the log's structs are written as they lie in memory");

typedef struct __attribute__((packed)) {
    char magic[8] NONSTRING;
    uint32_t format;
} LogHeader;

typedef struct __attribute__((packed)) {
    uint64_t checksum;
    uint32_t size;
} LabelHeader;

void labels_add(GByteArray *labels, const Atlas__Label *label, const Atlas__Sealed *sealed)
{
    if (!label)
        return;
    Atlas__Label whole = *label;
    whole.size = sealed->size;
    whole.mtime_ns = sealed->mtime_ns;
    whole.checksum = sealed->checksum;
    g_autoptr(GBytes) packed = message_pack(&whole);
    size_t size = 0;
    const uint8_t *data = g_bytes_get_data(packed, &size);
    LabelHeader header = {XXH3_64bits(data, size), (uint32_t)size};
    if (sizeof(header) + size > PAGE_BYTES)
        return;
    g_byte_array_append(labels, (const uint8_t *)&header, sizeof(header));
    g_byte_array_append(labels, data, header.size);
}

static bool append(const Root *root, const char *name, const GByteArray *labels, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, BACKUPS_DIRECTORY, true, error);
    if (directory < 0)
        return false;
    g_auto(Fd) fd = root_open_beneath(directory, name, O_WRONLY | O_CREAT | O_APPEND);
    if (fd < 0)
        return fail_errno(error, "open %s", name);
    bool first = lseek(fd, 0, SEEK_END) == 0;
    return (!first || io_write(fd, &(LogHeader){LABELS_MAGIC, LABELS_FORMAT}, sizeof(LogHeader), error)) &&
           io_write(fd, labels->data, labels->len, error) &&
           (fdatasync(fd) == 0 || fail_errno(error, "sync")) &&
           (!first || io_sync_directory(directory, ".", error));
}

void labels_save(const Root *root, const GByteArray *labels)
{
    static GMutex lock;
    static char name[64];
    static int64_t started_ns;
    if (!labels->len)
        return;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    if (clock_wall_ns() - started_ns > DAY_NS) {
        started_ns = clock_wall_ns();
        g_snprintf(name, sizeof(name), LABELS_PREFIX "%s-%08" PRIx32, clock_stamp(started_ns).text,
                   g_random_int());
    }
    g_autoptr(GError) error = NULL;
    if (append(root, name, labels, &error))
        return;
    g_warning("note the names of objects: %s", error->message);
    started_ns = 0;
}

size_t labels_parse(const uint8_t *data, size_t size, Atlas__Labels *page, Arena *arena)
{
    size_t used = 0;
    for (LabelHeader header; size - used >= sizeof(header); used += sizeof(header) + header.size) {
        memcpy(&header, data + used, sizeof(header));
        const uint8_t *packed = data + used + sizeof(header);
        bool whole = header.size <= size - used - sizeof(header) &&
                     XXH3_64bits(packed, header.size) == header.checksum;
        Atlas__Label *label =
            whole ? message_unpack(arena, &atlas__label__descriptor, packed, header.size, NULL) : NULL;
        if (!label)
            break;
        MESSAGE_APPEND(arena, page, labels, label);
    }
    return used;
}

static bool read_log(int directory, const char *name, MessageSink take, void *context, GError **error)
{
    g_auto(Fd) fd = root_open_beneath(directory, name, O_RDONLY);
    LogHeader header = {0};
    if (fd < 0 || io_read_at(fd, &header, sizeof(header), 0, NULL) != sizeof(header) ||
        memcmp(header.magic, LABELS_MAGIC, sizeof(header.magic)) != 0)
        return true;
    if (header.format > LABELS_FORMAT)
        return fail(error, ENOTSUP, "%s has format %u, newer than this release reads (%d): upgrade atlasfs",
                    name, header.format, LABELS_FORMAT);
    g_autofree uint8_t *data = g_malloc(PAGE_BYTES);
    for (uint64_t offset = sizeof(header);;) {
        g_autoptr(Arena) arena = arena_new();
        Atlas__Labels *page = MESSAGE_NEW(arena, labels);
        ssize_t size = io_read_at(fd, data, PAGE_BYTES, offset, NULL);
        offset += labels_parse(data, (size_t)MAX(size, 0), page, arena);
        if (!page->n_labels)
            return true;
        if (!take(page, context, error))
            return false;
    }
}

bool labels_read(const Root *root, MessageSink take, void *context, GError **error)
{
    g_auto(Fd) directory = root_open_directory(root, BACKUPS_DIRECTORY, false, NULL);
    g_autoptr(GPtrArray) names = io_list_directory(directory, NULL);
    for (unsigned i = 0; names && i < names->len; i++)
        if (g_str_has_prefix(names->pdata[i], LABELS_PREFIX) &&
            !read_log(directory, names->pdata[i], take, context, error))
            return false;
    return true;
}

void labels_expire(const Root *root)
{
    root_prune(root, BACKUPS_DIRECTORY, LABELS_PREFIX, KEEP_NS);
}
