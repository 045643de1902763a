/* The pixels of a canvas (geo/raster/canvas.h), through its file. */
#pragma once

#include "client/raster/stack.h"

typedef struct {
    uint32_t plane;
    void *item; /* the caller's */
} CanvasPlane;

/* Hands each of the planes, which ascend, to `take`, on several threads. */
bool canvas_read_planes(Client *client, const Stack *stack, uint32_t layer, const CanvasPlane *planes,
                        size_t count, void (*take)(void *item, const uint8_t *plane, void *context),
                        void *context, GError **error);

/* Writes the selection, a rectangle of one canvas, from the samples at `offset` in `fd`. Other clients may be
 * writing other pixels, even of the same bricks. The result is as durable as after close(2), or with `sync`
 * as after fsync(2). */
bool canvas_write(Client *client, const Stack *stack, const Selection *selection, int fd, uint64_t offset,
                  bool sync, GError **error);
