/* The parts of a client, for the files of this folder.
 *
 * Locks are taken in this order: a content's control, its shape, the table of contents, a content's
 * state, the cache, the batcher. The others are leaves. */
#pragma once

#include "base/clock.h"
#include "client/client.h"
#include "proto/manager.pb-c.h"

typedef struct Batcher Batcher;
typedef struct SmallFileCache SmallFileCache;
typedef struct Cache Cache;
typedef struct Contents Contents;
typedef struct Failures Failures;
typedef struct SiteTable SiteTable;
typedef struct PackRangeCache PackRangeCache;
typedef struct ViewCache ViewCache;
typedef struct Stacks Stacks;
typedef struct OpenPackCache OpenPackCache;
typedef struct Tiles Tiles;

struct Client {
    const Credentials *credentials;
    ClientOptions options;
    uint64_t session;
    RpcChannel *manager;
    SiteTable *site_table;
    Cache *cache;
    Batcher *batcher;
    SmallFileCache *small_files;
    Contents *contents;
    Failures *failures;
    PackRangeCache *pack_ranges;
    ViewCache *view_cache;
    Stacks *stacks;
    OpenPackCache *open_packs;
    Tiles *tiles;
    bool coarse_times; /* this kernel may give two writes with a look between them the same time */
    int closing_files; /* atomic: open files whose locks the manager knows as `closing` */
    int stopping;      /* atomic */
    int64_t heard_us;  /* atomic: the last notice from the manager */
    int cut_off;       /* atomic: a call has gone unanswered since then, and that was long ago */

    GMutex id_lock;
    uint64_t next_id, ids_left;
    int has_reserved; /* atomic */
};

/* Says whether to make a call to the manager again, having paused, and if not moves `*cause` to `*error`. */
bool client_should_retry(Client *client, int64_t started_us, GError **cause, GError **error);

/* Calls the manager, riding out a restart. */
void *client_call(Client *client, const char *method, const void *request, Arena *arena, GError **error);

/* The same for a read, which must see this client's own changes: they are sent first. */
void *client_read(Client *client, const char *method, const void *request, Arena *arena, GError **error);

/* The same, but it fails with ENOTCONN after a few seconds of silence from the manager, and then at once
 * until that has been heard again. */
void *client_read_briefly(Client *client, const char *method, const void *request, Arena *arena,
                          GError **error);

/* Whether a call that failed with `*cause` is worth making again, because that was ENOSPC and a site turns
 * out to have room once removed files are gone. If so, clears it. */
bool client_reclaim(Client *client, GError **cause);

/* A number for a new inode or object, or 0. */
uint64_t client_new_id(Client *client, GError **error);
