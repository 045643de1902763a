/* These rules hold for abandoned requests:
 *
 *   - Only a slow request is abandoned, and never for a signal that its caller survives, except SIGINT.
 *   - A change that is abandoned may still happen, so its caller gets EIO, as after a timeout. EINTR
 *     would invite the caller to make the change again.
 *   - The kernel releases its locks when a request is answered. A later request that those locks would
 *     have kept behind an abandoned one waits for it here. So the abandoned request cannot undo a later
 *     call, or lose its open file.
 *   - A request only ever waits for earlier ones, so there is no deadlock. */
#include "fuse/requests.h"

#include "base/clock.h"
#include "base/locks.h"
#include "base/process.h"
#include "fuse/callers.h"
#include "fuse/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>

#define GRACE_US (400 * MILLISECOND_US)
#define RECENT_US (10 * SECOND_US)
#define CHECK_US (150 * MILLISECOND_US)
#define TICK_US (20 * MILLISECOND_US)
#define RELEASES_US (2 * SECOND_US)
#define RELEASES_POLL_US 200

enum {
    /* A caller that handles SIGINT is given time to get its answer all the same. */
    INTERRUPTED_CHECKS = 3,
    RECENT_CALLERS = 16
};

typedef enum {
    KIND_UNAWAITED, /* no caller is waiting for it */
    KIND_QUERY,
    KIND_LOOKUP,
    KIND_LISTING,
    KIND_OPEN,
    KIND_SYNC,
    KIND_LOCK,
    KIND_CHANGE,
    KIND_RELEASE
} Kind;

static struct {
    struct fuse_session *session;
    GMutex receiving; /* from reading a request until it is listed */
    GMutex lock;
    GCond started, ended;
    GQueue all; /* oldest first */
    uint64_t serial;
    unsigned abandoned;
    bool watching;
    /* Threads that had a request abandoned lately. A dying one goes on to close each of its files. */
    struct {
        uint32_t thread;
        int64_t until_us;
    } recent[RECENT_CALLERS];
} requests;

static _Thread_local Request *current;

static const struct fuse_in_header *header_of(const Request *request)
{
    return request->buffer.mem;
}

static const void *body_of(const Request *request)
{
    return header_of(request) + 1;
}

static Kind kind_of(const Request *request)
{
    switch (header_of(request)->opcode) {
    case FUSE_GETATTR:
    case FUSE_READLINK:
    case FUSE_READ:
    case FUSE_STATFS:
    case FUSE_GETXATTR:
    case FUSE_LISTXATTR:
    case FUSE_OPENDIR:
    case FUSE_GETLK:
    case FUSE_LSEEK:
        return KIND_QUERY;
    case FUSE_LOOKUP:
        return KIND_LOOKUP;
    case FUSE_READDIR:
    case FUSE_READDIRPLUS:
        return KIND_LISTING;
    case FUSE_OPEN:
        return ((const struct fuse_open_in *)body_of(request))->flags & O_TRUNC ? KIND_CHANGE : KIND_OPEN;
    case FUSE_FLUSH:
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
        return KIND_SYNC;
    case FUSE_SETLK:
    case FUSE_SETLKW:
        return KIND_LOCK;
    case FUSE_WRITE:
        return ((const struct fuse_write_in *)body_of(request))->write_flags & FUSE_WRITE_CACHE
                   ? KIND_UNAWAITED
                   : KIND_CHANGE;
    case FUSE_SETATTR:
    case FUSE_SYMLINK:
    case FUSE_MKNOD:
    case FUSE_MKDIR:
    case FUSE_UNLINK:
    case FUSE_RMDIR:
    case FUSE_RENAME:
    case FUSE_RENAME2:
    case FUSE_LINK:
    case FUSE_CREATE:
    case FUSE_SETXATTR:
    case FUSE_REMOVEXATTR:
    case FUSE_FALLOCATE:
        return KIND_CHANGE;
    case FUSE_RELEASE:
    case FUSE_RELEASEDIR:
        return KIND_RELEASE;
    default:
        return KIND_UNAWAITED;
    }
}

/* The directory that a rename leads to, and for anything else its node. */
static uint64_t second_node(const Request *request)
{
    const struct fuse_in_header *header = header_of(request);
    return header->opcode == FUSE_RENAME || header->opcode == FUSE_RENAME2
               ? ((const struct fuse_rename_in *)body_of(request))->newdir
               : header->nodeid;
}

static bool concerns(const Request *request, uint64_t node)
{
    return header_of(request)->nodeid == node || second_node(request) == node;
}

/* It may also say so of another name that ends in the same way. */
static bool mentions(const Request *request, const char *name)
{
    return memmem(body_of(request), header_of(request)->len - sizeof(struct fuse_in_header), name,
                  strlen(name) + 1);
}

static uint64_t listed_handle(const Request *request)
{
    return ((const struct fuse_read_in *)body_of(request))->fh;
}

static bool must_follow(const Request *later, const Request *abandoned)
{
    if (!concerns(abandoned, header_of(later)->nodeid) && !concerns(abandoned, second_node(later)))
        return false;
    Kind before = abandoned->passable ? KIND_QUERY : kind_of(abandoned);
    switch (kind_of(later)) {
    case KIND_RELEASE:
        return before != KIND_LOOKUP;
    case KIND_LISTING:
        return before == KIND_LISTING && listed_handle(later) == listed_handle(abandoned);
    case KIND_LOOKUP:
        return before == KIND_CHANGE && mentions(abandoned, body_of(later));
    case KIND_OPEN:
    case KIND_CHANGE:
        return before == KIND_CHANGE;
    case KIND_SYNC:
    case KIND_LOCK:
        return before == KIND_CHANGE || before == KIND_LOCK;
    default:
        return false;
    }
}

static bool is_held_up(const Request *request)
{
    assert_locked(&requests.lock);
    for (GList *item = requests.abandoned ? request->link.prev : NULL; item; item = item->prev)
        if (((Request *)item->data)->abandoned && must_follow(request, item->data))
            return true;
    return false;
}

int requests_receive(Request *request)
{
    g_autoptr(GMutexLocker) receiving = g_mutex_locker_new(&requests.receiving);
    int size = fuse_session_receive_buf(requests.session, &request->buffer);
    if (size <= 0)
        return size;
    LOCK(&requests);
    *request = (Request){.buffer = request->buffer, .link.data = request, .serial = ++requests.serial};
    g_queue_push_tail_link(&requests.all, &request->link);
    if (!requests.watching) {
        requests.watching = true;
        g_cond_signal(&requests.started);
    }
    return size;
}

void requests_drop(Request *request)
{
    LOCK(&requests);
    g_queue_unlink(&requests.all, &request->link);
    if (request->abandoned) {
        requests.abandoned--;
        g_cond_broadcast(&requests.ended);
    }
}

void requests_serve(Request *request)
{
    g_mutex_lock(&requests.lock);
    while (is_held_up(request))
        g_cond_wait(&requests.ended, &requests.lock);
    g_mutex_unlock(&requests.lock);
    current = request;
    fuse_session_process_buf(requests.session, &request->buffer);
    requests_drop(request);
    /* The kernel believes that the change has failed. */
    if (request->abandoned && kind_of(request) == KIND_CHANGE)
        fuse_lowlevel_notify_inval_inode(requests.session, header_of(request)->nodeid, 0, 0);
}

void requests_purge_pages(fuse_ino_t id)
{
    g_assert(current);
    /* A later write may have one of the pages locked. */
    g_mutex_lock(&requests.lock);
    current->passable = true;
    if (current->abandoned)
        g_cond_broadcast(&requests.ended);
    g_mutex_unlock(&requests.lock);
    fuse_lowlevel_notify_inval_inode(requests.session, id, 0, 0);
}

/* A request whose caller is to be looked at. The request itself may end meanwhile. */
typedef struct {
    uint64_t serial;
    struct fuse_in_header header;
    CallerState state;
} CallerCheck;

static bool is_recent(uint32_t thread, int64_t now_us)
{
    return requests.recent[thread % RECENT_CALLERS].thread == thread &&
           now_us < requests.recent[thread % RECENT_CALLERS].until_us;
}

static GArray *gather_checks(void)
{
    GArray *checks = g_array_new(FALSE, FALSE, sizeof(CallerCheck));
    int64_t now_us = clock_now_us();
    LOCK(&requests);
    for (GList *item = requests.all.head; item; item = item->next) {
        Request *request = item->data;
        const struct fuse_in_header *header = header_of(request);
        Kind kind = kind_of(request);
        if (request->abandoned || !header->pid || kind == KIND_UNAWAITED || kind == KIND_RELEASE)
            continue;
        if (!request->check_us) {
            request->check_us = now_us + (is_recent(header->pid, now_us) ? TICK_US / 2 : GRACE_US);
        } else if (now_us >= request->check_us) {
            request->check_us = now_us + CHECK_US;
            g_array_append_vals(checks, &(CallerCheck){request->serial, *header, CALLER_WAITING}, 1);
        }
    }
    return checks;
}

static void abandon(Request *request)
{
    assert_locked(&requests.lock);
    const struct fuse_in_header *header = header_of(request);
    Kind kind = kind_of(request);
    g_assert(!request->abandoned);
    request->abandoned = true;
    requests.abandoned++;
    requests.recent[header->pid % RECENT_CALLERS].thread = header->pid;
    requests.recent[header->pid % RECENT_CALLERS].until_us = clock_now_us() + RECENT_US;
    /* A sync may have a failure to report, which a second one might not hear of. */
    kernel_refuse(header->unique, kind == KIND_CHANGE || kind == KIND_SYNC ? EIO : EINTR);
}

static void abandon_if_due(const CallerCheck *check)
{
    LOCK(&requests);
    GList *item = requests.all.head;
    while (item && ((Request *)item->data)->serial != check->serial)
        item = item->next;
    Request *request = item ? item->data : NULL;
    if (!request)
        return;
    /* One that exits just after Ctrl-C has ended a call does so because of it. */
    request->interrupted_checks += check->state == CALLER_INTERRUPTED;
    if (check->state == CALLER_KILLED || request->interrupted_checks >= INTERRUPTED_CHECKS ||
        is_recent(check->header.pid, clock_now_us()))
        abandon(request);
}

static void check_callers(void)
{
    g_autoptr(GArray) checks = gather_checks();
    for (unsigned i = 0; i < checks->len; i++) {
        CallerCheck *check = &g_array_index(checks, CallerCheck, i);
        check->state = caller_state(check->header.pid);
        if (check->state == CALLER_KILLED || check->state == CALLER_EXITING ||
            (check->state == CALLER_INTERRUPTED &&
             (check->header.opcode != FUSE_READ || caller_is_in_system_call(check->header.pid))))
            abandon_if_due(check);
    }
}

static void *run_watch(void *unused)
{
    for (uint64_t serial = 0;; g_usleep(TICK_US)) {
        check_callers();
        LOCK(&requests);
        requests.watching = requests.all.length || serial != requests.serial;
        while (!requests.watching)
            g_cond_wait(&requests.started, &requests.lock);
        serial = requests.serial;
    }
    return unused;
}

void requests_start(struct fuse_session *session)
{
    g_atomic_pointer_set(&requests.session, session);
    process_start_thread("fuse callers", run_watch, NULL);
}

static bool kernel_queue_is_empty(void)
{
    g_autoptr(GMutexLocker) receiving = g_mutex_locker_new(&requests.receiving);
    struct pollfd device = {.fd = fuse_session_fd(requests.session), .events = POLLIN};
    return poll(&device, 1, 0) >= 0 && !(device.revents & POLLIN);
}

static bool is_releasing(uint64_t serial)
{
    LOCK(&requests);
    for (GList *item = requests.all.head; item; item = item->next)
        if (((Request *)item->data)->serial <= serial && header_of(item->data)->opcode == FUSE_RELEASE)
            return true;
    return false;
}

void requests_await_releases(void)
{
    if (!g_atomic_pointer_get(&requests.session))
        return;
    /* A queue that is never empty still moves, in order, so half of the time is enough for it. */
    int64_t started_us = clock_now_us();
    while (!kernel_queue_is_empty() && clock_now_us() - started_us < RELEASES_US / 2)
        g_usleep(RELEASES_POLL_US);
    g_mutex_lock(&requests.lock);
    uint64_t serial = requests.serial;
    g_mutex_unlock(&requests.lock);
    while (is_releasing(serial) && clock_now_us() - started_us < RELEASES_US)
        g_usleep(RELEASES_POLL_US);
}
