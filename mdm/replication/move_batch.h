/* Lists of objects, cut into batches for the mover. */
#pragma once

#include "mdm/core/tasks.h"
#include "mdm/replication/mover.h"

typedef struct {
    uint64_t object, size;
} Listed;

/* An array of Listed. */
GArray *move_batch_new_list(void);
void move_batch_list(GArray *list, uint64_t object, uint64_t size);
/* Appends rows of an object and its size. Frees `rows`. */
void move_batch_list_rows(GArray *list, Rows *rows);

/* How many from `first` on make one batch. */
size_t move_batch_length(GArray *list, size_t first);

/* The orders, with a transfer for the whole list, which the caller ends. */
Orders move_batch_announce(GArray *list, Orders orders);

/* Runs one batch. The caller frees the array of Move that it returns. */
GArray *move_batch_run(Manager *manager, const Listed *listed, size_t count, const Orders *orders);

/* Runs them all for a call, which is told of the copies made and of each failure. That a file is being
 * written is a failure only if the orders fence it. */
bool move_batch_run_all(Tasks *tasks, GArray *list, const Orders *orders, GError **error);
