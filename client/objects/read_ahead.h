/* Read-ahead reads one object through its site's agent. When the reads look sequential, it fetches the
 * following blocks early, with enough requests under way to fill a long link. A read sees every write that
 * the object's WriteBehind had been given when the read began. Thread-safe. */
#pragma once

#include "client/objects/write_behind.h"

typedef struct ReadAhead ReadAhead;

/* Takes over `writer`, and closes it when the last fetch has ended. */
ReadAhead *read_ahead_new(WriteBehind *writer);
void read_ahead_close(ReadAhead *reader);

/* Returns fewer than `size` bytes only at the end of the object. Nothing past `object_size` is fetched ahead.
 */
ssize_t read_ahead_read(ReadAhead *reader, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                        GError **error);

/* Drops what has been fetched ahead. */
void read_ahead_drop(ReadAhead *reader);
