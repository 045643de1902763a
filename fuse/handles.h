/* What the kernel has open. It reports a last close after close(2) has returned, and never if an unmount
 * overtakes it, so whatever is left is closed when the mount ends. Thread-safe. */
#pragma once

#include <glib.h>

/* The first member of every handle. */
typedef struct {
    GList link;
    GDestroyNotify close;
} OpenHandle;

/* A zeroed handle of `size` bytes. `close` releases what it has, but not the handle itself. */
void *handles_open(size_t size, GDestroyNotify close);
void handles_close(void *handle);

/* Call when no request is being served. */
void handles_close_all(void);
