#include "mdm/core/transfers.h"

#include "base/clock.h"
#include "proto/manager.pb-c.h"

enum {
    MAX_ENDED = 50,
    MAX_LEGS = 64
};

typedef struct {
    uint32_t from, to;
    uint64_t bytes;
} Leg;

struct Transfer {
    uint64_t id; /* 0 until it is listed */
    const char *purpose;
    char *path;
    int64_t started_ns, started_us, ended_us;
    uint64_t objects, done_objects, failed_objects;
    uint64_t bytes, done_bytes;
    Leg legs[MAX_LEGS];
    size_t leg_count;
};

/* Guards all of these, and every transfer. The newest of each queue is its head. */
static GMutex lock;
static GQueue running = G_QUEUE_INIT, ended = G_QUEUE_INIT;
static uint64_t last_id;

Transfer *transfer_begin(const char *purpose, const char *path, uint64_t objects, uint64_t bytes)
{
    Transfer *transfer = g_new(Transfer, 1);
    *transfer = (Transfer){.purpose = purpose,
                           .path = g_strdup(path),
                           .started_ns = clock_wall_ns(),
                           .started_us = clock_now_us(),
                           .objects = objects,
                           .bytes = bytes};
    return transfer;
}

void transfer_reveal(Transfer *transfer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    if (!transfer->id) {
        transfer->id = ++last_id;
        g_queue_push_head(&running, transfer);
    }
}

void transfer_carry(Transfer *transfer, uint32_t from, uint32_t to, uint64_t bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    transfer->done_bytes += bytes;
    size_t i = 0;
    while (i < transfer->leg_count && (transfer->legs[i].from != from || transfer->legs[i].to != to))
        i++;
    if (i == MAX_LEGS)
        return;
    transfer->legs[i] = (Leg){from, to, transfer->legs[i].bytes + bytes};
    transfer->leg_count = MAX(transfer->leg_count, i + 1);
}

void transfer_correct_bytes(Transfer *transfer, uint64_t done, uint64_t failed, int64_t bytes)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    transfer->done_objects += done;
    transfer->failed_objects += failed;
    transfer->done_bytes += (uint64_t)bytes;
}

void transfer_end(Transfer *transfer)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    Transfer *forgotten = transfer;
    if (transfer->id) {
        transfer->ended_us = clock_now_us();
        g_queue_remove(&running, transfer);
        g_queue_push_head(&ended, transfer);
        forgotten = ended.length > MAX_ENDED ? g_queue_pop_tail(&ended) : NULL;
    }
    if (forgotten)
        g_free(forgotten->path);
    g_free(forgotten);
}

static Atlas__Transfer *to_wire(const Transfer *transfer, Arena *arena)
{
    Atlas__Transfer *wire = MESSAGE_NEW(arena, transfer);
    wire->id = transfer->id;
    wire->purpose = (char *)transfer->purpose;
    wire->path = bytes_of(transfer->path ? arena_text(arena, transfer->path) : "");
    wire->started_ns = transfer->started_ns;
    wire->ended = transfer->ended_us != 0;
    wire->seconds =
        (double)((wire->ended ? transfer->ended_us : clock_now_us()) - transfer->started_us) / SECOND_US;
    wire->objects = transfer->objects;
    wire->done_objects = transfer->done_objects;
    wire->failed_objects = transfer->failed_objects;
    wire->bytes = transfer->bytes;
    /* An object may be carried to several sites, or twice to one. */
    wire->done_bytes = MIN(transfer->done_bytes, transfer->bytes);
    for (const Leg *leg = transfer->legs; leg < transfer->legs + transfer->leg_count; leg++) {
        Atlas__TransferLeg *copy = MESSAGE_NEW(arena, transfer_leg);
        copy->source = leg->from;
        copy->target = leg->to;
        copy->bytes = leg->bytes;
        MESSAGE_APPEND(arena, wire, legs, copy);
    }
    return wire;
}

bool handle_list_transfers(RpcCall *call, GError **error G_GNUC_UNUSED)
{
    Atlas__TransferList *list = call->reply;
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&lock);
    for (const GList *link = running.head; link; link = link->next)
        MESSAGE_APPEND(call->arena, list, transfers, to_wire(link->data, call->arena));
    for (const GList *link = ended.head; link; link = link->next)
        MESSAGE_APPEND(call->arena, list, transfers, to_wire(link->data, call->arena));
    return true;
}
