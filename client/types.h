/* The types that all layers of the client share with each other and with its callers.
 *
 * Locks are taken in this order: a Content's OpenState, its Backing, the table of contents, a Content's
 * WriteState, the name cache, the batcher. The others are leaves. */
#pragma once

#include "proto/attr.h"

typedef struct {
    /* For the journal and for views. With one, the client takes leases and caches; without, it does not.
     * The caller makes sure that no other process is using it. */
    const char *cache_directory;
    GHashTable *site_paths; /* a site's name -> where it is mounted here; may be NULL */
    bool agent_only;
    /* The site whose station this client serves, or NULL: see client/session/home.h. It needs the cache
     * directory, but takes no leases. */
    const char *home;
    const char *mount_point; /* for `atlasctl status`; may be NULL */
    /* On a site with less room than this, file_pin() leaves a file free to continue on another. */
    uint64_t passthrough_floor_bytes;
    size_t cache_items; /* names and attributes, so about two for each file */
    unsigned batch_size;
    int64_t batch_us;
    int64_t manager_timeout_us; /* how long a call waits for a manager that cannot be reached */
    int64_t site_timeout_us;    /* and for a site that has stopped answering */
    /* If not NULL, returns when file_close() has been called for every file that programs have closed. */
    void (*await_closes)(void);
} ClientOptions;

/* The state of each layer, lowest first. */
typedef struct {
    struct Session *session;
    struct ByteCache *byte_cache;
    struct SmallFileFetcher *small_files;
    struct OpenPackCache *open_packs;
    struct Tiles *tiles;
    struct Contents *contents;
    struct Stacks *stacks;
    struct ViewCache *view_cache;
} Client;

/* Attributes, and how long the caller may go on believing them and the name they were found by. */
typedef struct {
    Attr attr;
    int64_t name_valid_us, attr_valid_us;
} Answer;

typedef struct {
    const char *name;
    uint64_t ino;
    uint32_t type; /* as in st_mode */
} DirEntry;

typedef struct {
    uint64_t dir;
    const char *name;
    uint32_t mode, uid, gid;
    uint64_t rdev;
    const char *target; /* of a symbolic link */
    uint32_t site;      /* for a file, in place of JRAP's choice; only for a client with no cache */
} NewInode;

/* Is given a descriptor that has the range at the same offset, or else -1 and the bytes, which end early only
 * with the view. */
typedef void (*Borrower)(int fd, const void *data, size_t size, void *context);
