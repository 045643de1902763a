/* The inside of the batcher. client/session/batcher.c adds to the queue, and client/session/sender.c sends
 * what is in it. */
#pragma once

#include "base/budget.h"
#include "base/io.h"
#include "base/locks.h"
#include "client/session/batcher.h"

#define MAX_BATCH_BYTES (16 * MIB)

typedef struct {
    bool done;
    GBytes *result; /* packed */
    GError *error;
} Waiter;

typedef struct {
    Record record;
    GList link;
    int64_t queued_us;
    bool counts; /* towards the batch size */
    bool awaited, durable, sent;
    Waiter *waiter;
    bool awaits_upload; /* it has a body that has been neither stored nor set aside */
    uint32_t site, tag; /* of that body */
} Queued;

struct Batcher {
    Session *session;
    GMutex lock;
    GCond to_commit, to_upload, progress;
    Journal *journal;
    GQueue queue; /* what has been sent stays at its head until it is answered */
    uint64_t last_seq, last_delegated_seq, last_report_seq;
    uint64_t urgent_seq;
    unsigned count;
    Account account;    /* charged under the lock */
    GQueue small_files; /* those of the queue whose bodies are not on their way yet */

    unsigned uploads; /* under way */
    int64_t progress_us;
    GError *send_error; /* why the last attempt to send failed */
};

/* Call these with the lock. */
uint64_t queued_size(const Queued *queued);
uint64_t batcher_first_seq(Batcher *batcher);
bool batcher_is_full(const Batcher *batcher);
void batcher_dequeue(Batcher *batcher, Queued *queued);

/* Starts the threads that store bodies and commit batches. */
void sender_start(Batcher *batcher);
