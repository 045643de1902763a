/* The inside of write-behind. client/objects/write_behind.c sends and syncs blocks, and
 * client/objects/resend.c restores what a restart of the agent has lost.
 *
 * A block passes through three states, and blocks never overtake each other:
 *
 *   gathering   Further writes may be added to it.
 *   sending     It waits until the site has answered for it, and for every block before it.
 *   unsynced    It waits until a sync that began after that answer has succeeded, and is then freed. */
#pragma once

#include "base/locks.h"
#include "client/objects/write_behind.h"

typedef struct {
    WriteBehind *writer;
    Atlas__ObjectCall call; /* owns its data */
    size_t capacity;
    uint64_t number; /* once it is in `unsynced`: its place among the changes that the site has carried out */
    bool answered;
    GError *error;
    Atlas__ObjectState state;
    bool in_doubt;  /* it failed, but an agent that has since gone may have carried it out */
    bool published; /* other clients may have been told of it, and may have overwritten it */
} Block;

struct WriteBehind {
    SiteTable *site_table;
    uint32_t site;
    char *path;

    GMutex lock;
    GCond changed;
    GError *lost;
    bool closed;

    uint64_t session, last_sequence;
    bool expired;      /* the agent does not know the session */
    bool resending;    /* one thread then has the queues and the session to itself, without the lock */
    unsigned restarts; /* since a call last succeeded */

    Block *gathering;
    GQueue sending, unsynced;
    unsigned writes_under_way, calls_under_way;
    uint64_t unsynced_bytes;
    uint64_t queued, retired; /* blocks that have been begun, and that have left `sending` */
    uint64_t stored;          /* changes that the site has carried out */
    int64_t answered_us;      /* when it last answered for a block */

    bool has_syncer, syncing, ever_synced;
    GCond sync_wanted;

    Atlas__ObjectState state; /* as of the last change */
    bool state_is_old;        /* that was a write, whose answer may lie long back */
    uint64_t inherited_bytes; /* what the object had at the start, which may not be synced either */
    bool shared;              /* another client has been seen to append */
};

static inline bool block_appends(const Block *block)
{
    return block->call.action == ATLAS__OBJECT_CALL__ACTION__APPEND;
}

/* These need no lock, and make one request in the session that `call` names. */
bool agent_call(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error);
ssize_t agent_read(WriteBehind *writer, uint64_t session, void *buffer, size_t size, uint64_t offset,
                   GError **error);

/* Starts a new session, and sees to it that the object has every block of `unsynced`. Of the blocks in
 * `sending`, those that it then has are marked as having succeeded. Fails with EREMCHG if the agent restarts
 * again. Call while `resending`. */
bool resend_missing(WriteBehind *writer, uint64_t *session, GError **error);
