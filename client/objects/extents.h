/* The extents of an open file, each with one chosen replica of its object. A replica is opened when it is
 * first needed. Most files have one extent, and its replica is opened at once.
 *
 * Each object holds exactly the part of the file that lies in its extent's range. Writing to one extent
 * therefore first extends the objects before it to their full length.
 *
 * Reading, writing, flushing and extents_call() are thread-safe. No other function may run at the same
 * time as any other. */
#pragma once

#include "client/objects/replica.h"

typedef struct Extents Extents;

/* `wire` is needed only if the location is irregular: without it, that fails with EAGAIN. */
Extents *extents_new(SiteTable *site_table, const Attr *attr, const Atlas__Attr *wire, GError **error);
/* Of a new file. Takes over the replica. */
Extents *extents_wrap(SiteTable *site_table, const Location *location, Replica *replica);
void extents_free(Extents *extents);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Extents, extents_free)

/* Prefers a replica on this machine, and then the fastest site that answers. With `direct_only`, fails with
 * EREMOTE rather than go through an agent. Calling it again changes the mode. */
bool extents_open(Extents *extents, bool write, bool direct_only, GError **error);

/* Gives up the replica in use at `offset` for another. Returns false if all have been tried, and starts over.
 */
bool extents_fail_over(Extents *extents, uint64_t offset);

/* Looks for a replica of each object that is within reach, may be written and is as long as it should be, and
 * says whether there are. With `growing`, another client is writing, so lengths say nothing. */
bool extents_choose_sound(Extents *extents, bool growing);

/* The first object and the replica in use of it. */
Location extents_location(const Extents *extents);
/* The tags of the replicas in use, as uint32_t. */
GArray *extents_tags(const Extents *extents);
/* Of the extent that holds `offset`. The last ends at UINT64_MAX. */
uint64_t extents_end_at(const Extents *extents, uint64_t offset);
uint32_t extents_site_at(const Extents *extents, uint64_t offset);

/* Whether there is one extent, and its replica is open on this machine. */
bool extents_are_direct(const Extents *extents);

/* The one replica that is the whole file, or NULL. */
Replica *extents_whole(const Extents *extents);
/* The same, if the kernel may be left to read and write it: see replica_pin(). */
Replica *extents_pinnable(const Extents *extents);

/* Somebody else has written the file, which now has this size. */
void extents_refresh(Extents *extents, uint64_t size);

/* These are as in client/objects/replica.h, with offsets and sizes of the file. A read ends with its extent.
 */
ssize_t extents_read(Extents *extents, void *buffer, size_t size, uint64_t offset, uint64_t file_size,
                     GError **error);
bool extents_write(Extents *extents, const void *data, size_t size, uint64_t offset, GError **error);
/* Returns how many of the bytes it has taken, which is all but where the file ends just before another
 * extent. */
ssize_t extents_append(Extents *extents, const void *data, size_t size, uint64_t *offset, GError **error);
bool extents_flush(Extents *extents, Atlas__ObjectState *state, GError **error);
bool extents_have_lost(Extents *extents);
bool extents_call(Extents *extents, Atlas__ObjectCall call, Atlas__ObjectState *state, GError **error);
bool extents_sync_range(Extents *extents, uint64_t start, uint64_t end, GError **error);

/* Asks the sites how long the file is. That works after writes have been lost, too. */
bool extents_measure(Extents *extents, uint64_t *size, GError **error);

/* For client/file/overflow.c. */

/* Puts the writes that sites have refused at the head of `refused`, as Refused, so that others can go on.
 */
void extents_take_refused(Extents *extents, GQueue *refused);
/* They are lost: every later write and flush fails. */
void extents_give_up(Extents *extents, const GError *cause);

/* Where the bytes of the extent that holds `offset` end. */
bool extents_find_end(Extents *extents, uint64_t offset, uint64_t *end, GError **error);
/* Writes the bytes from `start` to `end` to the start of a new object, keeping holes, and syncs it. */
bool extents_copy(Extents *extents, uint64_t start, uint64_t end, Replica *to, GError **error);
/* Makes that object the rest of the extent from `start`. Takes over the replica. */
void extents_split(Extents *extents, uint64_t start, const Location *location, Replica *replica);
