/* Cutting a scene into planes. The file is read once, from top to bottom, in slabs of a bounded size. The
 * pixels that the further levels take are put in a scratch file meanwhile, each level as a plain image, and
 * are cut from there afterwards. */
#include "site/raster/reader.h"

#include "base/error.h"
#include "geo/raster/cutout.h"
#include "geo/raster/ground.h"

#include <unistd.h>

#define SLAB_BYTES (64 * MIB)
#define MAX_SLAB_LINES 2048
#define RUN_BOX_STEPS 4

typedef struct {
    void *dataset;
    const Scene *scene;
    const Bricking *bricking;
    int scratch;
    size_t sample_bytes;
    PlaneCodec *codec;
    uint8_t *slab, *plane, *row;
    Statistics *statistics;
} Cutter;

static Cutter cutter_new(void *dataset, const Scene *scene, const Bricking *bricking, int scratch)
{
    return (Cutter){dataset,
                    scene,
                    bricking,
                    scratch,
                    scene->type->bytes,
                    plane_codec_new(),
                    g_malloc(SLAB_BYTES),
                    g_malloc(bricking->plane_bytes),
                    g_malloc((size_t)scene->width * scene->type->bytes),
                    g_new0(Statistics, scene->bands)};
}

static void cutter_clear(Cutter *cutter)
{
    plane_codec_free(cutter->codec);
    g_free(cutter->slab);
    g_free(cutter->plane);
    g_free(cutter->row);
    g_free(cutter->statistics);
}
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Cutter, cutter_clear)

bool cutter_print(uint32_t plane, Span bytes, GError **error)
{
    PlaneHead head = plane_head(plane, bytes);
    return io_write(STDOUT_FILENO, &head, sizeof(head), error) &&
           io_write(STDOUT_FILENO, bytes.data, bytes.size, error);
}

bool cutter_print_scene(const Scene *scene, GError **error)
{
    g_autoptr(GBytes) saved = scene_save(scene);
    return g_bytes_get_size(saved) <= SCENE_MAX_JSON_BYTES
               ? cutter_print(READER_SCENE, span_of_bytes(saved), error)
               : fail(error, EINVAL, "its description has more than %d bytes", SCENE_MAX_JSON_BYTES);
}

static uint8_t *slab_at(const Cutter *cutter, Slab slab, uint32_t band, uint32_t x, uint32_t y)
{
    return cutter->slab +
           (((size_t)(band - slab.band) * slab.height + (y - slab.y)) * slab.width + (x - slab.x)) *
               cutter->sample_bytes;
}

static bool print_plane(Cutter *cutter, uint32_t level, Slab slab, uint32_t band, uint32_t x, uint32_t y,
                        GError **error)
{
    const Bricking *bricking = cutter->bricking;
    uint32_t width = MIN(bricking->brick_width, slab.x + slab.width - x);
    uint32_t height = MIN(bricking->brick_height, slab.y + slab.height - y);
    if (width < bricking->brick_width || height < bricking->brick_height)
        memset(cutter->plane, 0, bricking->plane_bytes);
    for (uint32_t row = 0; row < height; row++)
        memcpy(cutter->plane + (size_t)row * bricking->brick_width * cutter->sample_bytes,
               slab_at(cutter, slab, band, x, y + row), width * cutter->sample_bytes);
    Brick brick = {level, x / bricking->brick_width, y / bricking->brick_height};
    return cutter_print(bricking_plane(bricking, brick, band),
                        plane_pack(cutter->codec, cutter->scene, bricking, cutter->plane), error);
}

static bool print_slab(Cutter *cutter, uint32_t level, Slab slab, GError **error)
{
    for (uint32_t y = slab.y; y < slab.y + slab.height; y += cutter->bricking->brick_height)
        for (uint32_t x = slab.x; x < slab.x + slab.width; x += cutter->bricking->brick_width)
            for (uint32_t band = slab.band; band < slab.band + slab.bands; band++)
                if (!print_plane(cutter, level, slab, band, x, y, error))
                    return false;
    return true;
}

static uint64_t scratch_offset(const Cutter *cutter, uint32_t level, uint32_t band, uint32_t x, uint32_t y)
{
    const BrickLevel *levels = cutter->bricking->levels;
    uint64_t samples = ((uint64_t)band * levels[level].height + y) * levels[level].width + x;
    for (uint32_t before = 1; before < level; before++)
        samples += (uint64_t)levels[before].width * levels[before].height * cutter->scene->bands;
    return samples * cutter->sample_bytes;
}

/* Line y belongs to the one level that its lowest set bit names. */
static bool sample_line(Cutter *cutter, Slab slab, uint32_t band, uint32_t y, GError **error)
{
    uint32_t level = (uint32_t)g_bit_nth_lsf(y, -1) + 1;
    if (!y || level >= cutter->bricking->level_count)
        return true;
    uint32_t scale = 1U << level, first = bricking_samples_below(slab.x, scale);
    uint32_t count = bricking_samples_below(slab.x + slab.width, scale) - first;
    if (count)
        cutout_gather(cutter->row, slab_at(cutter, slab, band, first * scale + scale / 2, y), count, scale,
                      cutter->sample_bytes);
    return io_write_at(cutter->scratch, cutter->row, count * cutter->sample_bytes,
                       scratch_offset(cutter, level, band, first, y >> level), error) ||
           fail_prefix(error, "write its overviews");
}

static bool read_scene(Cutter *cutter, Slab slab, GError **error)
{
    if (!dataset_read(cutter->dataset, cutter->scene, slab, cutter->slab, error))
        return false;
    for (uint32_t band = slab.band; band < slab.band + slab.bands; band++) {
        statistics_add(&cutter->statistics[band], cutter->scene, band,
                       slab_at(cutter, slab, band, slab.x, slab.y), (size_t)slab.width * slab.height);
        for (uint32_t y = slab.y; y < slab.y + slab.height; y++)
            if (!sample_line(cutter, slab, band, y, error))
                return false;
    }
    return true;
}

static bool read_scratch(Cutter *cutter, uint32_t level, Slab slab, GError **error)
{
    size_t size = slab.width * cutter->sample_bytes;
    for (uint32_t band = slab.band; band < slab.band + slab.bands; band++) {
        for (uint32_t y = slab.y; y < slab.y + slab.height; y++) {
            ssize_t count = io_read_at(cutter->scratch, slab_at(cutter, slab, band, slab.x, y), size,
                                       scratch_offset(cutter, level, band, slab.x, y), error);
            if (count != (ssize_t)size)
                return count >= 0 && fail(error, EIO, "its overviews have been cut short");
        }
    }
    return true;
}

static bool cut_level(Cutter *cutter, uint32_t level, GError **error)
{
    const Bricking *bricking = cutter->bricking;
    const BrickLevel *whole = &bricking->levels[level];
    uint32_t lines = level ? 1 : MIN(dataset_block_height(cutter->dataset), MAX_SLAB_LINES);
    uint32_t rows = (lines - 1) / bricking->brick_height + 1;
    uint32_t planes = (uint32_t)(SLAB_BYTES / bricking->plane_bytes / rows);
    uint32_t bands = MIN(bricking->bands, planes);
    uint32_t width = planes / bands * bricking->brick_width, height = rows * bricking->brick_height;
    for (uint32_t y = 0; y < whole->height; y += height) {
        for (uint32_t x = 0; x < whole->width; x += width) {
            for (uint32_t band = 0; band < bricking->bands; band += bands) {
                Slab slab = {x,
                             y,
                             MIN(width, whole->width - x),
                             MIN(height, whole->height - y),
                             band,
                             MIN(bands, bricking->bands - band)};
                if (!(level ? read_scratch(cutter, level, slab, error) : read_scene(cutter, slab, error)) ||
                    !print_slab(cutter, level, slab, error))
                    return false;
            }
        }
    }
    return true;
}

static GeoBox box_of_run(const Scene *scene, const Bricking *bricking, uint32_t run)
{
    GeoBox pixels = GEO_BOX_EMPTY;
    for (uint32_t position = bricking->runs[run]; position < bricking->runs[run + 1]; position++) {
        Brick brick = bricking_locate(bricking, position * bricking->bands);
        double width = ldexp(bricking->brick_width, (int)brick.level),
               height = ldexp(bricking->brick_height, (int)brick.level);
        geo_box_widen(&pixels, (GeoBox){brick.column * width, brick.row * height,
                                        fmin((brick.column + 1) * width, scene->width),
                                        fmin((brick.row + 1) * height, scene->height)});
    }
    GeoBox box = geo_box_is_empty(scene->box) ? GEO_BOX_EMPTY : ground_box(scene, pixels, RUN_BOX_STEPS);
    return geo_box_is_empty(box) || box.west <= box.east ? box : (GeoBox){-180, box.south, 180, box.north};
}

bool cutter_cut_all(void *dataset, const Scene *scene, const Bricking *bricking, int scratch, GError **error)
{
    g_auto(Cutter) cutter = cutter_new(dataset, scene, bricking, scratch);
    for (uint32_t level = 0; level < bricking->level_count; level++)
        if (!cut_level(&cutter, level, error))
            return false;
    g_autofree GeoBox *boxes = g_new(GeoBox, bricking->run_count);
    for (uint32_t run = 0; run < bricking->run_count; run++)
        boxes[run] = box_of_run(scene, bricking, run);
    for (uint32_t band = 0; band < scene->bands; band++)
        json_object_set_new((json_t *)scene_band(scene, band), "statistics",
                            statistics_json(&cutter.statistics[band]));
    return cutter_print(READER_BOXES, (Span){(const char *)boxes, bricking->run_count * sizeof(GeoBox)},
                        error) &&
           cutter_print_scene(scene, error);
}

/* A slab of a further level, line by line from the scene itself. */
static bool read_samples(Cutter *cutter, uint32_t level, Slab slab, GError **error)
{
    uint32_t scale = 1U << level;
    for (uint32_t y = slab.y; y < slab.y + slab.height; y++) {
        Slab line = {
            slab.x * scale + scale / 2, y * scale + scale / 2, (slab.width - 1) * scale + 1, 1, slab.band, 1};
        if (!dataset_read(cutter->dataset, cutter->scene, line, cutter->row, error))
            return false;
        cutout_gather(slab_at(cutter, slab, slab.band, slab.x, y), cutter->row, slab.width, scale,
                      cutter->sample_bytes);
    }
    return true;
}

bool cutter_cut_some(void *dataset, const Scene *scene, const Bricking *bricking, const uint32_t *planes,
                     size_t count, GError **error)
{
    g_auto(Cutter) cutter = cutter_new(dataset, scene, bricking, -1);
    for (size_t i = 0; i < count; i++) {
        if (planes[i] >= bricking_plane_count(bricking))
            return fail(error, EINVAL, "it has no plane %u", planes[i]);
        Brick brick = bricking_locate(bricking, planes[i]);
        const BrickLevel *whole = &bricking->levels[brick.level];
        uint32_t x = brick.column * bricking->brick_width, y = brick.row * bricking->brick_height;
        Slab slab = {x,
                     y,
                     MIN(bricking->brick_width, whole->width - x),
                     MIN(bricking->brick_height, whole->height - y),
                     planes[i] % bricking->bands,
                     1};
        if (!(brick.level ? read_samples(&cutter, brick.level, slab, error)
                          : dataset_read(dataset, scene, slab, cutter.slab, error)) ||
            !print_slab(&cutter, brick.level, slab, error))
            return false;
    }
    return true;
}
