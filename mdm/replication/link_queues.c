#include "mdm/replication/link_queues.h"

#include "base/clock.h"
#include "base/error.h"
#include "base/parallel.h"
#include "mdm/sites/sites.h"

/* What waits for a site's hours may have been removed, or copied by a command. It is looked at again after a
 * pause that grows with its number. */
#define REVIEW_US (2 * SECOND_US)
#define REVIEW_US_PER_OBJECT (5 * MILLISECOND_US)
#define PUBLISH_US (100 * MILLISECOND_US)

enum {
    MAX_BATCHES_PER_LINK = 8,
    /* These are for all links together. Beyond the first, a batch starts only on a link that is idle. */
    MAX_OVERLAPPING_BATCHES = 16,
    MAX_BATCHES = 64
};

typedef struct {
    SitePair sites;
    GQueue waiting, running; /* of Batch */
    int64_t reviewed_us;
    uint64_t running_bytes;
    int64_t paid_us; /* when the running batches will have had the time that the rate allows them */
} LinkQueue;

/* The objects of one call that are to cross one link. */
typedef struct {
    LinkQueue *link;
    GArray *list;
    GArray *changed_ns; /* of each in the list */
    const Orders *given;
    Orders orders;
    size_t batches; /* that have not ended */
} Group;

typedef struct {
    LinkQueues *queues;
    Group *group;
    const Listed *listed;
    size_t count;
    uint64_t bytes;
    uint64_t carried_bytes; /* atomic */
    int64_t oldest_ns;
    double rate;
    GArray *moves;
} Batch;

struct LinkQueues {
    Manager *manager;
    CopyBacklog *backlog;
    MoveSink ended;
    void *context;
    GPtrArray *links; /* those that have batches, in the order of their turns */
    /* From each queued object to the orders under which it is to be looked at again, or NULL. */
    GHashTable *queued;
    GAsyncQueue *finished; /* of Batch */
    unsigned running;
    int64_t published_us;
};

LinkQueues *link_queues_new(Manager *manager, CopyBacklog *backlog, MoveSink ended, void *context)
{
    return g_memdup2(&(LinkQueues){manager, backlog, ended, context, g_ptr_array_new_with_free_func(g_free),
                                   g_hash_table_new(NULL, NULL), g_async_queue_new(), 0, 0},
                     sizeof(LinkQueues));
}

size_t link_queues_length(const LinkQueues *queues)
{
    return g_hash_table_size(queues->queued);
}

static gboolean is_between(const void *link, const void *sites)
{
    return memcmp(&((const LinkQueue *)link)->sites, sites, sizeof(SitePair)) == 0;
}

static LinkQueue *link_between(LinkQueues *queues, SitePair sites)
{
    unsigned at = queues->links->len;
    if (!g_ptr_array_find_with_equal_func(queues->links, &sites, is_between, &at))
        g_ptr_array_add(queues->links, g_memdup2(&(LinkQueue){.sites = sites, .reviewed_us = clock_now_us()},
                                                 sizeof(LinkQueue)));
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
        g_ptr_array_add(groups, g_memdup2(&(Group){.link = link_between(queues, sites),
                                                   .list = object_list_new(),
                                                   .changed_ns = numbers_new()},
                                          sizeof(Group)));
    return groups->pdata[at];
}

static void queue_batches(LinkQueues *queues, Group *group, const Orders *orders)
{
    group->given = orders;
    group->orders = move_batch_announce(group->list, *orders);
    for (size_t first = 0; first < group->list->len; group->batches++) {
        Batch batch = {queues, group, &g_array_index(group->list, Listed, first),
                       .count = move_batch_length(group->list, first), .oldest_ns = INT64_MAX};
        for (size_t i = 0; i < batch.count; i++) {
            batch.bytes += batch.listed[i].size;
            batch.oldest_ns = MIN(batch.oldest_ns, g_array_index(group->changed_ns, int64_t, first + i));
        }
        g_queue_push_tail(&group->link->waiting, g_memdup2(&batch, sizeof(batch)));
        first += batch.count;
    }
}

static void end_move(LinkQueues *queues, const Move *move, const Orders *orders)
{
    if (move->error && !error_is(move->error, ETXTBSY))
        backlog_note_failure(queues->backlog, move);
    queues->ended(move, orders, queues->context);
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
        backlog_forget_failure(queues->backlog, move->object);
        if (forecasts[i].has_step) {
            Group *group = group_between(queues, groups, forecasts[i].link);
            object_list_add(group->list, move->object, move->size);
            g_array_append_val(group->changed_ns, move->changed_ns);
            continue;
        }
        g_hash_table_remove(queues->queued, GSIZE_TO_POINTER(move->object));
        end_move(queues, move, orders);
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

static bool is_open(const LinkQueues *queues, SitePair link)
{
    return sites_is_open(queues->manager->sites, link.from) && sites_is_open(queues->manager->sites, link.to);
}

static bool has_cap(const LinkQueues *queues, uint32_t site)
{
    return sites_link_limits(queues->manager->sites, site).rate > 0;
}

/* An object that needs several copies goes on to other links, unless it has to queue for them. */
static bool may_use(void *watcher, SitePair link)
{
    const Batch *batch = watcher;
    const LinkQueues *queues = batch->queues;
    return is_open(queues, link) && (is_between(batch->group->link, &link) ||
                                     (!has_cap(queues, link.from) && !has_cap(queues, link.to)));
}

/* A copy that is called off when the hours end, or when the rate changes, is resumed later. */
static bool note_progress(void *watcher, uint64_t bytes)
{
    Batch *batch = watcher;
    SitePair link = batch->group->link->sites;
    __atomic_add_fetch(&batch->carried_bytes, bytes, __ATOMIC_RELAXED);
    return is_open(batch->queues, link) && background_rate(batch->queues->manager, link) == batch->rate;
}

static void run_batch(void *item)
{
    Batch *batch = item;
    Orders orders = batch->group->orders;
    orders.rate = batch->rate;
    orders.progress = note_progress;
    orders.may_use = may_use;
    orders.watcher = batch;
    batch->moves = move_batch_run(batch->queues->manager, batch->listed, batch->count, &orders);
    g_async_queue_push(batch->queues->finished, batch);
}

static bool is_cap_in_use(const LinkQueues *queues, uint32_t site)
{
    if (!has_cap(queues, site))
        return false;
    for (unsigned i = 0; i < queues->links->len; i++) {
        const LinkQueue *link = queues->links->pdata[i];
        if (link->running.length && (link->sites.from == site || link->sites.to == site))
            return true;
    }
    return false;
}

/* Returns how long it is until the link's next batch may start, or INT64_MAX if another must end first, or
 * its hours must come. */
static int64_t time_to_start_us(const LinkQueues *queues, const LinkQueue *link)
{
    if (!link->waiting.length || queues->running >= MAX_BATCHES || !is_open(queues, link->sites) ||
        is_cap_in_use(queues, link->sites.from) || is_cap_in_use(queues, link->sites.to))
        return INT64_MAX;
    if (!link->running.length)
        return 0;
    if (link->running.length >= MAX_BATCHES_PER_LINK || link->running_bytes >= MOVE_BATCH_BYTES ||
        queues->running >= MAX_OVERLAPPING_BATCHES)
        return INT64_MAX;
    return MAX(link->paid_us - clock_now_us(), 0);
}

static void start_batch(LinkQueues *queues, LinkQueue *link)
{
    Batch *batch = g_queue_pop_head(&link->waiting);
    batch->rate = background_rate(queues->manager, link->sites);
    double cost_s = batch->rate > 0 ? (double)batch->bytes / batch->rate : 0;
    link->paid_us = clock_now_us() + (int64_t)MIN(cost_s * SECOND_US, (double)(INT64_MAX / 2));
    g_queue_push_tail(&link->running, batch);
    link->running_bytes += batch->bytes;
    queues->running++;
    parallel_start(run_batch, batch);
}

/* A batch that has not run has no moves, and its objects are queued anew, like those that were called off. */
static void report_moves(LinkQueues *queues, const Batch *batch)
{
    g_autoptr(GArray) again = object_list_new();
    const Orders *later_orders = NULL;
    for (size_t i = 0; i < batch->count; i++) {
        const Listed *listed = &batch->listed[i];
        const Move *move = batch->moves ? &g_array_index(batch->moves, Move, i) : NULL;
        const Orders *orders = g_hash_table_lookup(queues->queued, GSIZE_TO_POINTER(listed->object));
        g_hash_table_remove(queues->queued, GSIZE_TO_POINTER(listed->object));
        if (move && !error_is(move->error, ECANCELED))
            end_move(queues, move, &batch->group->orders);
        else if (!orders)
            orders = batch->group->given;
        if (!orders)
            continue;
        if (later_orders && orders != later_orders) {
            link_queues_add(queues, again, later_orders);
            g_array_set_size(again, 0);
        }
        later_orders = orders;
        object_list_add(again, listed->object, listed->size);
    }
    if (later_orders)
        link_queues_add(queues, again, later_orders);
}

static void finish_batch(LinkQueues *queues, Batch *batch)
{
    Group *group = batch->group;
    g_assert(group->batches);
    report_moves(queues, batch);
    g_clear_pointer(&batch->moves, g_array_unref);
    g_free(batch);
    if (!--group->batches) {
        transfer_end(group->orders.transfer);
        g_array_unref(group->list);
        g_array_unref(group->changed_ns);
        g_free(group);
    }
}

/* The other links now have their turns first. This one is freed if it has nothing left. */
static void end_turn(LinkQueues *queues, LinkQueue *link)
{
    unsigned at = 0;
    g_ptr_array_find(queues->links, link, &at);
    g_ptr_array_add(queues->links, g_ptr_array_steal_index(queues->links, at));
    if (!link->running.length && !link->waiting.length)
        g_ptr_array_remove_index(queues->links, queues->links->len - 1);
}

static void end_batch(LinkQueues *queues, Batch *batch)
{
    LinkQueue *link = batch->group->link;
    g_assert(link->running.length);
    g_queue_remove(&link->running, batch);
    link->running_bytes -= batch->bytes;
    queues->running--;
    finish_batch(queues, batch);
    end_turn(queues, link);
}

static void add_batch(void *item, void *sum)
{
    const Batch *batch = item;
    uint64_t carried_bytes = __atomic_load_n(&batch->carried_bytes, __ATOMIC_RELAXED);
    waiting_add(sum, batch->count, batch->bytes - MIN(carried_bytes, batch->bytes), batch->oldest_ns);
}

static Waiting sum_up(LinkQueue *link)
{
    Waiting sum = {.link = link->sites};
    g_queue_foreach(&link->waiting, add_batch, &sum);
    g_queue_foreach(&link->running, add_batch, &sum);
    return sum;
}

static void review_a_closed_link(LinkQueues *queues)
{
    for (unsigned i = 0; i < queues->links->len; i++) {
        LinkQueue *link = queues->links->pdata[i];
        if (is_open(queues, link->sites) ||
            clock_now_us() - link->reviewed_us <
                REVIEW_US + (int64_t)sum_up(link).objects * REVIEW_US_PER_OBJECT)
            continue;
        for (unsigned left = link->waiting.length; left; left--)
            finish_batch(queues, g_queue_pop_head(&link->waiting));
        link->reviewed_us = clock_now_us();
        end_turn(queues, link);
        return;
    }
}

static void publish(LinkQueues *queues)
{
    GArray *sums = g_array_new(FALSE, FALSE, sizeof(Waiting));
    for (unsigned i = 0; i < queues->links->len; i++) {
        Waiting sum = sum_up(queues->links->pdata[i]);
        if (sum.link.to)
            g_array_append_val(sums, sum);
    }
    backlog_publish(queues->backlog, sums);
    queues->published_us = clock_now_us();
}

bool link_queues_are_busy(const LinkQueues *queues)
{
    bool busy = queues->running;
    for (unsigned i = 0; !busy && i < queues->links->len; i++)
        busy = is_open(queues, ((const LinkQueue *)queues->links->pdata[i])->sites);
    return busy;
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
    review_a_closed_link(queues);
    if (!queues->running || clock_now_us() - queues->published_us >= PUBLISH_US)
        publish(queues);
}
