/* The inside of the name cache, which client/session/cache.c and client/session/delegate.c share. Every
 * function here needs the cache's lock. */
#pragma once

#include "base/budget.h"
#include "base/locks.h"
#include "client/session/cache.h"

enum {
    /* Changes are tracked by the inode's number modulo this. A collision only costs a miss. */
    CACHE_STRIPES = 16384
};

typedef struct {
    uint64_t ino; /* 0 for a name that is known to be free */
    uint32_t type;
    char name[];
} Name;

/* A directory that the client has a lease on. */
typedef struct {
    uint64_t ino;
    Attr attr; /* its ino is 0 while unknown */
    GHashTable *names;
    bool complete; /* a name that is not in `names` is free */
    GQueue nodes;
    GBytes *sites; /* not NULL while the lease is exclusive: where new files may go */
    int64_t promised_until_us;
    unsigned misses;
    GList use;
} Directory;

/* Anything else that is in such a directory. */
typedef struct {
    Attr attr;
    char *target;
    Directory *cover;
    GList link;
    uint64_t private_era; /* equals the cache's if no other client can have seen this file */
} Node;

struct Cache {
    GMutex lock;
    int64_t valid_until_us;
    GHashTable *directories, *nodes;
    GQueue used; /* directories, the latest last */
    Account account;
    uint64_t clock, forgotten;
    uint64_t changed[CACHE_STRIPES];       /* by the clock */
    uint64_t delegated_seq[CACHE_STRIPES]; /* of the last change made here and not by the manager */
    uint64_t grants_after_seq;             /* an earlier operation's exclusive lease has been recalled */
    uint64_t era;
    int64_t exclusive_used_us; /* 0 if the manager knows of no exclusive lease */
    uint64_t learned;
};

bool cache_is_valid(const Cache *cache);
Directory *cache_directory(Cache *cache, uint64_t ino);
Directory *cache_add_directory(Cache *cache, uint64_t ino);
Node *cache_node(Cache *cache, uint64_t ino);

/* Sets `*ino`, to 0 for a free name. Returns false if the name is not known. */
bool cache_find_name(const Directory *dir, const char *name, uint64_t *ino);
/* `attr` is NULL for a free name. */
void cache_set_name(Cache *cache, Directory *dir, const char *name, const Attr *attr);

/* Records attributes that this client has changed. `cover` is the directory that anything but a directory is
 * now in, or NULL to leave it where it was. */
Node *cache_store(Cache *cache, const Attr *attr, Directory *cover, const char *target);

/* Call after adding items, when no pointer into the cache is needed any more. */
void cache_shrink(Cache *cache);
