/* One open of a file, for client/file/files.c and client/file/locks.c. */
#pragma once

#include "client/file/content.h"
#include "client/file/files.h"

struct File {
    Content *content;
    uint64_t id;
    bool writes;
    unsigned earlier_failures; /* how many there had been when it was opened */
    bool has_locked;           /* under the lock of the content's WriteState */
    bool closing;              /* likewise: the manager has been told so of all its locks */
    bool was_closing;          /* likewise: it counts in the table's `closing_files` */
};

/* Who may hold a lock on a content. */
typedef struct {
    uint64_t owner, file;
    bool flock;
} LockOwner;

/* Fails once the session has lost a lock on the file: what is written after that could break another's. */
bool file_check_locks(File *file, GError **error);

void file_drop_locks(File *file);
