/* The open-pack cache keeps descriptors of the packs on this machine that were read lately. It lets a
 * server read a small file on a thread that must never wait. It is thread-safe, and only for a client with
 * a cache directory. */
#pragma once

#include "client/types.h"
#include "proto/attr.h"

typedef struct OpenPackCache OpenPackCache;

OpenPackCache *open_pack_cache_new(void);

/* Opens the pack that a file lies in, if that is on this machine. It may wait. */
void open_pack_cache_add(Client *client, const Attr *attr);

/* Reads all of a file as packs_read() does, if its pack is open and its bytes are in memory. It never waits.
 */
bool open_pack_cache_read(Client *client, const Attr *attr, void *buffer);

/* Closes each a few seconds after it was opened, so that one that has been removed gives up its space. */
void open_pack_cache_expire(OpenPackCache *open_packs);
