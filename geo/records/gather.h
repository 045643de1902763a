/* Picking the rows that match out of the chunks of one segment. For one thread. Private to geo/. */
#pragma once

#include "geo/records/matcher.h"
#include "geo/records/piece.h"

typedef struct Gatherer Gatherer;

/* One that is `dry` reads no rows, and only counts the bytes that it would. */
Gatherer *gatherer_new(bool dry);
void gatherer_free(Gatherer *gatherer);

/* Forgets the rows so far. */
void gatherer_reset(Gatherer *gatherer);

/* Fails with EBADMSG if the chunk is damaged, ENOTSUP if it is newer, ESTALE if it was made with another
 * table. */
bool gatherer_add_chunk(Gatherer *gatherer, const Matcher *matcher, int fd, GError **error);

/* Writes the rows so far, in the order of their file. */
bool gatherer_write(Gatherer *gatherer, const Matcher *matcher, uint32_t unit, PieceWriter *piece,
                    GError **error);

uint64_t gatherer_bytes_read(const Gatherer *gatherer);
