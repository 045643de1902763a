#include "gateway/hdfs/writers.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "base/process.h"
#include "base/random.h"

#include <inttypes.h>

#define SWEEP_US (250 * MILLISECOND_US)

enum {
    MAX_WRITERS = 4096
};

struct Writer {
    uint64_t ino;
    char *client;
    uint32_t uid;
    int64_t renewed_us; /* atomic */

    GMutex lock;    /* held through I/O, and never with the table's */
    Upload *upload; /* NULL once it is closed */
    uint64_t block, block_start;
    bool unflushed;
};

static struct {
    GMutex lock;
    GHashTable *table;
    int64_t lease_us;
} writers;

static void clear_writer(void *data)
{
    Writer *writer = data;
    g_clear_pointer(&writer->upload, upload_free);
    g_mutex_clear(&writer->lock);
    g_free(writer->client);
}

void writer_unref(Writer *writer)
{
    g_atomic_rc_box_release_full(writer, clear_writer);
}

static void renew(Writer *writer)
{
    __atomic_store_n(&writer->renewed_us, clock_now_us(), __ATOMIC_RELAXED);
}

static bool fail_closed(GError **error)
{
    return fail(
        error, ENOLCK,
        "the file is not open for this client: it was closed, its lease ran out, or the gateway restarted");
}

static Writer *find(uint64_t ino)
{
    LOCK(&writers);
    Writer *writer = g_hash_table_lookup(writers.table, &ino);
    return writer ? g_atomic_rc_box_acquire(writer) : NULL;
}

bool writers_have(uint64_t ino)
{
    LOCK(&writers);
    return g_hash_table_contains(writers.table, &ino);
}

bool writers_check_room(GError **error)
{
    LOCK(&writers);
    return g_hash_table_size(writers.table) < MAX_WRITERS ||
           fail(error, EMFILE, "the gateway has %d files open for writing, which is its limit", MAX_WRITERS);
}

void writers_add(Upload *upload, const char *client, uint32_t uid)
{
    Writer *writer = g_atomic_rc_box_new(Writer);
    *writer = (Writer){upload->item.attr.ino, g_strdup(client), uid, clock_now_us(), .upload = upload};
    LOCK(&writers);
    g_hash_table_replace(writers.table, &writer->ino, writer);
}

static bool is_of(const Writer *writer, const char *client, uint32_t uid)
{
    return writer->uid == uid && g_str_equal(writer->client, client);
}

Writer *writers_find(uint64_t ino, const char *client, uint32_t uid, GError **error)
{
    g_autoptr(Writer) writer = find(ino);
    if (!writer || !is_of(writer, client, uid)) {
        fail_closed(error);
        return NULL;
    }
    renew(writer);
    return g_steal_pointer(&writer);
}

static bool has_block(Writer *writer, uint64_t block)
{
    LOCK(writer);
    return block && writer->block == block;
}

Writer *writers_find_block(uint64_t ino, uint64_t block, GError **error)
{
    g_autoptr(Writer) writer = find(ino);
    return (writer && has_block(writer, block)) || fail_closed(error) ? g_steal_pointer(&writer) : NULL;
}

void writers_renew(const char *client, uint32_t uid)
{
    LOCK(&writers);
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, writers.table);
    for (Writer *writer = NULL; g_hash_table_iter_next(&iterator, NULL, (void **)&writer);)
        if (is_of(writer, client, uid))
            renew(writer);
}

uint64_t writer_start_block(Writer *writer, uint64_t *offset, GError **error)
{
    LOCK(writer);
    if (!writer->upload)
        return fail_closed(error);
    *offset = writer->block_start = writer->upload->size;
    return writer->block = random_id();
}

bool writer_write(Writer *writer, uint64_t block, const void *data, size_t size, uint64_t offset,
                  GError **error)
{
    renew(writer);
    LOCK(writer);
    writer->unflushed |= size > 0;
    return writer->upload && writer->block == block
               ? upload_write(writer->upload, data, size, writer->block_start + offset, error)
               : fail_closed(error);
}

bool writer_flush(Writer *writer, bool durably, GError **error)
{
    LOCK(writer);
    Upload *upload = writer->upload;
    if (!upload)
        return fail_closed(error);
    if (durably ? !file_sync(upload->file, error)
                : writer->unflushed &&
                      !(file_flush(upload->file, error) && names_sync(upload->client, writer->ino, error)))
        return false;
    writer->unflushed = false;
    return true;
}

static bool finish(Writer *writer, const Hadoop__Block *last, GError **error)
{
    LOCK(writer);
    g_autoptr(Upload) upload = g_steal_pointer(&writer->upload);
    if (!upload)
        return fail_closed(error);
    uint64_t size = upload->size - writer->block_start;
    return upload_finish(upload, error) &&
           (!last || (last->id == writer->block && last->size == size) ||
            fail(error, EIO,
                 "%s: its last block has %" PRIu64 " bytes, and is not the one that the client wrote",
                 upload->item.path, size));
}

bool writer_close(Writer *writer, const Hadoop__Block *last, GError **error)
{
    bool ok = finish(writer, last, error);
    LOCK(&writers);
    if (g_hash_table_lookup(writers.table, &writer->ino) == writer)
        g_hash_table_remove(writers.table, &writer->ino);
    return ok;
}

/* Takes over the reference. */
static void abandon(void *item)
{
    g_autoptr(Writer) writer = item;
    g_autoptr(GError) error = NULL;
    if (writer_close(writer, NULL, &error))
        g_message("hdfs: closed inode %" PRIu64 ", which %.100s had left open", writer->ino, writer->client);
    else if (!error_is(error, ENOLCK))
        g_warning("hdfs: %s", error->message);
}

void writers_evict(uint64_t ino)
{
    Writer *writer = find(ino);
    if (writer)
        abandon(writer);
}

static void *sweep(void *unused)
{
    for (;; g_usleep(SWEEP_US)) {
        LOCK(&writers);
        GHashTableIter iterator;
        g_hash_table_iter_init(&iterator, writers.table);
        for (Writer *writer = NULL; g_hash_table_iter_next(&iterator, NULL, (void **)&writer);) {
            if (clock_now_us() - __atomic_load_n(&writer->renewed_us, __ATOMIC_RELAXED) > writers.lease_us) {
                renew(writer);
                /* Its site may be stuck. */
                parallel_start(abandon, g_atomic_rc_box_acquire(writer));
            }
        }
    }
    return unused;
}

void writers_start(int64_t lease_us)
{
    writers.table = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, (GDestroyNotify)writer_unref);
    writers.lease_us = lease_us;
    process_start_thread("leases", sweep, NULL);
}
