/* Reading and writing one object through its site's agent, with enough requests under way to fill a long
 * link: reads that look sequential are fetched ahead, and writes are gathered and sent behind. Thread-safe.
 */
#pragma once

#include "client/state.h"
#include "proto/site.pb-c.h"

/* The most that one request carries. */
#define STREAM_BLOCK_BYTES (2 * MIB)

typedef struct Stream Stream;

Stream *stream_new(Roster *roster, uint32_t site, const char *path);
/* Writes that have not been flushed may be lost. */
void stream_unref(Stream *stream);

/* Returns fewer than `size` bytes only at the end of the object. Nothing past `object_size` is fetched ahead.
 */
ssize_t stream_read(Stream *stream, void *buffer, size_t size, uint64_t offset, uint64_t object_size,
                    GError **error);

/* Once a write has failed, every later write and flush does. */
bool stream_write(Stream *stream, const void *data, size_t size, uint64_t offset, GError **error);
bool stream_flush(Stream *stream, GError **error);

/* A write that the site had no room for. */
typedef struct {
    uint64_t offset;
    size_t size;
    uint8_t *data;
} Refused;

void refused_free(Refused *refused);

/* If that is all that has failed, appends those writes and any not yet sent, in order, and forgets the
 * failure. */
void stream_take_refused(Stream *stream, GQueue *refused);

/* Flushes, and makes any other call. */
bool stream_call(Stream *stream, Atlas__ObjectCall *call, Atlas__ObjectState *state, GError **error);

/* Drops what has been fetched ahead. */
void stream_refresh(Stream *stream);

/* The most that the agent has said the object takes up, since it was last cut or punched. */
uint64_t stream_blocks(Stream *stream);
