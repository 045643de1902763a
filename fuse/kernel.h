/* What the kernel offers and Debian's libfuse 3.14 cannot ask for: passthrough above all. The INIT exchange
 * is amended on its way through, and opens are answered by hand, which works the same on later versions.
 * Requests that it does not know become their nearest relatives: statx a getattr, and O_TMPFILE a create of
 * KERNEL_NO_NAME. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdbool.h>
#include <stdint.h>

#define KERNEL_NO_NAME "/"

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

/* As fuse_reply_attr(), on the thread that read the request. `btime_ns` is 0 if it is not known. */
void kernel_reply_attr(fuse_req_t request, const struct stat *attr, int64_t btime_ns, int64_t valid_us);

/* Fails a request behind libfuse's back. Its handler's reply then fails with ENOENT. */
void kernel_refuse(uint64_t unique, int code);
