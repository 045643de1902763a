/* The one way by which the client reads a file that is on sites. Thread-safe.
 *
 *   a replica on this machine           is read directly
 *   a small file in a distant pack      comes through the byte cache, with its neighbours in the pack
 *   another small, distant file         comes through the byte cache, with its neighbours in the directory
 *   anything else, or while writing     is read through the site's agent, with read-ahead */
#pragma once

#include "client/objects/extents.h"
#include "client/readcache/byte_cache.h"

/* Reads from the file that has these extents, and the number, size and location in `attr`. A read ends with
 * its extent, so a failure is that of the extent at `offset`. `writing` says that this client holds the file
 * for writing. Sets `*ends_early` if the object is shorter than the file should be. */
ssize_t read_path_read(Client *client, Extents *extents, const Attr *attr, bool writing, void *buffer,
                       size_t size, uint64_t offset, bool *ends_early, GError **error);

/* Reads from a file that is the `length` bytes at `data`. */
ssize_t read_path_copy(const void *data, size_t length, void *buffer, size_t size, uint64_t offset);

/* The PackFetcher for the byte cache. */
bool read_path_fetch_pack(void *site_table, const PackRange *range, ByteSink sink, void *sink_context,
                          GError **error);
