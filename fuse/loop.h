/* Serving the kernel's requests. There is one loop in a process. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* Returns when the filesystem is unmounted, or at a signal that process_defer_stop() has blocked. Says
 * whether every request has been answered. */
bool loop_run(struct fuse_session *session);
