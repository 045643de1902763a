#include "client/raster/window.h"

#include "base/error.h"
#include "base/locks.h"
#include "client/file/files.h"
#include "client/raster/canvas_io.h"
#include "client/raster/fetch.h"
#include "client/raster/plans.h"
#include "client/raster/swaths.h"
#include "dcm/view/round.h"
#include "geo/raster/geotiff.h"
#include "geo/raster/npy.h"
#include "geo/raster/tiff_samples.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

/* A TIFF may have padded tiles, overviews, and tiles that were written twice. */
#define DRAFT_FACTOR 4
#define DRAFT_SLACK_BYTES (256 * MIB)
#define WRITE_BITS ((uint32_t)(S_IWUSR | S_IWGRP | S_IWOTH))

struct Window {
    Client *client;
    Stack *stack;
    Selection selection;
    GBytes *head;
    Swaths *swaths;
    Attr attr;

    GMutex lock; /* for the rest */
    int draft;
    uint64_t draft_size;
    bool changed, unsynced;
};

typedef struct {
    uint8_t *to;
    size_t wanted, copied;
} Copying;

typedef struct {
    size_t wanted;
    Borrower borrow;
    void *context;
    bool lent;
} Lending;

bool window_is_writable(const Window *window)
{
    const Selection *selection = &window->selection;
    const Cutout *cutout = &selection->cutout;
    for (uint32_t i = 0; i < selection->count; i++)
        for (uint32_t before = 0; selection->scene->canvas_start && before < i; before++)
            if (selection->picks[before].band == selection->picks[i].band)
                return false;
    return window->stack->subject_length && selection->scene->canvas_start && !selection->outline &&
           cutout->scale == 1 && !cutout->slant && !cutout->wrap;
}

Window *window_new(Client *client, Stack *stack, const char *name, GError **error)
{
    g_autoptr(Window) window = g_new(Window, 1);
    *window = (Window){client, stack_ref(stack), .attr = attr_from_wire(stack->plan->attr), .draft = -1};
    Selection *selection = &window->selection;
    g_autoptr(RasterRequest) request = raster_request_parse(name + stack->subject_length, error);
    if (!request || !selection_make(selection, request, stack->layers, stack->count, stack->shape, error))
        return NULL;
    window->head = request->npy ? npy_head(selection) : geotiff_head(selection);
    window->swaths = swaths_new(client, stack, selection);
    Attr *attr = &window->attr;
    attr->ino ^= XXH3_64bits(name, strlen(name)) >> 2;
    attr->mode &= window_is_writable(window) ? attr->mode : ~WRITE_BITS;
    attr->size = g_bytes_get_size(window->head) + selection_band_bytes(selection) * selection->count;
    return g_steal_pointer(&window);
}

void window_free(Window *window)
{
    g_clear_pointer(&window->swaths, swaths_free);
    g_clear_pointer(&window->head, g_bytes_unref);
    selection_clear(&window->selection);
    stack_unref(window->stack);
    fd_clear(&window->draft);
    g_mutex_clear(&window->lock);
    g_free(window);
}

Attr window_attr(Window *window)
{
    LOCK(window);
    Attr attr = window->attr;
    attr.size = window->draft < 0 ? attr.size : window->draft_size;
    attr.blocks = (attr.size + BLOCK_BYTES - 1) / BLOCK_BYTES;
    return attr;
}

/* Returns -1 if there is no draft. Once there is one, it stays open for as long as the window. */
static int draft_of(Window *window)
{
    LOCK(window);
    return window->draft;
}

static void copy(const uint8_t *data, size_t size, void *context)
{
    Copying *copying = context;
    size = MIN(size, copying->wanted - copying->copied);
    memcpy(copying->to + copying->copied, data, size);
    copying->copied += size;
}

static ssize_t read_original(Window *window, void *buffer, size_t size, uint64_t offset, GError **error)
{
    Span head = span_of_bytes(window->head);
    Copying copying = {buffer, MIN(size, window->attr.size - MIN(offset, window->attr.size)), 0};
    if (offset < head.size)
        copy((const uint8_t *)head.data + offset, head.size - offset, &copying);
    while (copying.copied < copying.wanted)
        if (!swaths_visit(window->swaths, offset + copying.copied - head.size, copy, &copying, error))
            return -1;
    return (ssize_t)copying.copied;
}

ssize_t window_read(Window *window, void *buffer, size_t size, uint64_t offset, GError **error)
{
    int draft = draft_of(window);
    return draft < 0 ? read_original(window, buffer, size, offset, error)
                     : io_read_at(draft, buffer, size, offset, error);
}

static void lend(const uint8_t *data, size_t size, void *context)
{
    Lending *lending = context;
    lending->lent = size >= lending->wanted;
    if (lending->lent)
        lending->borrow(-1, data, lending->wanted, lending->context);
}

bool window_lend(Window *window, uint64_t offset, size_t size, Borrower borrow, void *context, GError **error)
{
    size_t head_size = g_bytes_get_size(window->head);
    Lending lending = {size, borrow, context, false};
    if (draft_of(window) < 0 && offset >= head_size && offset < window->attr.size &&
        !swaths_visit(window->swaths, offset - head_size, lend, &lending, error))
        return false;
    if (lending.lent)
        return true;
    g_autofree void *buffer = g_malloc(size + 1);
    ssize_t count = window_read(window, buffer, size, offset, error);
    if (count >= 0)
        borrow(-1, buffer, (size_t)count, context);
    return count >= 0;
}

static int open_scratch(const Window *window, GError **error)
{
    ViewHost host = plans_host(window->client);
    return view_open_scratch(&host, error);
}

int window_open_start(Window *window, uint64_t size, GError **error)
{
    g_auto(Fd) fd = open_scratch(window, error);
    g_autofree void *buffer = g_malloc(MIB);
    for (uint64_t offset = 0; fd >= 0 && offset < MIN(size, window->attr.size); offset += MIB) {
        ssize_t count = read_original(window, buffer, MIN(MIB, size - offset), offset, error);
        if (count < 0 || !io_write_at(fd, buffer, (size_t)count, offset, error))
            return -1;
    }
    return g_steal_fd(&fd);
}

void window_explain(const Window *window, GArray *costs)
{
    fetch_explain(window->stack, &window->selection, costs);
}

/* Makes sure of a draft that keeps the first `kept` bytes, and can reach to `end`. */
static bool prepare_draft(Window *window, uint64_t kept, uint64_t end, GError **error)
{
    assert_locked(&window->lock);
    if (!(window->attr.mode & WRITE_BITS) && !window_is_writable(window))
        return fail(error, EROFS, "only a rectangle of a canvas can be written");
    if (end > window->attr.size * DRAFT_FACTOR + DRAFT_SLACK_BYTES)
        return fail(error, EFBIG, "what is written is far larger than the view");
    if (window->draft < 0) {
        window->draft = window_open_start(window, kept, error);
        window->draft_size = MIN(kept, window->attr.size);
    }
    window->changed |= window->draft >= 0;
    return window->draft >= 0;
}

bool window_write(Window *window, const void *data, size_t size, uint64_t offset, GError **error)
{
    LOCK(window);
    if (!prepare_draft(window, UINT64_MAX, offset + size, error) ||
        !io_write_at(window->draft, data, size, offset, error))
        return false;
    window->draft_size = MAX(window->draft_size, offset + size);
    return true;
}

bool window_truncate(Window *window, uint64_t size, GError **error)
{
    LOCK(window);
    if (!prepare_draft(window, size, size, error) ||
        (ftruncate(window->draft, (off_t)size) != 0 && !fail_errno(error, "truncate")))
        return false;
    window->draft_size = size;
    return true;
}

static bool write_pixels(Window *window, bool sync, GError **error)
{
    assert_locked(&window->lock);
    const Selection *selection = &window->selection;
    char bytes[NPY_MAX_HEAD_BYTES];
    ssize_t count = io_read_at(window->draft, bytes, sizeof(bytes), 0, error);
    Span start = {bytes, (size_t)MAX(count, 0)};
    uint64_t offset = 0;
    if (count < 0)
        return false;
    if (npy_is(start))
        return npy_check(start, selection, &offset, error) &&
               (window->draft_size >= offset + selection_band_bytes(selection) * selection->count ||
                fail(error, EINVAL, "the array is cut short")) &&
               canvas_write(window->client, window->stack, selection, window->draft, offset, sync, error);
    g_auto(Fd) samples = open_scratch(window, error);
    return samples >= 0 && tiff_samples_extract(window->draft, selection, samples, error) &&
           canvas_write(window->client, window->stack, selection, samples, 0, sync, error);
}

bool window_commit(Window *window, bool sync, GError **error)
{
    LOCK(window);
    if (window->changed && window->draft_size) {
        if (!write_pixels(window, sync, error))
            return fail_prefix(error, "write to %s", window->stack->layers->name);
        window->changed = false;
        window->unsynced = !sync;
    }
    if (!sync || !window->unsynced)
        return true;
    g_autoptr(File) file = file_open(window->client, window->stack->files->file->ino, O_RDONLY, error);
    window->unsynced = !file || !file_sync(file, error);
    return !window->unsynced;
}
