/* The files that HDFS clients have open for writing: what Hadoop calls leases. Thread-safe.
 *
 * A writer is known by its file's inode number, so it goes on through a rename. It has one block at a time,
 * which starts at the end of the file and has a random number that only its client is told. One whose client
 * has fallen silent is closed, with all that it had written. After that, each call on it fails with ENOLCK.
 */
#pragma once

#include "gateway/upload.h"
#include "proto/hadoop.pb-c.h"

typedef struct Writer Writer;

void writers_start(int64_t lease_us);

/* Fails with EMFILE if there are as many as there may be. */
bool writers_check_room(GError **error);

/* Takes over the upload. */
void writers_add(Upload *upload, const char *client, uint32_t uid);

Writer *writers_find(uint64_t ino, const char *client, uint32_t uid, GError **error);
Writer *writers_find_block(uint64_t ino, uint64_t block, GError **error);
bool writers_have(uint64_t ino);

void writers_renew(const char *client, uint32_t uid);

/* Closes the file's writer, if it has one. */
void writers_evict(uint64_t ino);

void writer_unref(Writer *writer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Writer, writer_unref)

/* Returns its number, or 0, and sets `*offset` to its start in the file. */
uint64_t writer_start_block(Writer *writer, uint64_t *offset, GError **error);

/* `offset` is in the block. A client sends the end of a chunk again along with its start. */
bool writer_write(Writer *writer, uint64_t block, const void *data, size_t size, uint64_t offset,
                  GError **error);

/* Lets every client see what has been written, and with `durably` puts it on the site's disk. */
bool writer_flush(Writer *writer, bool durably, GError **error);

/* Fails, having closed it all the same, unless the file ends as `last` says. That may be NULL. */
bool writer_close(Writer *writer, const Hadoop__Block *last, GError **error);
