/* The name cache holds the names and attributes in the directories that this client has a lease on (see
 * mdm/core/leases.h). It is thread-safe, and none of its calls waits for the manager.
 *
 * It answers only while the session's lease is running. Each answer comes with a promise: a short time for
 * which the caller may keep it. The kernel caches answers for that time, and a recall is not honoured
 * until every promise under the lease has run out. That is why the kernel's cache never needs to be
 * invalidated. */
#pragma once

#include "client/session/session.h"

/* The usual `max_items`. */
#define CACHE_MAX_ITEMS 200000
/* What each is charged to the budget. */
#define CACHE_ITEM_BYTES ((uint64_t)150)

/* `max_items` counts names and attributes. The directories used least lately are emptied to stay below it. */
Cache *cache_new(size_t max_items);

/* Answering. Each returns false if the cache does not know. */

/* `answer->attr.ino` is 0 if there is no such name. */
bool cache_look_up(Cache *cache, uint64_t dir, const char *name, Answer *answer);
/* `target`, if not NULL, gets a copy of a symbolic link's. */
bool cache_get(Cache *cache, uint64_t ino, Answer *answer, char **target);
/* Appends every name to an array of DirEntry, in no order, with the names in `arena`. */
bool cache_list(Cache *cache, uint64_t dir, GArray *entries, Arena *arena);
/* Appends to an array of Attr up to `count` of the files that follow `ino` in its directory. Returns that
 * directory, or 0, and sets `*total` to how many it has in the cache. */
uint64_t cache_neighbours(Cache *cache, uint64_t ino, unsigned count, GArray *attrs, unsigned *total);

/* Counts a lookup that missed. Returns true, once, when listing the directory would be the better way. */
bool cache_wants_listing(Cache *cache, uint64_t dir, bool at_once);

/* Learning. Take a ticket before asking the manager: whatever changed here since then is not overwritten. */

uint64_t cache_ticket(Cache *cache);
bool cache_has_changed(Cache *cache, uint64_t ino, uint64_t ticket);
/* `name` is NULL for the answer to GetAttr. */
void cache_put_found(Cache *cache, uint64_t ticket, uint64_t dir, const char *name,
                     const Atlas__Found *found);
/* Takes the pages of a listing in turn, all with one ticket. `whole` says that every earlier page was taken.
 * Returns whether this one was. */
bool cache_put_listing(Cache *cache, uint64_t ticket, const Atlas__Listing *listing, bool whole);
/* The result of one of this client's own operations. */
void cache_apply(Cache *cache, Batcher *batcher, const Atlas__Op *op, const Atlas__Result *result);
/* Where a small file that waited in the journal has been put. */
void cache_set_replica(Cache *cache, uint64_t ino, const Atlas__Placed *placed);

/* The replicas that a file now has, if its bytes are still those that the cache knows of. */
void cache_set_location(Cache *cache, const Attr *attr);

/* Leases. */

/* The session's lease runs until this time of clock_boot_us(). */
void cache_extend(Cache *cache, int64_t until_us);
bool cache_lease_runs(Cache *cache);
/* Stops using a lease, or with `recall` NULL all of them. Returns when, by clock_boot_us(), the promises
 * made under it run out. What has been queued so far must be committed before it is honoured. */
int64_t cache_recall(Cache *cache, Batcher *batcher, const Atlas__Recall *recall);
/* Gives up the exclusive leases if they have not been used for a while, so that nobody need recall them. */
void cache_yield_if_idle(Cache *cache, Batcher *batcher);
/* Forgets every name and attribute, but keeps the leases. */
void cache_forget(Cache *cache);

/* A number that differs whenever something has been learnt or changed. */
uint64_t cache_activity(Cache *cache);
