/* The rows that a window has of a brick are one range of the file, with gaps where the window is narrower
 * than the brick. One without gaps is simply written. One with gaps is read, changed and written back, and
 * since the gaps may be another writer's pixels, all writers do that under one lock. */
#include "client/raster/canvas_io.h"

#include "base/error.h"
#include "base/io.h"
#include "base/parallel.h"
#include "base/random.h"
#include "client/file/files.h"
#include "geo/raster/canvas.h"

#include <fcntl.h>

#define BATCH_BYTES MIB
/* A byte that no file has, so that the lock gets in the way of no reader's. */
#define LOCKED_BYTE (INT64_MAX - 1)

enum {
    CALLS_AT_ONCE = 8
};

typedef struct {
    File *file;
    uint64_t start; /* of the planes */
    const Bricking *bricking;
} Canvas;

/* Planes that follow each other in the file. */
typedef struct {
    const Canvas *canvas;
    const CanvasPlane *planes;
    size_t count;
    void (*take)(void *item, const uint8_t *plane, void *context);
    void *context;
    GError *error;
} Batch;

/* What a window has of one plane. */
typedef struct {
    const Canvas *canvas;
    const Selection *selection;
    int fd;
    uint64_t from, to; /* where its first sample is in `fd`, and its first row in the canvas */
    size_t indent, row_bytes;
    uint32_t rows;
    bool has_gaps;
    GError *error;
} Patch;

static void canvas_clear(Canvas *canvas)
{
    g_clear_pointer(&canvas->file, file_close);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Canvas, canvas_clear)

static bool is_no_canvas(GError **error)
{
    return fail(error, ESTALE, "the file has been overwritten since the view was opened");
}

static bool read_exactly(File *file, void *buffer, size_t size, uint64_t offset, GError **error)
{
    ssize_t count = file_read(file, buffer, size, offset, error);
    return count >= 0 && ((size_t)count == size || is_no_canvas(error));
}

/* Its pixels may have changed since the view was opened, but nothing else. */
static bool open_canvas(Canvas *canvas, Client *client, const Stack *stack, uint32_t layer, int flags,
                        GError **error)
{
    const Scene *scene = stack->layers[layer].scene;
    const Stacked *stacked = &stack->files[layer];
    g_autoptr(GError) cause = NULL;
    *canvas = (Canvas){file_open(client, stacked->file->ino, flags, &cause), scene->canvas_start,
                       stacked->bricking};
    if (!canvas->file)
        return error_is(cause, ENOENT) ? fail(error, ESTALE, "the file has been removed")
                                       : error_move(error, &cause);
    /* Its description is seldom longer than this, which spares a second read. */
    g_autoptr(GString) head = g_string_set_size(g_string_new(NULL), MIN(canvas->start, 16 * KIB));
    if (!read_exactly(canvas->file, head->str, head->len, 0, error))
        return false;
    size_t size = canvas_head_bytes(span_of_string(head));
    if (size > head->len && !read_exactly(canvas->file, g_string_set_size(head, size)->str, size, 0, error))
        return false;
    g_autoptr(Scene) now = canvas_read(span_of_string(head), canvas_size(scene, canvas->bricking), NULL);
    return (now && json_equal(now->json, scene->json)) || is_no_canvas(error);
}

static void read_batch(void *item)
{
    Batch *batch = item;
    size_t plane_bytes = batch->canvas->bricking->plane_bytes;
    g_autofree uint8_t *bytes = g_malloc(batch->count * plane_bytes);
    if (read_exactly(batch->canvas->file, bytes, batch->count * plane_bytes,
                     batch->canvas->start + batch->planes->plane * plane_bytes, &batch->error))
        for (size_t i = 0; i < batch->count; i++)
            batch->take(batch->planes[i].item, bytes + i * plane_bytes, batch->context);
}

/* Keeps the first failure. */
static bool gather_failure(GError **cause, bool ok, GError **error)
{
    ok = ok && (!*cause || error_move(error, cause));
    g_clear_error(cause);
    return ok;
}

bool canvas_read_planes(Client *client, const Stack *stack, uint32_t layer, const CanvasPlane *planes,
                        size_t count, void (*take)(void *item, const uint8_t *plane, void *context),
                        void *context, GError **error)
{
    g_auto(Canvas) canvas = {0};
    if (!open_canvas(&canvas, client, stack, layer, O_RDONLY, error))
        return false;
    g_autofree Batch *batches = g_new(Batch, count);
    size_t batch_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (!i || planes[i].plane != planes[i - 1].plane + 1 ||
            batches[batch_count - 1].count * canvas.bricking->plane_bytes >= BATCH_BYTES)
            batches[batch_count++] = (Batch){&canvas, planes + i, 0, take, context, NULL};
        batches[batch_count - 1].count++;
    }
    parallel_each(read_batch, batches, batch_count, sizeof(Batch), CALLS_AT_ONCE);
    bool ok = true;
    for (size_t i = 0; i < batch_count; i++)
        ok = gather_failure(&batches[i].error, ok, error);
    return ok;
}

static void apply_patch(void *item)
{
    Patch *patch = item;
    size_t stride = patch->canvas->bricking->brick_width * patch->selection->scene->type->bytes;
    size_t size = patch->rows * stride;
    g_autofree uint8_t *rows = g_malloc0(size);
    if (patch->has_gaps && !read_exactly(patch->canvas->file, rows, size, patch->to, &patch->error))
        return;
    for (uint32_t row = 0; row < patch->rows; row++)
        if (io_read_at(patch->fd, rows + row * stride + patch->indent, patch->row_bytes,
                       patch->from + row * selection_row_bytes(patch->selection), &patch->error) < 0)
            return;
    file_write(patch->canvas->file, rows, size, &(uint64_t){patch->to}, false, &patch->error);
}

static int compare_patches(const void *a, const void *b)
{
    const Patch *first = a, *second = b;
    return first->has_gaps != second->has_gaps ? first->has_gaps - second->has_gaps
                                               : (first->to > second->to) - (first->to < second->to);
}

static GArray *list_patches(const Canvas *canvas, const Selection *selection, int fd, uint64_t offset)
{
    const Bricking *bricking = canvas->bricking;
    const Cutout *cutout = &selection->cutout;
    size_t sample_bytes = selection->scene->type->bytes;
    GArray *patches = g_array_new(FALSE, FALSE, sizeof(Patch));
    g_autoptr(GArray) bricks = g_array_new(FALSE, FALSE, sizeof(Brick));
    cutout_list_bricks(cutout, bricking, bricks);
    for (const Brick *brick = (const Brick *)bricks->data; brick < (const Brick *)bricks->data + bricks->len;
         brick++) {
        uint32_t left = brick->column * bricking->brick_width, top = brick->row * bricking->brick_height;
        uint32_t right = MIN(left + bricking->brick_width, selection->scene->width);
        uint32_t x = MAX(left, cutout->x), width = MIN(right, cutout->x + cutout->width) - x;
        uint32_t y = MAX(top, cutout->y),
                 rows = MIN(top + bricking->brick_height, cutout->y + cutout->height) - y;
        for (uint32_t band = 0; band < selection->count; band++) {
            Patch patch = {
                canvas,
                selection,
                fd,
                offset + band * selection_band_bytes(selection) +
                    (y - cutout->y) * selection_row_bytes(selection) + (x - cutout->x) * sample_bytes,
                canvas->start +
                    bricking_plane(bricking, *brick, selection->picks[band].band) * bricking->plane_bytes +
                    (size_t)(y - top) * bricking->brick_width * sample_bytes,
                (x - left) * sample_bytes,
                width * sample_bytes,
                rows,
                width < right - left,
                NULL};
            g_array_append_val(patches, patch);
        }
    }
    g_array_sort(patches, compare_patches);
    return patches;
}

static bool apply_patches(Patch *patches, size_t count, size_t width, GError **error)
{
    parallel_each(apply_patch, patches, count, sizeof(Patch), width);
    bool ok = true;
    for (size_t i = 0; i < count; i++)
        ok = gather_failure(&patches[i].error, ok, error);
    return ok;
}

static bool keep_waiting(void *unused G_GNUC_UNUSED)
{
    return true;
}

static bool apply_under_lock(File *file, Patch *patches, size_t count, GError **error)
{
    Atlas__Lock lock = MESSAGE(lock, .owner = random_id(), .type = ATLAS__LOCK__TYPE__WRITE);
    lock.start = lock.end = LOCKED_BYTE;
    if (!file_lock(file, lock, keep_waiting, NULL, error))
        return false;
    bool applied = apply_patches(patches, count, CALLS_AT_ONCE, error);
    return file_unlock_owner(file, lock.owner, applied ? error : NULL) && applied;
}

bool canvas_write(Client *client, const Stack *stack, const Selection *selection, int fd, uint64_t offset,
                  bool sync, GError **error)
{
    g_auto(Canvas) canvas = {0};
    if (!open_canvas(&canvas, client, stack, selection->picks->layer, O_RDWR, error))
        return false;
    g_autoptr(GArray) list = list_patches(&canvas, selection, fd, offset);
    Patch *patches = (Patch *)list->data;
    size_t whole = 0;
    while (whole < list->len && !patches[whole].has_gaps)
        whole++;
    /* In order, so that neighbours travel together. */
    return apply_patches(patches, whole, 1, error) &&
           (whole == list->len || apply_under_lock(canvas.file, patches + whole, list->len - whole, error)) &&
           (sync ? file_sync(canvas.file, error) : file_flush(canvas.file, error));
}
