#include "mdm/replication/move_batch.h"

#include "base/error.h"

typedef struct {
    Tasks *tasks;
    const Listed *listed;
    size_t count;
    Orders orders;
    int64_t seen_bytes; /* atomic */
} Batch;

size_t move_batch_length(GArray *list, size_t first)
{
    const Listed *listed = &g_array_index(list, Listed, first);
    size_t limit = MIN(list->len - first, MAX_MOVES);
    size_t count = 1;
    for (uint64_t bytes = listed->size; count < limit && (bytes += listed[count].size) <= MOVE_BATCH_BYTES;)
        count++;
    return count;
}

Orders move_batch_announce(GArray *list, Orders orders)
{
    uint64_t bytes = 0;
    for (unsigned i = 0; i < list->len; i++)
        bytes += g_array_index(list, Listed, i).size;
    orders.transfer = transfer_begin(orders.purpose, orders.path, list->len, bytes);
    return orders;
}

static void clear_move(void *move)
{
    g_clear_error(&((Move *)move)->error);
}

GArray *move_batch_run(Manager *manager, const Listed *listed, size_t count, const Orders *orders)
{
    GArray *moves = g_array_new(FALSE, FALSE, sizeof(Move));
    g_array_set_clear_func(moves, clear_move);
    for (size_t i = 0; i < count; i++)
        g_array_append_vals(moves, &(Move){.object = listed[i].object, .size = listed[i].size}, 1);
    mover_run(manager, (Move *)moves->data, count, orders);
    return moves;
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
    g_autoptr(GArray) moves = move_batch_run(manager, batch->listed, batch->count, &batch->orders);
    /* Holes, and attempts that failed, make what crossed the link differ from what was moved. */
    int64_t bytes = -batch->seen_bytes;
    uint64_t copies = 0;
    for (const Move *move = (Move *)moves->data; move < (Move *)moves->data + moves->len; move++) {
        copies += move->copies;
        bytes += (int64_t)(move->copies * move->size);
        g_autofree char *path = move->error ? tasks_path(tasks, move->ino) : NULL;
        if (error_is(move->error, ETXTBSY) && !batch->orders.fences)
            tasks_note(tasks, "%s is open for writing, and was left out", path);
        else if (move->error)
            tasks_fail(tasks, path, move->error);
    }
    tasks_count(tasks, copies, bytes);
}

bool move_batch_run_all(Tasks *tasks, GArray *list, const Orders *orders, GError **error)
{
    g_autoptr(Arena) arena = arena_new();
    Orders announced = move_batch_announce(list, *orders);
    for (size_t first = 0; first < list->len;) {
        Batch *batch = arena_alloc(arena, sizeof(Batch));
        *batch =
            (Batch){tasks, &g_array_index(list, Listed, first), move_batch_length(list, first), announced, 0};
        for (size_t end = first + batch->count; first < end; first++)
            tasks_expect(tasks, 1, g_array_index(list, Listed, first).size);
        tasks_add(tasks, run_batch, batch, 0, 0);
    }
    tasks_set_width(tasks, orders->rate > 0);
    bool ok = tasks_run(tasks, error);
    transfer_end(announced.transfer);
    return ok;
}
