/* Write-behind writes to one object through its site's agent, without making the writer wait for each
 * round trip. It is thread-safe.
 *
 * Writes are gathered into blocks, and several blocks are sent at a time in the background. Each block is
 * kept until the site has synced it. If the agent restarts before that, the missing blocks are sent again,
 * unless that could undo another client's writes. In that case they count as lost.
 *
 * Once a write is lost, every later call fails, except STAT and DISCARD. If the site refuses a write for
 * lack of room, every call fails until write_behind_take_refused() has taken the refused writes back. */
#pragma once

#include "client/objects/site_table.h"
#include "dcm/object.h"

/* The most that is gathered into one request. */
#define TRANSFER_BLOCK_BYTES (2 * MIB)

typedef struct WriteBehind WriteBehind;

WriteBehind *write_behind_new(SiteTable *site_table, uint32_t site, const char *path);
/* Writes that have not been flushed may be lost. */
void write_behind_close(WriteBehind *writer);

/* Opens the object for writing. Call before any write. */
bool write_behind_start(WriteBehind *writer, bool create, GError **error);

/* `call` is a WRITE or an APPEND. Its data is copied, and an append is never divided. */
bool write_behind_write(WriteBehind *writer, const Atlas__ObjectCall *call, GError **error);

/* Waits until every write so far is on the site. Sets `*stored` to a number that rises with each change that
 * the site has carried out. */
bool write_behind_wait(WriteBehind *writer, uint64_t *stored, GError **error);

/* The same, before other clients are told of the writes. If there were any, sets `*state` to what the object
 * is now. */
bool write_behind_flush(WriteBehind *writer, Atlas__ObjectState *state, GError **error);

/* Waits, and makes any other call. */
bool write_behind_call(WriteBehind *writer, Atlas__ObjectCall call, Atlas__ObjectState *state,
                       GError **error);

/* Reads from the object, and never finds a write missing that had been waited for. Returns fewer than `size`
 * bytes only at the end of the object. */
ssize_t write_behind_read(WriteBehind *writer, void *buffer, size_t size, uint64_t offset, GError **error);

bool write_behind_has_lost(WriteBehind *writer);

/* Whether the site refused a write that can be made elsewhere: it has no room, or an append does not belong
 * in that object. */
bool write_is_refused(const GError *error);

typedef struct {
    uint64_t offset;
    bool append;
    size_t size;
    uint8_t *data;
} Refused;

void refused_free(Refused *refused);

/* If the site has refused a write, appends that and all later ones to `refused`, and forgets the refusal. */
void write_behind_take_refused(WriteBehind *writer, GQueue *refused);
