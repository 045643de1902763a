/* Listing a tar. Its members are later read in another order, so one that is compressed or comes through a
 * pipe is first written out plain. */
#include "cli/transfer/archive.h"

#include "base/clock.h"
#include "base/error.h"

#include <archive.h>
#include <archive_entry.h>
#include <unistd.h>
#include <zlib.h>

#define BUFFER_BYTES (256 * KIB)
#define TAR_BLOCK_BYTES 512

typedef struct archive Reader;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Reader, archive_read_free)

static bool fail_reading(Reader *reader, GError **error)
{
    const char *text = archive_error_string(reader);
    return fail(error, EBADMSG, "it is not a tar, or is damaged: %s", text ? text : "it ends early");
}

/* libarchive does not look at gzip's checksum. zlib passes on what is not gzip. */
static bool copy_gunzipped(int from, int to, GError **error)
{
    gzFile source = gzdopen(dup(from), "r");
    if (!source)
        return fail_errno(error, "read");
    g_autofree char *buffer = g_malloc(BUFFER_BYTES);
    int count = 0;
    bool written = true;
    gzbuffer(source, BUFFER_BYTES);
    while (written && (count = gzread(source, buffer, BUFFER_BYTES)) > 0)
        written = io_write(to, buffer, (size_t)count, error) || fail_prefix(error, "%s", g_get_tmp_dir());
    int status = gzclose(source);
    return written && ((!count && status == Z_OK) ||
                       fail(error, EBADMSG, "it is damaged or cut short, and cannot be decompressed"));
}

static bool copy_decompressed(int from, int to, GError **error)
{
    g_autoptr(Reader) reader = archive_read_new();
    archive_read_support_filter_zstd(reader);
    archive_read_support_filter_xz(reader);
    archive_read_support_filter_bzip2(reader);
    archive_read_support_format_raw(reader);
    return (archive_read_open_fd(reader, from, BUFFER_BYTES) == ARCHIVE_OK &&
            archive_read_next_header(reader, &(struct archive_entry *){NULL}) == ARCHIVE_OK &&
            archive_read_data_into_fd(reader, to) == ARCHIVE_OK) ||
           fail_reading(reader, error);
}

static bool starts_with(int fd, const char *magic, size_t size, uint64_t offset)
{
    char found[8];
    return io_read_at(fd, found, size, offset, NULL) == (ssize_t)size && memcmp(found, magic, size) == 0;
}

static bool is_compressed(int fd)
{
    return !starts_with(fd, "ustar", 5, 257) &&
           (starts_with(fd, "\x28\xb5\x2f\xfd", 4, 0) || starts_with(fd, "\3757zXZ", 5, 0) ||
            starts_with(fd, "BZh", 3, 0));
}

static bool write_plain(Archive *archive, int *fd, bool (*copy)(int from, int to, GError **error),
                        GError **error)
{
    g_auto(Fd) plain = io_open_scratch(g_get_tmp_dir(), error);
    if (plain < 0 || !copy(*fd, plain, error))
        return false;
    fd_clear(&archive->stream);
    *fd = archive->stream = g_steal_fd(&plain);
    return lseek(*fd, 0, SEEK_SET) == 0 || fail_errno(error, "seek");
}

/* Its runs of data lie back to back in the archive. */
static bool expand_sparse(Archive *archive, Reader *reader, ArchiveEntry *entry, GError **error)
{
    if (!archive_make_room(archive, entry, error))
        return false;
    for (;;) {
        const void *data = NULL;
        size_t size = 0;
        la_int64_t offset = 0;
        int status = archive_read_data_block(reader, &data, &size, &offset);
        if (status != ARCHIVE_OK)
            return status == ARCHIVE_EOF || fail_reading(reader, error);
        if ((uint64_t)offset > entry->size || size > entry->size - (uint64_t)offset)
            return fail(error, EBADMSG, "the entry %s has data past its end", entry->path);
        if (!io_write_at(entry->fd, data, size, entry->offset + (uint64_t)offset, error))
            return false;
    }
}

static bool take_entry(Archive *archive, Reader *reader, struct archive_entry *header, int fd,
                       uint64_t length, GError **error)
{
    const char *first = archive_entry_hardlink(header);
    ArchiveEntry entry = {.path = archive_entry_pathname(header),
                          .link = first ? first : archive_entry_symlink(header),
                          .mode = first ? 0 : archive_entry_mode(header),
                          .uid = (uint32_t)archive_entry_uid(header),
                          .gid = (uint32_t)archive_entry_gid(header),
                          .fd = fd,
                          .offset = (uint64_t)archive_filter_bytes(reader, 0),
                          .mtime_ns = timespec_to_ns((struct timespec){archive_entry_mtime(header),
                                                                       archive_entry_mtime_nsec(header)})};
    if (!entry.path || (S_ISLNK(entry.mode) && (!entry.link || !*entry.link)))
        return fail(error, EBADMSG, "an entry's name cannot be read");
    if (!first && !S_ISREG(entry.mode) && !S_ISDIR(entry.mode) && !S_ISLNK(entry.mode) &&
        !S_ISFIFO(entry.mode))
        return fail(error, EINVAL, "the entry %s is a device", entry.path);
    entry.link = first || S_ISLNK(entry.mode) ? entry.link : NULL;
    entry.size = S_ISREG(entry.mode) ? (uint64_t)archive_entry_size(header) : 0;
    if (entry.size && archive_entry_sparse_count(header))
        return expand_sparse(archive, reader, &entry, error) && archive_add(archive, entry, error);
    if (entry.offset > length || entry.size > length - entry.offset)
        return fail(error, EBADMSG, "it ends in the middle of %s", entry.path);
    return archive_add(archive, entry, error);
}

bool tar_list(Archive *archive, GError **error)
{
    int fd = archive->source;
    bool plain = lseek(fd, 0, SEEK_CUR) == 0 && !starts_with(fd, "\x1f\x8b", 2, 0);
    if ((!plain && !write_plain(archive, &fd, copy_gunzipped, error)) ||
        (is_compressed(fd) && !write_plain(archive, &fd, copy_decompressed, error)))
        return false;
    struct stat info;
    if (fstat(fd, &info) != 0)
        return fail_errno(error, "stat");
    g_autoptr(Reader) reader = archive_read_new();
    archive_read_support_format_tar(reader);
    if (archive_read_open_fd(reader, fd, BUFFER_BYTES) != ARCHIVE_OK)
        return fail_reading(reader, error);
    for (;;) {
        struct archive_entry *header = NULL;
        int status = archive_read_next_header(reader, &header);
        /* One that is cut between two entries lacks only the blocks of zeros. */
        if (status == ARCHIVE_EOF)
            return archive_read_header_position(reader) + TAR_BLOCK_BYTES <= info.st_size ||
                   fail(error, EBADMSG, "it is cut short: it has no end mark");
        /* The warning is that a name is not in the locale's encoding, and it is then given as it is. */
        if (status != ARCHIVE_OK &&
            (status != ARCHIVE_WARN || !strstr(archive_error_string(reader), "locale")))
            return fail_reading(reader, error);
        if (!take_entry(archive, reader, header, fd, (uint64_t)info.st_size, error))
            return false;
    }
}
