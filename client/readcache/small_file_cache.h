/* The whole bytes of small files on distant sites: those written here lately, and those read ahead because a
 * neighbour in their directory was read. Each is kept for one generation of one object, so none is ever
 * stale. Thread-safe. */
#pragma once

#include "base/io.h"
#include "client/session/session.h"
#include "proto/attr.h"

typedef struct SmallFileCache SmallFileCache;

#define BODY_MAX_FETCHED_BYTES (256 * KIB)

SmallFileCache *small_file_cache_new(Client *client);

void small_file_cache_put(SmallFileCache *small_files, const Location *location, GBytes *bytes);

/* A new reference, or NULL. */
GBytes *small_file_cache_get(SmallFileCache *small_files, const Location *location);

/* The same, fetching it with its neighbours if need be. NULL with no error if the object is not as `attr`
 * says. */
GBytes *small_file_cache_fetch(SmallFileCache *small_files, const Attr *attr, GError **error);

/* Drops them all if none has been used for some seconds. Returns a number that differs after any use or drop.
 */
uint64_t small_file_cache_expire(SmallFileCache *small_files);
