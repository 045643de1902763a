/* A record of the changes that failed after the client had acknowledged them. Each is kept until a sync of
 * its inode reports it. Thread-safe.
 *
 * Its memory is bounded. Beyond MAX_FAILURES inodes, it keeps only the range of the further inodes'
 * numbers. A sync of another inode in that range may then fail once for no reason, but no failure is
 * missed. */
#pragma once

#include "client/types.h"
#include "proto/ops.pb-c.h"

typedef struct Failures Failures;

#define MAX_FAILURES 65536

Failures *failures_new(void);
void failures_free(Failures *failures);

/* `code` is an errno value. With `ino` 0, any inode may be affected. */
void failures_note(Failures *failures, uint64_t ino, int code);

/* Notes EIO for each inode that the operation was to change, directories included. */
void failures_note_op(Failures *failures, const Atlas__Op *op);

/* Returns the code of a failure that concerns the inode, or 0, and forgets it. */
int failures_take(Failures *failures, uint64_t ino);

/* How many have named no inode. Each of them concerns every file that was open then. */
unsigned failures_count_unnamed(Failures *failures);

/* Sets the error that a sync reports for a code, and returns false. */
bool failures_report(int code, GError **error);
