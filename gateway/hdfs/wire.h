/* A connection's bytes, read through a buffer. One is read by one thread. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

typedef struct {
    int socket;
    int64_t patience_us; /* for each wire_take(), however its bytes trickle; 0 for no limit */
    uint8_t *buffer;
    size_t capacity, start, end;
} Wire;

void wire_clear(Wire *wire);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Wire, wire_clear)

/* The next bytes, which last until the next call, or NULL. Fails with ECONNRESET at the end of the stream and
 * with ETIMEDOUT. The caller bounds `size`. */
const uint8_t *wire_take(Wire *wire, size_t size, GError **error);

/* Whether more has arrived. */
bool wire_has_more(const Wire *wire);

/* Appends a message behind its length. */
void wire_append(GByteArray *bytes, const void *message);

bool wire_send_message(const Wire *wire, const void *message, GError **error);

/* Sends `head`, and then a range of a file without copying it. */
bool wire_send_file(const Wire *wire, const uint8_t *head, size_t head_size, int fd, uint64_t offset,
                    size_t size, GError **error);

uint32_t wire_number(const uint8_t *bytes, size_t size);
void wire_put_number(uint8_t *bytes, size_t size, size_t number);
