#include "mdm/replication/link_queues.h"

#include "base/clock.h"
#include "base/parallel.h"

enum {
    MAX_BATCHES_PER_LINK = 8,
    /* These are for all links together. Beyond the first, a batch starts only on a link that is idle. */
    MAX_OVERLAPPING_BATCHES = 16,
    MAX_BATCHES = 64
};

typedef struct {
    SitePair sites;
    GQueue waiting; /* of Batch */
    unsigned running;
    uint64_t running_bytes;
    int64_t paid_us; /* when the running batches will have had the time that the rate allows them */
} Link;

/* The objects of one call that are to cross one link. */
typedef struct {
    Link *link;
    GArray *list;
    Orders orders;
    size_t batches; /* that have not ended */
} Group;

typedef struct {
    LinkQueues *queues;
    Group *group;
    const Listed *listed;
    size_t count;
    uint64_t bytes;
    double rate;
    GArray *moves;
} Batch;

struct LinkQueues {
    Manager *manager;
    MoveSink ended;
    void *context;
    GPtrArray *links; /* those that have batches, in the order of their turns */
    /* From each queued object to the orders under which it is to be looked at again, or NULL. */
    GHashTable *queued;
    GAsyncQueue *finished; /* of Batch */
    unsigned running;
};

LinkQueues *link_queues_new(Manager *manager, MoveSink ended, void *context)
{
    return g_memdup2(&(LinkQueues){manager, ended, context, g_ptr_array_new_with_free_func(g_free),
                                   g_hash_table_new(NULL, NULL), g_async_queue_new(), 0},
                     sizeof(LinkQueues));
}

size_t link_queues_length(const LinkQueues *queues)
{
    return g_hash_table_size(queues->queued);
}

static gboolean is_between(const void *link, const void *sites)
{
    return memcmp(&((const Link *)link)->sites, sites, sizeof(SitePair)) == 0;
}

static Link *link_between(LinkQueues *queues, SitePair sites)
{
    unsigned at = queues->links->len;
    if (!g_ptr_array_find_with_equal_func(queues->links, &sites, is_between, &at))
        g_ptr_array_add(queues->links, g_memdup2(&(Link){.sites = sites}, sizeof(Link)));
    return queues->links->pdata[at];
}

static gboolean is_group_between(const void *group, const void *sites)
{
    return is_between(((const Group *)group)->link, sites);
}

static Group *group_between(LinkQueues *queues, GPtrArray *groups, SitePair sites)
{
    unsigned at = groups->len;
    if (!g_ptr_array_find_with_equal_func(groups, &sites, is_group_between, &at))
        g_ptr_array_add(groups,
                        g_memdup2(&(Group){.link = link_between(queues, sites), .list = object_list_new()},
                                  sizeof(Group)));
    return groups->pdata[at];
}

static void queue_batches(LinkQueues *queues, Group *group, const Orders *orders)
{
    group->orders = move_batch_announce(group->list, *orders);
    for (size_t first = 0; first < group->list->len; group->batches++) {
        Batch batch = {queues, group, &g_array_index(group->list, Listed, first),
                       .count = move_batch_length(group->list, first)};
        for (size_t i = 0; i < batch.count; i++)
            batch.bytes += batch.listed[i].size;
        g_queue_push_tail(&group->link->waiting, g_memdup2(&batch, sizeof(batch)));
        first += batch.count;
    }
}

/* Takes at most MAX_MOVES. */
static void sort_into_groups(LinkQueues *queues, const Listed *listed, size_t count, const Orders *orders,
                             GPtrArray *groups)
{
    g_autofree Move *moves = g_new(Move, count);
    g_autofree Forecast *forecasts = g_new(Forecast, count);
    size_t fresh = 0;
    for (const Listed *next = listed; next < listed + count; next++) {
        bool is_queued = g_hash_table_contains(queues->queued, GSIZE_TO_POINTER(next->object));
        g_hash_table_insert(queues->queued, GSIZE_TO_POINTER(next->object),
                            is_queued ? (void *)orders : NULL);
        if (!is_queued)
            moves[fresh++] = (Move){.object = next->object, .size = next->size};
    }
    mover_forecast(queues->manager, moves, fresh, orders, forecasts);
    for (size_t i = 0; i < fresh; i++) {
        Move *move = &moves[i];
        if (forecasts[i].has_step) {
            object_list_add(group_between(queues, groups, forecasts[i].link)->list, move->object, move->size);
            continue;
        }
        g_hash_table_remove(queues->queued, GSIZE_TO_POINTER(move->object));
        queues->ended(move, orders, queues->context);
        g_clear_error(&move->error);
    }
}

void link_queues_add(LinkQueues *queues, const GArray *list, const Orders *orders)
{
    g_autoptr(GPtrArray) groups = g_ptr_array_new();
    for (size_t first = 0; first < list->len; first += MAX_MOVES)
        sort_into_groups(queues, &g_array_index(list, Listed, first), MIN(list->len - first, MAX_MOVES),
                         orders, groups);
    for (unsigned i = 0; i < groups->len; i++)
        queue_batches(queues, groups->pdata[i], orders);
}

static void run_batch(void *item)
{
    Batch *batch = item;
    Orders orders = batch->group->orders;
    orders.rate = batch->rate;
    batch->moves = move_batch_run(batch->queues->manager, batch->listed, batch->count, &orders);
    g_async_queue_push(batch->queues->finished, batch);
}

/* Returns how long it is until the link's next batch may start, or INT64_MAX if another must end first. */
static int64_t time_to_start_us(const LinkQueues *queues, const Link *link)
{
    if (!link->waiting.length || queues->running >= MAX_BATCHES)
        return INT64_MAX;
    if (!link->running)
        return 0;
    if (link->running >= MAX_BATCHES_PER_LINK || link->running_bytes >= MOVE_BATCH_BYTES ||
        queues->running >= MAX_OVERLAPPING_BATCHES)
        return INT64_MAX;
    return MAX(link->paid_us - clock_now_us(), 0);
}

static void start_batch(LinkQueues *queues, Link *link)
{
    Batch *batch = g_queue_pop_head(&link->waiting);
    batch->rate = settings_amount(queues->manager->settings, SETTING_REPAIR_RATE);
    double cost_s = batch->rate > 0 ? (double)batch->bytes / batch->rate : 0;
    link->paid_us = clock_now_us() + (int64_t)MIN(cost_s * SECOND_US, (double)(INT64_MAX / 2));
    link->running++;
    link->running_bytes += batch->bytes;
    queues->running++;
    parallel_start(run_batch, batch);
}

static void report_moves(LinkQueues *queues, const Batch *batch)
{
    g_autoptr(GArray) again = object_list_new();
    const Orders *later_orders = NULL;
    for (const Move *move = (Move *)batch->moves->data; move < (Move *)batch->moves->data + batch->count;
         move++) {
        const Orders *orders = g_hash_table_lookup(queues->queued, GSIZE_TO_POINTER(move->object));
        g_hash_table_remove(queues->queued, GSIZE_TO_POINTER(move->object));
        queues->ended(move, &batch->group->orders, queues->context);
        if (!orders)
            continue;
        if (later_orders && orders != later_orders) {
            link_queues_add(queues, again, later_orders);
            g_array_set_size(again, 0);
        }
        later_orders = orders;
        object_list_add(again, move->object, move->size);
    }
    if (later_orders)
        link_queues_add(queues, again, later_orders);
}

static void end_batch(LinkQueues *queues, Batch *batch)
{
    Group *group = batch->group;
    Link *link = group->link;
    g_assert(link->running && group->batches);
    report_moves(queues, batch);
    link->running--;
    link->running_bytes -= batch->bytes;
    queues->running--;
    g_array_unref(batch->moves);
    g_free(batch);
    if (!--group->batches) {
        transfer_end(group->orders.transfer);
        g_array_unref(group->list);
        g_free(group);
    }
    /* The other links now have their turns first. */
    unsigned at = 0;
    g_ptr_array_find(queues->links, link, &at);
    g_ptr_array_add(queues->links, g_ptr_array_steal_index(queues->links, at));
    if (!link->running && !link->waiting.length)
        g_ptr_array_remove_index(queues->links, queues->links->len - 1);
}

void link_queues_run(LinkQueues *queues, int64_t wait_us)
{
    for (unsigned i = 0; i < queues->links->len; i++) {
        int64_t delay_us = 0;
        while (!(delay_us = time_to_start_us(queues, queues->links->pdata[i])))
            start_batch(queues, queues->links->pdata[i]);
        wait_us = MIN(wait_us, delay_us);
    }
    Batch *batch = queues->running ? g_async_queue_timeout_pop(queues->finished, (guint64)wait_us) : NULL;
    for (; batch; batch = g_async_queue_try_pop(queues->finished))
        end_batch(queues, batch);
}
