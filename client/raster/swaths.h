/* The pixels of windows in memory, fetched a swath at a time as they are read. A small window is one swath. A
 * large one has several for each band, cut where the scene's bricks end, and is read ahead.
 *
 * All windows of a process share one account of the budget. The swaths used least lately make room.
 * Thread-safe. */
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
