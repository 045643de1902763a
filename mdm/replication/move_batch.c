#include "mdm/replication/move_batch.h"

#include "base/error.h"
#include "base/io.h"

#define BATCH_BYTES (32 * MIB)

typedef struct {
    Tasks *tasks;
    const Listed *listed;
    size_t count;
    Orders orders;
    int64_t seen_bytes; /* atomic */
} Batch;

GArray *errands_new_list(void)
{
    return g_array_new(FALSE, FALSE, sizeof(Listed));
}

void errands_list(GArray *list, uint64_t object, uint64_t size)
{
    g_array_append_vals(list, &(Listed){object, size}, 1);
}

void errands_list_rows(GArray *list, Rows *rows)
{
    while (rows_next(rows))
        errands_list(list, rows_u64(rows, 0), rows_u64(rows, 1));
    rows_free(rows);
}

size_t errands_batch_length(GArray *list, size_t first)
{
    const Listed *listed = &g_array_index(list, Listed, first);
    size_t limit = MIN(list->len - first, MAX_ERRANDS);
    size_t count = 1;
    for (uint64_t bytes = listed->size; count < limit && (bytes += listed[count].size) <= BATCH_BYTES;)
        count++;
    return count;
}

Orders errands_announce(GArray *list, Orders orders)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < list->len; i++)
        bytes += g_array_index(list, Listed, i).size;
    orders.transfer = transfer_begin(orders.purpose, orders.path, list->len, bytes);
    return orders;
}

static void clear_errand(void *errand)
{
    g_clear_error(&((Errand *)errand)->error);
}

GArray *errands_run_batch(Manager *manager, const Listed *listed, size_t count, const Orders *orders)
{
    GArray *errands = g_array_new(FALSE, FALSE, sizeof(Errand));
    g_array_set_clear_func(errands, clear_errand);
    for (size_t i = 0; i < count; i++)
        g_array_append_vals(errands, &(Errand){.object = listed[i].object, .size = listed[i].size}, 1);
    mover_run(manager->mover, (Errand *)errands->data, count, orders);
    return errands;
}

static bool count_bytes(void *watcher, uint64_t bytes)
{
    Batch *batch = watcher;
    __atomic_add_fetch(&batch->seen_bytes, (int64_t)bytes, __ATOMIC_RELAXED);
    return tasks_count(batch->tasks, 0, (int64_t)bytes);
}

static void run_batch(Tasks *tasks, void *task, void *manager)
{
    Batch *batch = task;
    batch->orders.progress = count_bytes;
    batch->orders.watcher = batch;
    g_autoptr(GArray) errands = errands_run_batch(manager, batch->listed, batch->count, &batch->orders);
    /* Holes, and attempts that failed, make what crossed the link differ from what was moved. */
    int64_t bytes = -batch->seen_bytes;
    uint64_t copies = 0;
    for (const Errand *errand = (Errand *)errands->data; errand < (Errand *)errands->data + errands->len;
         errand++) {
        copies += errand->copies;
        bytes += (int64_t)(errand->copies * errand->size);
        g_autofree char *path = errand->error ? tasks_path(tasks, errand->ino) : NULL;
        if (error_is(errand->error, ETXTBSY) && !batch->orders.fences)
            tasks_note(tasks, "%s is open for writing, and was left out", path);
        else if (errand->error)
            tasks_fail(tasks, path, errand->error);
    }
    tasks_count(tasks, copies, bytes);
}

bool errands_run(Tasks *tasks, GArray *list, const Orders *orders, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Orders announced = errands_announce(list, *orders);
    for (size_t first = 0; first < list->len;) {
        Batch *batch = arena_alloc(arena, sizeof(Batch));
        *batch = (Batch){tasks, &g_array_index(list, Listed, first), errands_batch_length(list, first),
                         announced, 0};
        for (size_t end = first + batch->count; first < end; first++)
            tasks_expect(tasks, 1, g_array_index(list, Listed, first).size);
        tasks_add(tasks, run_batch, batch, 0, 0);
    }
    tasks_set_width(tasks, orders->rate > 0);
    bool ok = tasks_run(tasks, error);
    transfer_end(announced.transfer);
    return ok;
}
