/* The batcher is the queue of operations on their way to the manager. It is thread-safe.
 *
 * Operations are numbered, and are committed in that order, one batch at a time. A batch is sent when it
 * is big enough or old enough, or when somebody waits for an operation in it. It is sent again until it is
 * answered, and the manager applies each number once.
 *
 * An operation enters the queue in one of three ways:
 *
 *   called      The caller waits for the manager's result.
 *   delegated   The client has already carried it out under a lease. It is also in the journal, and
 *               stays in the queue until the manager has answered for it.
 *   posted      Nobody needs its result, and it is not in the journal. Giving up a hold is an example. */
#pragma once

#include "client/session/journal.h"
#include "client/session/session.h"

/* An operation: OP(MAKE, make, &make). */
#define OP(KIND, field, value)                                                                        \
    (Atlas__Op)                                                                                       \
    {                                                                                                 \
        .base = PROTOBUF_C_MESSAGE_INIT(&atlas__op__descriptor), .kind_case = ATLAS__OP__KIND_##KIND, \
        .field = (value)                                                                              \
    }

Batcher *batcher_start(Session *session);

/* Opens the journal and sends what it holds. Call before anything else is queued. */
bool batcher_recover(Batcher *batcher, GError **error);

/* Queues an operation whose result nobody needs, such as a Close, and returns its sequence number. */
uint64_t batcher_post(Batcher *batcher, Atlas__Op *op);

/* Has the admin told of something, at once. */
void batcher_report(Batcher *batcher, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Takes back a posted operation, if it was queued lately and has not been sent. */
bool batcher_cancel(Batcher *batcher, uint64_t seq);

/* Waits while the journal is full. Returns false if the manager has made no room in all its time. */
bool batcher_throttle(Batcher *batcher);

/* Journals and queues an operation that the client is carrying out under a lease; see Record for `body`
 * and `sites`. Returns its sequence number, or 0 if the journal could not take it. */
uint64_t batcher_delegate(Batcher *batcher, Atlas__Op *op, GBytes *body, GBytes *sites);

/* Has the manager carry out an operation. Returns its result, which the cache has seen, or NULL. A failure
 * of the operation is an error. After ETIMEDOUT it may or may not be carried out. */
Atlas__Result *batcher_call(Batcher *batcher, Atlas__Op *op, bool durable, Arena *arena, GError **error);

/* That of the operation queued last. */
uint64_t batcher_last_seq(Batcher *batcher);

/* Sends everything up to `seq`, and says whether it was committed within `timeout_us`. */
bool batcher_await(Batcher *batcher, uint64_t seq, int64_t timeout_us);

/* Waits for the operations that were carried out under a lease. */
bool batcher_drain(Batcher *batcher, GError **error);

/* Waits for everything, giving up after `patience_us` without progress. It fails only if a change or a report
 * is left, since holds, locks and leases lapse with the session. After a success nothing is left of the
 * journal that a power cut could bring back, so the manager may forget the session. */
bool batcher_finish(Batcher *batcher, int64_t patience_us, GError **error);

/* Waits until everything so far is on the manager's disk, or has failed: see client/session/failures.h. */
bool batcher_sync(Batcher *batcher, GError **error);

typedef struct {
    unsigned count;
    uint64_t bytes;
} Unsent;

Unsent batcher_unsent(Batcher *batcher);

/* Fails as the last attempt to send did. */
bool batcher_check(Batcher *batcher, GError **error);
