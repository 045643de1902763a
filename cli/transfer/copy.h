/* What `put` and `get` share: a list of files to copy, several at a time, with a progress bar. */
#pragma once

#include "cli/command.h"
#include "cli/transfer/archive.h"
#include "proto/attr.h"

typedef struct Copy Copy;

/* One file or directory. */
typedef struct {
    Copy *copy;
    const char *local;
    const char *remote; /* for messages */
    uint64_t dir;       /* where `put` gives it a name */
    const char *name;
    Attr attr;                 /* of the source; for `put`, its ino becomes that of the copy */
    const ArchiveEntry *entry; /* for `put`, in place of the local file; or NULL */
    bool streams;              /* its size is known only at its end */
    bool done;
} CopyItem;

struct Copy {
    Invocation *invocation;
    Client *client;
    void *context; /* the command's own */
    bool quiet;    /* it prints no JSON */
    bool (*copy_file)(CopyItem *item, GError **error);
    GArray *files, *directories; /* of CopyItem */
    uint64_t total_bytes;
    uint64_t done_bytes; /* atomic */
    int failures;        /* atomic */
};

/* It uses the invocation's client, if that has been started. */
void copy_init(Copy *copy, Invocation *invocation, bool (*copy_file)(CopyItem *item, GError **error));
void copy_clear(Copy *copy);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Copy, copy_clear)

void copy_add_file(Copy *copy, const CopyItem *item);

/* These are thread-safe. A failure is printed, and the rest is still copied. */
void copy_count(Copy *copy, uint64_t bytes);
void copy_fail(Copy *copy, const char *path, const GError *error);

/* Puts files of the federation in the order that they lie in their packs. */
void copy_sort_by_pack(Copy *copy);

/* Those that are not done. */
void copy_files(Copy *copy);

/* With the owner and the mode that this process can give a copy. */
Attr copy_owned(const Attr *attr);

/* What to make for the item in its directory, with that owner and mode. */
NewInode copy_inode(const CopyItem *item, const char *name);

/* Those of a new file or directory. */
Attr copy_fresh_attr(uint32_t type);

/* Fails if anything did. */
bool copy_finish(Copy *copy, GError **error);
