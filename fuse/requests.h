/* The kernel's requests that are being served. Thread-safe.
 *
 * A process cannot end while the mount has a request of its unanswered. So when the caller of a slow request
 * is killed, or gets Ctrl-C, the request is abandoned: the kernel is answered with an error at once, and the
 * handler runs on to its end, where its own reply fails. No wait below needs to be interruptible, and nothing
 * is left half done. */
#pragma once

#include <fuse_lowlevel.h>
#include <glib.h>
#include <stdbool.h>

/* One thread's current request. Start it zeroed, and free `buffer.mem` at the end. */
typedef struct {
    struct fuse_buf buffer;
    /* The rest is private. */
    GList link;
    uint64_t serial;
    int64_t check_us; /* when its caller is next looked at */
    unsigned interrupted_checks;
    bool abandoned, passable;
} Request;

/* Call once, before the first request. */
void requests_start(struct fuse_session *session);

/* As fuse_session_receive_buf(). A request that it returns must be given to requests_serve() or
 * requests_drop(). */
int requests_receive(Request *request);
void requests_serve(Request *request);
void requests_drop(Request *request);

/* Has the kernel write back and drop a node's pages. Call from a handler, once it has made any change that
 * later requests must not overtake. */
void requests_purge_pages(fuse_ino_t id);

/* The kernel reports the last close of a file without waiting for the answer. This returns when every such
 * report that it had made before the call has been served, or after two seconds. */
void requests_await_releases(void);
