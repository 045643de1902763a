/* atlas-organize-raster: describes one raster or cuts it into bricks. site/helper.h says how it is called.
 *
 * It is apart from atlas-organize because loading GDAL's libraries takes several times as long as organising
 * a small table does. */
#include "base/error.h"
#include "base/process.h"
#include "site/confine.h"
#include "site/helper.h"
#include "site/raster/reader.h"

#include <stdio.h>
#include <unistd.h>

#define MAX_MEMORY_BYTES (3 * GIB / 2)
/* Processor time: this, and a second more for each MiB of pixels. */
#define BASE_SECONDS 30
/* A file of a few bytes can claim any size, and its overviews would fill the site. */
#define ALWAYS_ALLOWED_BYTES (8 * GIB)
#define MAX_INFLATION 4096

/* A file that was cut short still opens, and mostly lacks its last pixels. */
static bool read_last_pixel(void *dataset, const Scene *scene, GError **error)
{
    uint8_t sample[SAMPLE_MAX_BYTES];
    return dataset_read(dataset, scene,
                        (Slab){scene->width - 1, scene->height - 1, 1, 1, scene->bands - 1, 1}, sample,
                        error);
}

static bool carry_out(const Atlas__RasterOrders *orders, void *dataset, const Scene *scene, GError **error)
{
    uint64_t bytes = (uint64_t)scene->width * scene->height * scene->bands * scene->type->bytes;
    if (bytes > ALWAYS_ALLOWED_BYTES && bytes / MAX_INFLATION > orders->size)
        return fail(error, EINVAL, "its pixels would take more than %d GiB, and more than %d times its size",
                    (int)(ALWAYS_ALLOWED_BYTES / GIB), MAX_INFLATION);
    g_autoptr(Bricking) bricking = bricking_new(scene, error);
    if (!bricking)
        return false;
    confine_allow_seconds(BASE_SECONDS + bytes / MIB);
    switch (orders->task) {
    case ATLAS__RASTER_ORDERS__TASK__CUT_ALL:
        return cutter_print_scene(scene, error) &&
               cutter_cut_all(dataset, scene, bricking, HELPER_SCRATCH_FD, error);
    case ATLAS__RASTER_ORDERS__TASK__CUT_SOME:
        return cutter_cut_some(dataset, scene, bricking, orders->planes, orders->n_planes, error);
    default:
        return read_last_pixel(dataset, scene, error) && cutter_print_scene(scene, error);
    }
}

static bool run(Arena *arena, GError **error)
{
    const Atlas__RasterOrders *orders = confine_read_request(&atlas__raster_orders__descriptor, arena, error);
    if (!orders || (!orders->hints && !fail(error, EBADMSG, "the request has no hints")))
        return false;
    confine_limit(BASE_SECONDS, MAX_MEMORY_BYTES);
    dataset_prepare();
    void *dataset = confine_fully(error) ? dataset_open(orders, HELPER_TABLE_FD, error) : NULL;
    g_autoptr(Scene) scene = dataset ? detect_scene(dataset, orders->hints->access, error) : NULL;
    return scene && carry_out(orders, dataset, scene, error);
}

int main(int argc, char **argv)
{
    process_start("atlas-organize-raster");
    process_parse_options("", "Cuts one raster into bricks. atlas-site starts it.", NULL, &argc, &argv);
    if (argc != 1 || isatty(STDIN_FILENO))
        process_die(EXIT_MISUSE, "this program is started by atlas-site");
    GError *error = NULL;
    /* A sanitizer's last checks would need to open files. */
    if (run(arena_new(), &error))
        _exit(EXIT_SUCCESS);
    (void)fputs(error->message, stderr);
    _exit(error_is(error, EINVAL)    ? HELPER_EXIT_REFUSED
          : error_is(error, ENODATA) ? HELPER_EXIT_FOREIGN
                                     : EXIT_FAILURE);
}
