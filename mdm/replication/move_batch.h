/* Lists of objects, cut into batches for the mover. */
#pragma once

#include "base/io.h"
#include "mdm/catalog/object_lists.h"
#include "mdm/core/tasks.h"
#include "mdm/replication/mover.h"

/* Only a batch of one object is larger. */
#define MOVE_BATCH_BYTES (32 * MIB)

/* How many from `first` on make one batch. */
size_t move_batch_length(GArray *list, size_t first);

/* The orders, with a transfer for the whole list, which the caller ends. */
Orders move_batch_announce(GArray *list, Orders orders);

/* Runs one batch. The caller frees the array of Move that it returns. */
GArray *move_batch_run(Manager *manager, const Listed *listed, size_t count, const Orders *orders);

/* Runs them all for a call, which is told of the copies made and of each failure. That a file is being
 * written is a failure only if the orders fence it. */
bool move_batch_run_all(Tasks *tasks, GArray *list, const Orders *orders, GError **error);
