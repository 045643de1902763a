/* A swath is a run of rows of a window's pixels, which is fetched into memory when it is first read. A
 * small window is one swath. A large one has several for each band, cut where the scene's bricks end, and
 * is read ahead.
 *
 * All windows of a process share one account of the memory budget. The least recently used swaths are
 * evicted to make room. Thread-safe. */
#pragma once

#include "client/raster/stack.h"

typedef struct Swaths Swaths;

/* The selection must outlive them. They take a reference to its stack. */
Swaths *swaths_new(Client *client, Stack *stack, const Selection *selection);

/* Waits for those that are being fetched. */
void swaths_free(Swaths *swaths);

/* Hands over the samples from `offset`, counted through the bands, as far as their swath has them yet. */
bool swaths_visit(Swaths *swaths, uint64_t offset,
                  void (*visit)(const uint8_t *data, size_t size, void *context), void *context,
                  GError **error);
