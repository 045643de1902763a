/* Directories as packing sees them (placement/packs.h), each read from the catalog once. */
#pragma once

#include "mdm/store/store.h"
#include "placement/packs.h"

typedef struct {
    Store *store;
    Arena *arena;
    GHashTable *known;
} Folders;

/* It is for one transaction, but the folders last as long as the arena. */
Folders folders_new(Store *store, Arena *arena);
void folders_clear(Folders *folders);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Folders, folders_clear)

/* NULL if there is no such directory. */
const Folder *folders_get(Folders *folders, uint64_t dir);

/* Where a file has a name, or that of which it is a version does. */
typedef struct {
    const Folder *folder; /* NULL if there is none */
    const char *name;
    bool alone; /* it is the file's own and only name */
    uint64_t version_of;
    int64_t replaced_ns;
} Naming;

Naming folders_name(Folders *folders, uint64_t ino);

/* Whether the file has names, and all are where files are packed. */
bool folders_all_pack(Folders *folders, uint64_t ino);

/* packs_finish(), with the kind that its files have. */
void folders_finish_pack(Store *store, uint64_t pack);
