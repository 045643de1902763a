#include "client/raster/swaths.h"

#include "base/budget.h"
#include "base/error.h"
#include "base/io.h"
#include "base/locks.h"
#include "base/parallel.h"
#include "client/raster/fetch.h"

#include <sys/mman.h>

#define MAX_SWATH_BYTES (64 * MIB)
/* The budget guarantees a third of this, so there is always room for one swath. */
#define MAX_BYTES (3 * MAX_SWATH_BYTES)
/* Of a large window: enough to keep a long link busy, with those that are read ahead. */
#define USUAL_SWATH_BYTES (8 * MIB)
#define HUGE_PAGE_BYTES (2 * MIB)

enum {
    SWATHS_AHEAD = 2
};

typedef struct {
    Swaths *owner;
    uint64_t number;
    Swath swath;
    uint8_t *samples;
    size_t size;
    size_t taken_over; /* the size that `samples` had as another's */
    size_t final_bytes;
    unsigned users;
    GError *error;
    GList link; /* among the unused */
} Held;

struct Swaths {
    Client *client;
    Stack *first, *latest; /* the selection refers to the first */
    const Selection *selection;
    uint32_t rows,
        phase; /* row j of a band is in its swath (j + phase) / rows; 0 rows if the window is one */
    uint32_t per_band;
    GHashTable *held; /* number -> Held */
    uint64_t last;    /* the number of the last one that was read, plus one */
    unsigned filling;
};

static struct {
    GMutex lock;
    GCond changed;
    GQueue unused; /* the oldest first */
    Account account;
} memory = {.account.limit = MAX_BYTES};

Swaths *swaths_new(Client *client, Stack *stack, const Selection *selection)
{
    Swaths *swaths = g_new(Swaths, 1);
    *swaths = (Swaths){client, stack_ref(stack), stack_ref(stack), selection,
                       .held = g_hash_table_new(g_int64_hash, g_int64_equal)};
    if (selection_band_bytes(selection) * selection->count <= MAX_SWATH_BYTES)
        return swaths;
    const Cutout *cutout = &selection->cutout;
    const Bricking *bricking = stack->files[selection->picks->layer].bricking;
    uint32_t level = cutout_level(cutout, bricking);
    uint64_t row_bytes = selection_row_bytes(selection);
    swaths->rows = bricking->brick_height;
    while (swaths->rows * row_bytes > MAX_SWATH_BYTES)
        swaths->rows /= 2;
    while (swaths->rows * row_bytes * 2 <= USUAL_SWATH_BYTES)
        swaths->rows *= 2;
    swaths->phase = (cutout->y >> level) % MIN(swaths->rows, bricking->brick_height);
    swaths->per_band = (cutout->height + swaths->phase - 1) / swaths->rows + 1;
    return swaths;
}

static void drop(Held *held)
{
    if (held->samples)
        munmap(held->samples, held->size);
    budget_release(&memory.account, held->size);
    g_clear_error(&held->error);
    g_free(held);
}

static void evict(Held *held)
{
    assert_locked(&memory.lock);
    g_queue_unlink(&memory.unused, &held->link);
    g_hash_table_remove(held->owner->held, &held->number);
    drop(held);
}

void swaths_free(Swaths *swaths)
{
    LOCK(&memory);
    while (swaths->filling)
        g_cond_wait(&memory.changed, &memory.lock);
    g_autoptr(GList) all = g_hash_table_get_values(swaths->held);
    for (const GList *item = all; item; item = item->next)
        evict(item->data);
    g_cond_broadcast(&memory.changed);
    g_hash_table_unref(swaths->held);
    stack_unref(swaths->first);
    stack_unref(swaths->latest);
    g_free(swaths);
}

static Swath swath_numbered(const Swaths *swaths, uint64_t number)
{
    uint32_t height = swaths->selection->cutout.height;
    if (!swaths->rows)
        return (Swath){0, swaths->selection->count, 0, height};
    uint32_t start = (uint32_t)(number % swaths->per_band) * swaths->rows,
             row = MAX(start, swaths->phase) - swaths->phase;
    return (Swath){(uint32_t)(number / swaths->per_band), 1, row,
                   MIN(start + swaths->rows - swaths->phase, height) - row};
}

static void release(Held *held)
{
    assert_locked(&memory.lock);
    g_assert(held->users > 0);
    if (--held->users)
        return;
    if (held->error)
        drop(held);
    else
        g_queue_push_tail_link(&memory.unused, &held->link);
    g_cond_broadcast(&memory.changed);
}

/* A mapping of its own goes back to the system when it is dropped. One that is taken over need not be
 * cleared. */
static bool allocate(Held *held, GError **error)
{
    size_t taken_over = held->taken_over;
    void *samples = taken_over
                        ? mremap(held->samples, taken_over, held->size, MREMAP_MAYMOVE)
                        : mmap(NULL, held->size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (samples == MAP_FAILED && taken_over)
        munmap(held->samples, taken_over);
    held->samples = samples == MAP_FAILED ? NULL : samples;
    if (held->samples && held->size >= HUGE_PAGE_BYTES)
        madvise(samples, held->size, MADV_HUGEPAGE);
    return held->samples || fail(error, ENOMEM, "there is no memory for a window");
}

static void advance(uint32_t bands, void *context)
{
    Held *held = context;
    LOCK(&memory);
    held->final_bytes = MAX(held->final_bytes, held->size / held->swath.bands * bands);
    g_cond_broadcast(&memory.changed);
}

static void fill(void *item)
{
    Held *held = item;
    Swaths *swaths = held->owner;
    g_mutex_lock(&memory.lock);
    g_autoptr(Stack) stack = stack_ref(swaths->latest);
    g_mutex_unlock(&memory.lock);
    Stack *renewed = NULL;
    GError *error = NULL;
    if (allocate(held, &error))
        fetch_swath(swaths->client, stack, swaths->selection, held->swath,
                    (Delivery){held->samples, advance, held}, &renewed, &error);
    LOCK(&memory);
    if (renewed) {
        stack_unref(swaths->latest);
        swaths->latest = renewed;
    }
    /* The next reader tries again. */
    if (error)
        g_hash_table_remove(swaths->held, &held->number);
    held->error = error;
    held->final_bytes = error ? held->final_bytes : held->size;
    swaths->filling--;
    release(held);
    g_cond_broadcast(&memory.changed);
}

/* Starts fetching a swath. Returns NULL if there is no room for it now. */
static Held *start(Swaths *swaths, uint64_t number)
{
    assert_locked(&memory.lock);
    Held wanted = {swaths, number, swath_numbered(swaths, number), .users = 1};
    wanted.size = selection_row_bytes(swaths->selection) * wanted.swath.rows * wanted.swath.bands;
    while (!budget_reserve(&memory.account, wanted.size)) {
        Held *oldest = g_queue_peek_head(&memory.unused);
        if (wanted.samples)
            munmap(wanted.samples, wanted.taken_over);
        if (!oldest)
            return NULL;
        /* The last one to make way hands over its mapping. */
        wanted.samples = g_steal_pointer(&oldest->samples);
        wanted.taken_over = oldest->size;
        evict(oldest);
    }
    Held *held = g_memdup2(&wanted, sizeof(wanted));
    held->link.data = held;
    g_hash_table_insert(swaths->held, &held->number, held);
    swaths->filling++;
    parallel_start(fill, held);
    return held;
}

static void read_ahead(Swaths *swaths, uint64_t number)
{
    uint64_t end = MIN(number + 1 + SWATHS_AHEAD, (uint64_t)swaths->per_band * swaths->selection->count);
    for (uint64_t next = number + 1; number && number == swaths->last && next < end; next++)
        if (!g_hash_table_contains(swaths->held, &next))
            start(swaths, next);
    swaths->last = number + 1;
}

static Held *acquire(Swaths *swaths, uint64_t number)
{
    Held *held = NULL;
    while (!(held = g_hash_table_lookup(swaths->held, &number)) && !(held = start(swaths, number)))
        g_cond_wait(&memory.changed, &memory.lock);
    if (!held->users++)
        g_queue_unlink(&memory.unused, &held->link);
    read_ahead(swaths, number);
    return held;
}

bool swaths_visit(Swaths *swaths, uint64_t offset,
                  void (*visit)(const uint8_t *data, size_t size, void *context), void *context,
                  GError **error)
{
    uint64_t band_bytes = selection_band_bytes(swaths->selection),
             row_bytes = selection_row_bytes(swaths->selection);
    LOCK(&memory);
    Held *held =
        acquire(swaths, swaths->rows ? offset / band_bytes * swaths->per_band +
                                           (offset % band_bytes / row_bytes + swaths->phase) / swaths->rows
                                     : 0);
    uint64_t skipped = offset - held->swath.band * band_bytes - held->swath.row * row_bytes;
    while (held->final_bytes <= skipped && !held->error)
        g_cond_wait(&memory.changed, &memory.lock);
    size_t end = held->final_bytes;
    if (end > skipped) {
        g_mutex_unlock(&memory.lock);
        visit(held->samples + skipped, end - skipped, context);
        g_mutex_lock(&memory.lock);
    } else {
        error_set(error, error_code(held->error), "%s", held->error->message);
    }
    release(held);
    return end > skipped;
}
