/* What the kernel offers and Debian's libfuse 3.14 cannot ask for: passthrough above all. The INIT exchange
 * is amended on its way through, and opens are answered by hand, which works the same on later versions. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>
#include <stdint.h>

/* Call between mounting and the loop. There is one session in a process. */
bool kernel_intercept(struct fuse_session *session, bool want_passthrough);

/* Whether passthrough has been agreed on and not refused since. */
bool kernel_has_passthrough(void);

/* Whether writes that bypass the page cache keep it right for others, mappings included. */
bool kernel_mixes_direct_and_cached(void);

/* Registers a file for passthrough, and returns its id, or 0. */
int kernel_open_backing(int fd);
void kernel_close_backing(int id);

/* As fuse_reply_open(), or with `entry` fuse_reply_create(). `backing` is an id, or 0. */
int kernel_reply_open(fuse_req_t request, const struct fuse_entry_param *entry,
                      const struct fuse_file_info *info, int backing);
