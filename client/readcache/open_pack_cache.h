/* Packs on this machine that were read lately and are kept open, for a server whose threads must never wait.
 * Thread-safe; only for a client with a cache. */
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

/* The root's attributes from the cache alone, to go on from with names_peek(). */
bool open_pack_cache_peek_root(Client *client, Attr *attr);

/* Closes each a few seconds after it was opened, so that one that has been removed gives up its space. */
void open_pack_cache_expire(OpenPackCache *open_packs);
