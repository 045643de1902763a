/* Most requests take a microsecond or two, and waking a thread takes ten. libfuse's loop wakes one for each.
 * Here one thread listens, serves what it gets itself, and keeps looking for a moment before it sleeps, so
 * that a program making call after call finds it awake. Another thread is summoned to listen when
 *
 *   - the request is one that is known to take long, or a recent one did;
 *   - requests are queueing up; or
 *   - the watch sees that nobody has listened for a millisecond.
 *
 * So a call that is stuck holds up the others for no longer than that, however many are. */
#include "fuse/loop.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/process.h"
#include "fuse/requests.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>

#define SPIN_US 100
#define CROWDED_US 80
#define NO_SPIN_US MILLISECOND_US
#define SLOW_US 500
#define WATCH_US MILLISECOND_US
#define RETIRE_US (2 * SECOND_US)
#define FINISH_US (2 * SECOND_US)
#define LARGE_IO_BYTES (32 * KIB)

enum {
    MAX_THREADS = 4096,
    QUEUEING_STREAK = 8,
    WARY_REQUESTS = 4
};

static struct {
    int device;
    int64_t no_spin_until_us; /* the listener's */
    GMutex lock;
    GCond summoned, busy, finished;
    unsigned threads, parked, summons, serving;
    bool listening; /* a thread is, or has been summoned to */
    bool watching, stopping;
    unsigned wary; /* how many more requests are taken to be slow */
    uint64_t served;
} loop;

static void *run_worker(void *unused);

static void summon(void)
{
    if (loop.parked > loop.summons) {
        loop.summons++;
        g_cond_signal(&loop.summoned);
    } else if (loop.threads < MAX_THREADS) {
        loop.threads++;
        process_start_thread("fuse", run_worker, NULL);
    } else {
        return;
    }
    loop.listening = true;
}

/* Returns 0 if the request was waiting, 1 if it was waited for, and -1 if there will be no more. */
static int listen_for(Request *request)
{
    for (int64_t since_us = 0;;) {
        int size = requests_receive(request);
        if (size > 0)
            return since_us != 0;
        if (size != -EAGAIN && size != -EINTR)
            return -1;
        int64_t now_us = clock_now_us();
        since_us = since_us ? since_us : now_us;
        if (now_us - since_us >= SPIN_US || now_us < loop.no_spin_until_us) {
            poll(&(struct pollfd){.fd = loop.device, .events = POLLIN}, 1, -1);
            continue;
        }
        sched_yield();
        /* If that let something else run, the processors are all in use, and looking again only takes from
         * them. */
        if (clock_now_us() - now_us > CROWDED_US)
            loop.no_spin_until_us = now_us + NO_SPIN_US;
    }
}

static bool takes_long(const struct fuse_buf *request)
{
    const struct fuse_in_header *header = request->mem;
    switch (header->opcode) {
    case FUSE_READ:
        return ((const struct fuse_read_in *)(header + 1))->size >= LARGE_IO_BYTES;
    case FUSE_FSYNC:
    case FUSE_FSYNCDIR:
    case FUSE_SETLKW:
        return true;
    default:
        return false;
    }
}

static bool start_serving(bool hand_over)
{
    LOCK(&loop);
    if (loop.stopping)
        return false;
    loop.listening = false;
    loop.serving++;
    if (hand_over || loop.wary)
        summon();
    if (!loop.watching) {
        loop.watching = true;
        g_cond_signal(&loop.busy);
    }
    return true;
}

/* Returns when it is this thread's turn to listen, or false if it is not needed any more. */
static bool finish_serving(bool slow)
{
    LOCK(&loop);
    loop.served++;
    loop.wary = slow ? WARY_REQUESTS : MAX(loop.wary, 1) - 1;
    if (!--loop.serving && loop.stopping)
        g_cond_signal(&loop.finished);
    if (!loop.listening) {
        loop.listening = true;
        return true;
    }
    loop.parked++;
    int64_t deadline_us = clock_now_us() + RETIRE_US;
    for (bool waiting = true; waiting && !loop.summons;)
        waiting = g_cond_wait_until(&loop.summoned, &loop.lock, deadline_us);
    loop.parked--;
    if (!loop.summons) {
        loop.threads--;
        return false;
    }
    loop.summons--;
    return true;
}

static void *run_worker(void *unused)
{
    Request request = {0};
    for (unsigned streak = 0;;) {
        int waited = listen_for(&request);
        if (waited < 0) {
            kill(getpid(), SIGTERM);
            break;
        }
        streak = waited ? 0 : streak + 1;
        bool expected = takes_long(&request.buffer);
        if (!start_serving(expected || streak >= QUEUEING_STREAK)) {
            requests_drop(&request);
            break;
        }
        int64_t start_us = clock_now_us();
        requests_serve(&request);
        if (!finish_serving(!expected && clock_now_us() - start_us > SLOW_US))
            break;
    }
    free(request.buffer.mem);
    return unused;
}

static void *run_watch(void *unused)
{
    for (uint64_t served = 0;; g_usleep(WATCH_US)) {
        LOCK(&loop);
        if (served == loop.served && !loop.listening) {
            summon();
        } else if (served == loop.served) {
            for (loop.watching = false; !loop.watching;)
                g_cond_wait(&loop.busy, &loop.lock);
        }
        served = loop.served;
    }
    return unused;
}

bool loop_run(struct fuse_session *session)
{
    requests_start(session);
    loop.device = fuse_session_fd(session);
    fcntl(loop.device, F_SETFL, fcntl(loop.device, F_GETFL) | O_NONBLOCK);
    g_mutex_lock(&loop.lock);
    summon();
    g_mutex_unlock(&loop.lock);
    process_start_thread("fuse watch", run_watch, NULL);

    process_wait_for_stop();
    LOCK(&loop);
    loop.stopping = true;
    int64_t deadline_us = clock_now_us() + FINISH_US;
    for (bool waiting = true; waiting && loop.serving;)
        waiting = g_cond_wait_until(&loop.finished, &loop.lock, deadline_us);
    return !loop.serving;
}
