/* Most of a large batch makes files, and fills and closes those same files. Such a run of operations is
 * worked out in memory, and each row is written once, as it is at the end, a table at a time. The catalog is
 * then as if they had been applied one by one, which is what happens if any of them would fail. */
#pragma once

#include "mdm/namespace/change.h"

typedef struct Creation Creation;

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
