#include "mdm/core/events.h"

#include "base/locks.h"

typedef struct {
    unsigned kinds;
    Worker *worker;
} Subscription;

struct Events {
    GMutex lock;
    GArray *subscriptions;
};

Events *events_new(void)
{
    Events *events = g_new(Events, 1);
    *events = (Events){.subscriptions = g_array_new(FALSE, FALSE, sizeof(Subscription))};
    return events;
}

void events_subscribe(Events *events, unsigned kinds, Worker *worker)
{
    LOCK(events);
    g_array_append_vals(events->subscriptions, &(Subscription){kinds, worker}, 1);
}

void events_publish(Events *events, EventKind kind, const uint64_t *keys, size_t count)
{
    LOCK(events);
    for (unsigned i = 0; count && i < events->subscriptions->len; i++) {
        const Subscription *subscription = &g_array_index(events->subscriptions, Subscription, i);
        if (subscription->kinds & kind)
            worker_queue(subscription->worker, keys, count, 0);
    }
}

void events_publish_all(Events *events, unsigned kinds)
{
    LOCK(events);
    for (unsigned i = 0; i < events->subscriptions->len; i++) {
        const Subscription *subscription = &g_array_index(events->subscriptions, Subscription, i);
        if (subscription->kinds & kinds)
            worker_queue_scan(subscription->worker);
    }
}
