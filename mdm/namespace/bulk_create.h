/* Most of a large batch makes files, and fills and closes those same files. Such a run of operations is
 * worked out in memory, and each row is written once, as it is at the end, a table at a time. The catalog is
 * then as if they had been applied one by one, which is what happens if any of them would fail. */
#pragma once

#include "mdm/namespace/change.h"

typedef struct Creation Creation;

typedef struct BulkRun BulkRun;

/* An empty run. No quota may be in use. */
BulkRun *bulk_run_new(Change *change);
void bulk_run_free(BulkRun *run);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(BulkRun, bulk_run_free)

/* Adds an operation, or returns false if the run must end before it. A Make must outlive the run. Whether its
 * name and its numbers are free is not looked at. */
bool bulk_run_take(BulkRun *run, const Atlas__Op *op);

/* An inode that the run has made, or made something in, as it is by now; or NULL. */
const Attr *bulk_run_find(const BulkRun *run, uint64_t ino);

/* Returns false if a name or a number is taken. What it has written must then be undone. */
bool bulk_run_write(const BulkRun *run);

typedef struct {
    size_t count; /* of the operations in the run; at least 1 */
    Creation *
        *bulk; /* for each of them its own, if it is a Make; or NULL, if none of them has been written */
} BulkCreate;

/* Writes the run that starts at operation `first`, if there is one. None of it has a sequence number up to
 * `committed`. */
BulkCreate bulk_create_write(Change *change, const Atlas__Batch *batch, size_t first, uint64_t committed);

/* In place of op_make(), for one that has been written: notes what it and the operations on its file touch.
 */
void bulk_create_announce(Change *change, const Creation *creation);
