/* A view of rasters as a file: a GeoTIFF or a NumPy array. Thread-safe.
 *
 * A rectangle of a canvas can also be written. The bytes go to a nameless draft, which starts as the view
 * itself unless it is truncated, and which reads are then served from. window_commit() takes the pixels out
 * of that. */
#pragma once

#include "client/raster/stack.h"

typedef struct Window Window;

/* `name` is the whole name of the view. Fails with EINVAL, saying what the scene lacks. */
Window *window_new(Client *client, Stack *stack, const char *name, GError **error);
void window_free(Window *window);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Window, window_free)

Attr window_attr(Window *window);

/* These are as the calls on a ViewResult. */
ssize_t window_read(Window *window, void *buffer, size_t size, uint64_t offset, GError **error);
bool window_lend(Window *window, uint64_t offset, size_t size, Borrower borrow, void *context,
                 GError **error);

/* A nameless file with up to `size` of its first bytes, as they were before any write, or -1. */
int window_open_start(Window *window, uint64_t size, GError **error);

/* Adds to an array of SiteCost. */
void window_explain(const Window *window, GArray *costs);

bool window_is_writable(const Window *window);

/* These fail with EROFS unless it is, and with EFBIG far beyond the size that its pixels need. */
bool window_write(Window *window, const void *data, size_t size, uint64_t offset, GError **error);
bool window_truncate(Window *window, uint64_t size, GError **error);

/* Does nothing if the draft is empty, or has not changed. Fails with EINVAL, having changed no pixel, unless
 * it is a TIFF or an array with the view's size, bands and type. */
bool window_commit(Window *window, bool sync, GError **error);
